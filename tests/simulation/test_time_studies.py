"""Several periods fitted together, against each one fitted alone."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae
from tests.panels import area_panel, fitted, prepared_areas, prepared_units, unit_panel
from tests.populations import SEEDS, population, surveys

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")]

LEVELS = ["areas", "units"]


def from_areas(units, seed):
    """Give what prepares the direct estimates of one period, or of all."""
    cells = units["area"] + "|" + units["period"].astype(str)
    table = surveys().area_table(units.assign(area=cells), "srs", seed, "mean")
    covariates = table.columns.drop(["estimate", "se", "n", "clusters", "N"])
    formula = "estimate ~ " + " + ".join(f"`{name}`" for name in surveys().covariates(covariates))
    parts = table.index.str.split("|")
    table = table.reset_index(drop=True).assign(area=parts.str[0], period=parts.str[1].astype(int))

    def prepare(period):
        rows = table if period is None else table[table["period"] == period]
        by_period = "period" if period is None else None
        return sae.prepare_areas(
            formula, rows, area="area", se="se", n="n", size="N", period=by_period
        )

    return prepare


def from_units(units, seed):
    """The same for the sample. A period that lacks a category goes without that column."""
    sample = surveys().draw(units, "srs", seed)
    census = units.drop(columns="y").assign(key=np.arange(len(units)))

    def prepare(period):
        rows, people = (
            table if period is None else table[table["period"] == period]
            for table in (sample, census)
        )
        covariates = [
            name
            for name in surveys().covariates(units)
            if rows[name].nunique() > 1
            and (rows[name].dtype.kind in "if" or rows[name].nunique() == people[name].nunique())
        ]
        options = {"area": "area", "unit": "key", "period": "period" if period is None else None}
        return sae.prepare(f"y ~ {' + '.join(covariates)}", rows, census=people, **options)

    return prepare


def scored(table, alone, truth):
    table = table.loc[truth.index]
    assert np.isfinite(table[["estimate", "lower", "upper"]]).all(axis=None)
    score = surveys().score(truth, table["lower"], table["estimate"], table["upper"])
    mse_alone = np.mean((alone.loc[truth.index].to_numpy() - truth.to_numpy()) ** 2)
    return {"mse": score["mse"], "alone": mse_alone, "covers": score["covers"]}


def survey_scores(units, level, seed):
    prepare = {"areas": from_areas, "units": from_units}[level](units, seed)
    truth = units.groupby(["area", "period"])["y"].mean().unstack()
    periods = list(truth)
    alone = pd.DataFrame(
        {
            period: fitted(prepare(period), "auto", random_seed=seed).estimates(progressbar=False)[
                "estimate"
            ]
            for period in periods
        }
    )
    fit = fitted(prepare(None), "auto", random_seed=seed)
    levels = fit.estimates(progressbar=False)
    rows = [
        {
            "of": "levels",
            **scored(levels, alone.stack(), truth.stack()),
            "passed": sae.verdict(levels).ok,
        }
    ]
    for start, end in itertools.combinations(periods, 2):
        changes = fit.changes(start=start, end=end, progressbar=False)
        score = scored(changes, alone[end] - alone[start], truth[end] - truth[start])
        kinds = ["changes"]
        kinds += ["adjacent"] * (periods.index(end) == periods.index(start) + 1)
        kinds += ["first to last"] * ((start, end) == (periods[0], periods[-1]))
        rows += [{"of": kind, **score, "passed": sae.verdict(changes).ok} for kind in kinds]
    return rows


@functools.cache
def study(name, level):
    """The row "changes" is over every pair of periods."""
    units = population(name).astype({"area": str})
    rows = [row for seed in SEEDS for row in survey_scores(units, level, seed)]
    table = pd.DataFrame(rows).groupby("of", sort=False).mean()
    table["ratio"] = np.sqrt(table.pop("mse") / table.pop("alone"))
    print(f"{name}, {level}\n{table.round(3).to_string()}", flush=True)
    return table


@pytest.mark.parametrize("level", LEVELS)
def test_house_prices_gain_much(level):
    ratios = study("seattle_houses", level)["ratio"]
    assert ratios["levels"] <= 0.7
    assert (ratios.drop("levels") <= 0.55).all()


@pytest.mark.parametrize("level", LEVELS)
def test_where_little_changes_nothing_is_lost(level):
    assert (study("king_obesity", level)["ratio"] <= 1).all()


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("name", ["seattle_houses", "king_obesity"])
def test_intervals_for_changes_cover_as_they_say(name, level):
    covers = study(name, level)["covers"]
    assert (covers >= 0.87).all()
    assert covers["first to last"] <= 0.94


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("is_automatic", [True, False], ids=["auto", "named"])
def test_with_no_change_few_are_clear(level, is_automatic):
    shares = []
    for seed in SEEDS:
        still = {"rows": 6, "columns": 8, "step": 0, "trend": 0, "seed": seed}
        if level == "areas":
            data = prepared_areas(area_panel(**still))
        else:
            data = prepared_units(*unit_panel(size=200, **still))
        named = "fh" if level == "areas" else "gdm"
        fit = fitted(data, "auto" if is_automatic else named, random_seed=seed)
        for start in (2018, 2021):
            changes = fit.changes("mean", start=start, max_draws=1000, progressbar=False)
            shares.append([changes["clear"].mean(), sae.verdict(changes).ok])
    clear, passed = np.mean(shares, axis=0)
    print(f"{fit.model}, {level}: {clear:.1%} are clear, and {passed:.0%} of the tables passed")
    assert clear <= 0.1
    assert passed >= 0.75  # two of the eight surveys may raise a false alarm


def test_where_regions_change_together_spatial_terms_mend_the_changes():
    rate, rows = sae.indicators.poverty_rate(9000), []
    for seed in SEEDS:
        country = sae.datasets.changing_country(seed)
        census, options = (
            country.census,
            {"unit": "household", "weights": "weight", "period": "year"},
        )
        formula = "income ~ schooling + members"
        data = sae.prepare(formula, country.sample, area="district", census=census, **options)
        terms = {
            "none": [],
            "Neighbours": [sae.terms.Neighbours(country.boundaries)],
            "Surface": [sae.terms.Surface("east", "north")],
        }
        for name, term in terms.items():
            fit = fitted(data, "auto", terms=term, random_seed=seed)
            for by in ("district", "province"):
                rates = (
                    (census["income"] < 9000).groupby([census[by], census["year"]]).mean().unstack()
                )
                found = fit.changes(rate, start=2016, by=by, max_draws=1000, progressbar=False)
                truth = (rates[2024] - rates[2016])[found.index]
                mse = ((found["estimate"] - truth) ** 2).mean()
                rows.append([by, name, mse, truth.between(found["lower"], found["upper"]).mean()])
    table = (
        pd.DataFrame(rows, columns=["by", "term", "mse", "covers"]).groupby(["by", "term"]).mean()
    )
    table["ratio"] = np.sqrt(table["mse"] / table["mse"].xs("none", level="term"))
    print(table.round(3).to_string())
    with_terms = table.drop("none", level="term")
    assert (with_terms["ratio"] < 0.8).all()
    assert (with_terms.loc["district", "covers"] >= 0.87).all()
