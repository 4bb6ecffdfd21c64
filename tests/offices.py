"""An office's files for each kind of data: a Stata survey, a census, a shapefile and a job."""

import functools

import geopandas
import numpy as np
import pyreadstat

import pymc_sae as sae

LABELS = {
    "pcexp": "Spending a head",
    "members": "Household size",
    "schooling": "Years of schooling",
    "district": "District",
    "province": "Province",
    "status": "Labour status",
    "insured": "Has insurance",
    "visits": "Visits to a doctor",
    "rate": "Share in poverty",
    "sex": "Sex",
    "year": "Year",
}
_OF_EVERY_JOB = """
area = "district"
level = ["district", "province"]
shapes = "data/districts.shp"
rule = "width"
output = "out/estimates.xlsx"
report = "out/report.html"
"""
_OF_UNITS = """
sample = "data/survey.dta"
weights = "weight"
"""
_CENSUS = 'census = "data/census.csv"\n'
_WITH_CENSUS = f'{_OF_UNITS}{_CENSUS}cluster = "village"\n'
_BENCHMARKED = 'benchmark = "direct"\nbenchmark-by = "province"\n'
_POVERTY = 'target = ["poverty_rate", "poverty_gap", "gini"]\npoverty-line = 9000\n'
JOBS = {
    "households": f"""formula = "pcexp ~ schooling + urban + members"
        unit = "household"
        census-weights = "members"
        {_WITH_CENSUS}{_POVERTY}{_BENCHMARKED}""",
    "means": f"""formula = "pcexp ~ schooling + urban"
        means = "data/means.csv"
        size = "N"
        target = ["mean", "total"]
        {_OF_UNITS}""",
    "binary": f'formula = "insured ~ schooling + urban"\n{_WITH_CENSUS}{_BENCHMARKED}',
    "count": f"""formula = "visits ~ schooling + urban"
        exposure = "members"
        target = ["mean", "per_exposure"]
        {_WITH_CENSUS}""",
    "cells": f"""formula = "status ~ sex + age_group"
        count = "people"
        by = "sex"
        target = ["mean", "share(unemployed, among=[employed, unemployed])"]
        {_WITH_CENSUS}{_BENCHMARKED}""",
    "areas": """formula = "rate ~ schooling + urban"
        table = "data/survey.dta"
        se = "se"
        n = "n"
        size = "N"
        term = "Neighbours"
        """,
    "rounds": f"""formula = "pcexp ~ schooling + members"
        period = "year"
        target = "poverty_rate(9000)"
        {_OF_UNITS}{_CENSUS}""",
}


@functools.cache
def _households():
    country = sae.datasets.clustered_country()
    sample, census = (
        table.rename(columns={"income": "pcexp"}) for table in (country.sample, country.census)
    )
    census = census[census["household"].isin(sample["household"]) | (census.index % 4 == 0)]
    rng = np.random.default_rng(0)
    richness = np.log(sample["pcexp"] / sample["pcexp"].median())
    sample["insured"] = np.where(rng.logistic(richness) > 0, "yes", "no")
    sample["visits"] = rng.poisson(0.4 * sample["members"] * np.exp(0.3 * richness.clip(-2, 2)))
    return sample, census.drop(columns="pcexp")


def _by_district(census):
    groups = census.groupby(["province", "district"])
    return groups[["schooling", "urban"]].mean().assign(N=groups.size()).reset_index()


def _tables(kind):
    if kind == "cells":
        labour = sae.datasets.labour()
        return labour.sample, labour.cells
    if kind == "rounds":
        country = sae.datasets.changing_country()
        sample, census = (
            table[table["year"] >= 2020].rename(columns={"income": "pcexp"})
            for table in (country.sample, country.census)
        )
        return sample, census.drop(columns="pcexp")
    sample, census = _households()
    if kind != "areas":
        return sample, census
    data = sae.prepare("pcexp ~ 1", sample, area="district", census=census, weights="weight")
    direct = sae.direct(data, "poverty_rate(9000)")[["estimate", "sd", "n"]]
    table = _by_district(census).join(direct.set_axis(["rate", "se", "n"], axis=1), on="district")
    return table, census


def write_office(folder, kind, **further):
    """Write the files, and a job as someone would by hand. Give the job's path."""
    sample, census = _tables(kind)
    for name in ("data", "out"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    labels = {name: LABELS[name] for name in sample if name in LABELS}
    text = sample.astype(dict.fromkeys(sample.select_dtypes(exclude="number"), object))
    pyreadstat.write_dta(text, str(folder / "data/survey.dta"), column_labels=labels)
    census.to_csv(folder / "data/census.csv", index=False)
    if kind == "means":
        _by_district(census).to_csv(folder / "data/means.csv", index=False)
    boundaries = sae.datasets.synthetic_country().boundaries
    shapes = geopandas.GeoDataFrame.from_features(boundaries, crs=4326)
    shapes = shapes.loc[shapes["district"].isin(census["district"]), ["district", "geometry"]]
    shapes.to_file(folder / "data/districts.shp")
    lines = [line.strip() for line in (JOBS[kind] + _OF_EVERY_JOB).splitlines()]
    lines += [f"{key} = {value}" for key, value in further.items()]
    (folder / "job.toml").write_text("\n".join(filter(None, lines)) + "\n", encoding="utf-8")
    return folder / "job.toml"
