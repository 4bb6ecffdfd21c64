"""Data and fits that tests share. Each fit is made once in a process."""

import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import pymc_sae as sae

ROOT = Path(__file__).parents[1]
CORN = "corn_hectares ~ corn_pixels + soy_pixels"
AAGIS = "log(cash_costs) ~ log(farm_area)"
COUNTRY = "log(income) ~ schooling + urban + members"
MODELS = ("dg", "cdm", "gdm")
AWKWARD = [
    "<script>",
    "=1+1",
    "$x$",
    "[red]",
    "NA",
    "007",
    "Zürich",
    "$^$",
    "a,b",
    'say "hi"',
    "_x",
    "@me",
]
# For tests of arithmetic, which fit short chains or a quick model that is wrong for the data.
VERDICT_ASIDE = pytest.mark.filterwarnings("ignore:The estimates failed their checks")
# For a survey whose weights or clusters a test leaves out, or among many seeds.
COVARIATES_ASIDE = pytest.mark.filterwarnings("ignore:The survey and the population differ")


def scalar_parameters(model):
    return ("sigma2_v", *(["sigma2_e"] if model == "dg" else ["sigma2_1", "sigma2_2", "p_e"]))


def components(run):
    """Each draw's narrow variance, wide variance and narrow weight, as three rows."""
    values = {name: run.draws.flat(name) for name in run.family.parameters}
    return np.array(run.family.components(values))


def reference(name, **where):
    table = pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")
    for column, value in where.items():
        table = table[table[column] == value]
    assert len(table)
    return table


def outside_path(name):
    path = Path(os.environ.get("PYMC_SAE_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} may not be bundled; see tests/reference/README.md")
    return path


def outside_file(name):
    return outside_path(f"{name}.csv")


def corn_data(sample=None, means=None, formula=CORN, **options):
    corn = sae.datasets.corn()
    sample, means = (
        corn.sample if sample is None else sample,
        corn.means if means is None else means,
    )
    return sae.prepare(formula, sample, means=means, **{"area": "county", "size": "N", **options})


def awkward_corn():
    corn = sae.datasets.corn()
    names = dict(zip(corn.means["county"], AWKWARD, strict=True))
    return [table.assign(county=table["county"].map(names)) for table in (corn.sample, corn.means)]


@functools.cache
def paper_data(name):
    if name == "aagis":
        aagis = sae.datasets.aagis()
        return sae.prepare(AAGIS, aagis.sample, area="region", means=aagis.means, size="N")
    sample = sae.datasets.corn().sample
    return corn_data(sample.drop(32) if name == "corn_reduced" else sample)


@functools.cache
def paper_fit(name="corn", model="gdm", sampler="nuts", draws=None):
    return sae.fit(
        paper_data(name), model, sampler=sampler, draws=draws, random_seed=1, progressbar=False
    )


def quick(data, model="dg", **options):
    sampler = "exact" if model == "dg" else "gibbs"
    return sae.fit(
        data, model, **{"sampler": sampler, "random_seed": 1, "progressbar": False, **options}
    )


def simulated_tables(m=30, n=6, share=0.1, area_sd=1.0, seed=0, unsampled=0):
    rng = np.random.default_rng(seed)
    area, x = np.repeat(np.arange(m), n), rng.normal(1, 1, m * n)
    errors = rng.normal(size=m * n) * np.where(rng.random(m * n) < share, 5, 1)
    y = 1 + x + rng.normal(0, area_sd, m)[area] + errors
    means = pd.DataFrame({"area": np.arange(m + unsampled), "x": 1.0, "N": 50 * n})
    return pd.DataFrame({"area": area, "x": x, "y": y}), means


def from_tables(sample, means, formula="y ~ x", **options):
    return sae.prepare(formula, sample, area="area", means=means, size="N", **options)


def simulated(**design):
    return from_tables(*simulated_tables(**design))


@functools.cache
def _small_country():
    country = sae.datasets.synthetic_country()
    census = country.census
    kept = census["household"].isin(country.sample["household"]) | (census.index % 12 == 0)
    return country.sample, census[kept].reset_index(drop=True)


def country_tables():
    return [table.copy() for table in _small_country()]


def country_data(sample=None, census=None, formula=COUNTRY, **options):
    own = _small_country()
    options = {"area": "district", "unit": "household", "weights": "weight", **options}
    return sae.prepare(
        formula,
        own[0] if sample is None else sample,
        census=own[1] if census is None else census,
        **options,
    )


@functools.cache
def country_fit(model="gdm"):
    return quick(country_data(), model, draws=1500 if model == "gdm" else 500)


def mcse(draws):
    """The Monte Carlo error of the mean of (chain, draw, ...) values, by ArviZ."""
    return array_stats.mcse(
        np.moveaxis(np.asarray(draws, dtype=float), (0, 1), (-2, -1)), method="mean"
    )


def assert_same_means(first, second, errors=4.5):
    first, second = np.asarray(first), np.asarray(second)
    gap = first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))
    assert np.abs(gap / np.hypot(mcse(first), mcse(second))).max() < errors
