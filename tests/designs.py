"""The clustered country, as the tests of designs share it."""

import functools

import pymc_sae as sae

FORMULA = "log(income) ~ schooling + urban"
DESIGN = {"area": "district", "weights": "weight", "cluster": "village", "strata": "stratum"}


@functools.cache
def _tables():
    country = sae.datasets.clustered_country()
    census = country.census
    kept = census["household"].isin(country.sample["household"]) | (census.index % 12 == 0)
    return country.sample, census[kept].reset_index(drop=True)


def village_tables():
    """The sample, and a census thinned for speed."""
    return [table.copy() for table in _tables()]


def village_data(sample=None, census=None, formula=FORMULA, **options):
    sample = _tables()[0] if sample is None else sample
    census = _tables()[1] if census is None else census
    return sae.prepare(formula, sample, census=census, **{**DESIGN, **options})


def restarted(column, within):
    """Both tables, with a column's codes counted from 1 again in each group."""
    sample, census = village_tables()
    census[column] = census.groupby(within)[column].transform(lambda own: own.factorize()[0] + 1)
    sample[column] = sample["household"].map(census.set_index("household")[column])
    return sample, census
