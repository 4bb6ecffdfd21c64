"""The automatic model with a spatial term, against the same without."""

import functools

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae
from pymc_sae.structure.terms import surface
from tests.panels import area_panel, fitted, named_pairs, prepared_areas, prepared_units, unit_panel
from tests.populations import SEEDS, population, surveys
from tests.simulation.test_real_populations import prepared
from tests.support import outside_path

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")]

LEVELS = ["areas", "units"]
DESIGNS = {"king_houses": "srs", "chile_income": "cluster"}
SURFACE = sae.terms.Surface("east", "north")


def from_areas(name, seed, terms):
    tables = {}
    for target in ("mean", "rate"):
        table = surveys().area_table(population(name), DESIGNS[name], seed, target)
        covariates = surveys().covariates(
            table.columns.drop(["estimate", "se", "n", "clusters", "N"])
        )
        formula = "estimate ~ " + " + ".join(f"`{column}`" for column in covariates)
        columns = {"se": "se", "n": "n", "clusters": "clusters", "size": "N"}
        data = sae.prepare_areas(formula, table, area="area", **columns)
        tables[target] = fitted(data, "auto", terms=terms, random_seed=seed).estimates()
    return pd.concat(tables)


def from_units(name, seed, terms):
    design = DESIGNS[name]
    data = prepared(name, design, seed, "y", cluster="cluster" if design == "cluster" else None)
    rate = sae.indicators.poverty_rate(surveys().line(population(name)))
    fit = fitted(data, "auto", terms=terms, random_seed=seed)
    return fit.estimates({"mean": "mean", "rate": rate}, max_draws=1000, progressbar=False)


def errors(name, level, term):
    """A row for each survey, target and area."""
    terms = {"none": [], "Surface": [SURFACE]}.get(term)
    if terms is None:
        terms = [sae.terms.Neighbours(outside_path(f"populations/{name}_neighbours.csv"))]
    truth = pd.concat(surveys().truth(population(name)))
    estimates = {"areas": from_areas, "units": from_units}[level]
    table = pd.concat([estimates(name, seed, terms).loc[truth.index] for seed in SEEDS])
    assert np.isfinite(table["estimate"]).all()
    true = np.tile(truth, len(SEEDS))
    covers = (table["lower"] <= true + 1e-9) & (true - 1e-9 <= table["upper"])
    return pd.DataFrame({"square": (table["estimate"] - true) ** 2, "covers": covers})


kept_errors = functools.cache(errors)


def ratios(name, level, term):
    with_term, without = (
        kept_errors(name, level, each).groupby(level=0).mean() for each in (term, "none")
    )
    table = with_term.assign(ratio=np.sqrt(with_term.pop("square") / without["square"]))
    print(f"{name}, {level}, {term}\n{table.round(3).to_string()}", flush=True)
    assert (table["covers"] >= 0.87).all()
    return table["ratio"]


@pytest.mark.parametrize("level", LEVELS)
def test_a_surface_lowers_the_error_of_house_prices(level):
    assert (ratios("king_houses", level, "Surface") < 1).all()


def test_knots_that_follow_the_sample_miss_one_small_rich_area(monkeypatch):
    """Medina has 50 sales, at four times the county's mean price."""
    shared_knots = kept_errors("king_houses", "units", "Surface")
    monkeypatch.setattr(
        surface,
        "_knots",
        lambda by_area, count: surface._centres(np.unique(np.vstack(by_area), axis=0), count),
    )
    tables = {
        "none": kept_errors("king_houses", "units", "none"),
        "by area": shared_knots,
        "by sample": errors("king_houses", "units", "Surface"),
    }
    squares = pd.DataFrame(
        {
            name: table.loc["mean", "square"].groupby(level=0).mean()
            for name, table in tables.items()
        }
    )
    rmse = np.sqrt(
        pd.DataFrame(
            {
                "Medina": squares.loc[98039],
                "others": squares.drop(98039).mean(),
                "all": squares.mean(),
            }
        )
    )
    print(
        (rmse / rmse.loc["none"]).round(3), (squares.loc[98039] / squares.sum()).round(2), sep="\n"
    )
    assert rmse.loc["by sample", "others"] < rmse.loc["none", "others"]
    assert rmse.loc["by area", "Medina"] < rmse.loc["by sample", "Medina"]


@pytest.mark.parametrize("term", ["Neighbours", "Surface"])
@pytest.mark.parametrize("level", LEVELS)
def test_space_costs_little_on_incomes_in_chile(level, term):
    assert (ratios("chile_income", level, term) < 1.03).all()


@pytest.mark.parametrize("spatial_share", [0, 0.9])
@pytest.mark.parametrize("level", LEVELS)
def test_space_costs_little_without_a_pattern_and_gains_with_one(level, spatial_share):
    terms = {
        "none": [],
        "Neighbours": [sae.terms.Neighbours(named_pairs(10, 10))],
        "Surface": [SURFACE],
    }
    sds = {"spatial": 0.5 * spatial_share**0.5, "lasting": 0.5 * (1 - spatial_share) ** 0.5}
    rows = []
    for seed in SEEDS:
        options = {"rows": 10, "columns": 10, "periods": [1], "step": 0, "seed": seed, **sds}
        if level == "areas":
            table = area_panel(**options)
            data, truth = prepared_areas(table, period=None), table["truth"].to_numpy()
        else:
            sample, census = unit_panel(n=5, **options)
            data = prepared_units(sample, census, period=None)
            truth = census.groupby("area", sort=False)["y"].mean().to_numpy()
        for name, term in terms.items():
            found = fitted(data, "auto", terms=term, random_seed=seed).estimates(progressbar=False)
            covers = (found["lower"] <= truth) & (truth <= found["upper"])
            score = {"mse": np.mean((found["estimate"] - truth) ** 2), "covers": covers.mean()}
            rows.append({"term": name, **score, "passed": sae.verdict(found).ok})
    table = pd.DataFrame(rows).groupby("term").mean()
    table["ratio"] = np.sqrt(table["mse"] / table.loc["none", "mse"])
    print(f"{level}, a spatial share of {spatial_share}\n{table.round(3).to_string()}", flush=True)
    assert (table["ratio"].drop("none") < (1 if spatial_share else 1.03)).all()
    assert (table["passed"] >= 0.75).all()  # two of the eight surveys may raise a false alarm
