"""Every kind of data, in space and time, through every output."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import special

import pymc_sae as sae
from tests.panels import area_panel, fitted, prepared_areas, prepared_units, squares, unit_panel

pytestmark = [
    pytest.mark.usefixtures("blank_pictures"),
    pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning", "ignore:.*LOO"),
    pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning"),
]

QUARTERS = list(pd.period_range("2022Q3", periods=4, freq="Q"))
OPTIONS = {"area": "area", "period": "year"}


def people(response=lambda y, rng: y):
    """The last quarter is a forecast. The truth is each period's mean in each area."""
    sample, census = unit_panel(periods=QUARTERS, size=200, n=25, trend=0.1, step=0.1, spatial=0.4)
    census["months"] = 1 + census["id"] % 3
    census["y"] = response(census["y"].to_numpy(), np.random.default_rng(0))
    sample = census.loc[sample["id"]].assign(weight=8.0, village=lambda rows: rows["id"] % 4)
    return sample[sample["year"] != QUARTERS[-1]], census


def amounts():
    sample, census = people(lambda y, rng: np.exp(y / 2) * (rng.random(len(y)) < 0.85))
    return prepared_units(sample, census, weights="weight", cluster="village"), census


def area_means():
    sample, census = people()
    means = (
        census.groupby(["area", "year"])["x"].agg(["mean", "size"]).rename(columns={"mean": "x"})
    )
    return sae.prepare("y ~ x", sample, means=means, size="size", **OPTIONS), census


def cells():
    sample, census = people(lambda y, rng: 1 * (y > 10.5))
    counted = census.groupby(["area", "year", "sex"]).size().reset_index(name="people")
    return sae.prepare("y ~ sex", sample, census=counted, count="people", **OPTIONS), census


def counts():
    sample, census = people(lambda y, rng: rng.poisson(np.exp((y - 10) / 2)))
    return prepared_units(sample, census), census


def categories():
    labels = np.array(["low", "middle", "high"])
    sample, census = people(lambda y, rng: labels[np.digitize(y, [9.5, 11])])
    return prepared_units(sample, census), census.assign(y=census["y"] == "high")


def replicate_weights():
    sample, census = people()
    halves = np.random.default_rng(0).integers(2, size=(len(sample), 40))
    sample[[f"w{k}" for k in range(40)]] = 16.0 * halves
    design = {"weights": "weight", "replicate_weights": [f"w{k}" for k in range(40)]}
    return prepared_units(sample, census, replicate_scale="brr", **design), census


def rates():
    table = area_panel(3, 4, QUARTERS, trend=0.1, spatial=0.4)
    table["truth"] = special.expit(table["truth"] - 11.5)
    table["y"] = np.random.default_rng(0).binomial(table["n"], table["truth"]) / table["n"]
    table["se"] = np.sqrt(table["y"] * (1 - table["y"]) / (table["n"] - 1))
    table.loc[table["year"] == QUARTERS[-1], ["y", "se", "n"]] = np.nan, np.nan, 0
    return prepared_areas(table), table.assign(y=table["truth"])


SLOWER = [amounts, area_means, counts, categories, replicate_weights, rates]


@pytest.mark.parametrize(
    "case", [cells, *(pytest.param(case, marks=pytest.mark.slow) for case in SLOWER)]
)
def test_the_automatic_model_gives_every_output(case, tmp_path):
    data, census = case()
    terms = [sae.terms.Neighbours(squares(3, 4))]
    fit = fitted(data, "auto", terms=terms, draws=250)
    target = sae.indicators.share("high") if case is categories else "mean"
    levels = fit.estimates(target)
    truth = census.groupby(["area", "year"])["y"].mean()
    true_changes = truth.xs(QUARTERS[2], level="year") - truth.xs(QUARTERS[0], level="year")
    changes = fit.changes(target, start="2022Q3")
    for table, true in ((levels, truth), (changes, true_changes)):
        assert (abs(table["estimate"] - true[table.index]) < 4.5 * table["sd"]).all()
    assert levels["forecast"].sum() == 12

    benchmarked = fit.estimates(target, by=sae.OVERALL, benchmark="direct")
    direct = sae.direct(data, target, by=sae.OVERALL)
    assert (abs(benchmarked["estimate"] - direct["estimate"]) < direct["sd"])[:3].all()

    fit.save(tmp_path / "fit.nc")
    for again in (sae.load(tmp_path / "fit.nc", data=data), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(again.changes(target, start="2022Q3"), changes)
    sae.write_report(fit, tmp_path / "report.html", shapes=squares(3, 4))
    assert "change from 2022Q4 to 2023Q1" in (tmp_path / "report.html").read_text()
    sae.export(fit, tmp_path / "book.xlsx")
    assert len(pd.read_excel(tmp_path / "book.xlsx", "Changes")) % 12 == 0
    sae.export(fit, tmp_path / "levels.parquet", levels)
    assert len(pd.read_parquet(tmp_path / "levels.parquet")) == 48

    assert sae.compare_direct(fit, target).df <= 36
    assert np.isfinite(fit.loo(max_refits=0).se) and len(sae.check_model(fit).table)
    assert "sigma2_neighbours" in " ".join(sae.pymc_model(data, "auto", terms=terms).named_vars)
