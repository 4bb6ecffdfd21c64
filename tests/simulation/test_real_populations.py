"""The remedies for a survey's design, and the automatic model, on real populations."""

import functools
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sae as sae
from pymc_sae.simulation import model_based
from tests.populations import SEEDS, population, surveys
from tests.support import outside_file, reference

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")]

CASES = [
    *((name, "srs") for name in ("us_farms", "wyoming", "idaho", "us_trucks", "eusilc")),
    ("pakistan_school", "srs"),
    *(("pakistan", design) for design in ("srs", "cluster", "informative", "noisy", "dirty")),
]


def logged_if_skewed(values):
    if values.dtype.kind not in "if" or values.min() < 0 or values.nunique() <= 8:
        return values.name
    shift = 0 if values.min() > 0 else values[values > 0].quantile(0.1)
    return f"log({values.name} + {shift})" if stats.skew(values) > 1 else values.name


def prepared(name, design, seed, left, logs=False, cluster=None):
    units = population(name)
    sample, columns = surveys().draw(units, design, seed), surveys().covariates(units)
    right = [logged_if_skewed(units[column]) if logs else column for column in columns]
    return sae.prepare(
        f"{left} ~ {' + '.join(right)}",
        sample,
        area="area",
        census=units.drop(columns="y").assign(key=np.arange(len(units))),
        unit="key",
        weights="w",
        cluster=cluster,
    )


def scores(fit, name, **options):
    units = population(name)
    targets = {"mean": "mean", "rate": sae.indicators.poverty_rate(surveys().line(units))}
    table = fit.estimates(targets, max_draws=1000, progressbar=False, **options)
    rows = {}
    for target, truth in surveys().truth(units).items():
        own = table.loc[target].loc[truth.index]
        rows[target] = surveys().score(truth, own["lower"], own["estimate"], own["upper"])
    return pd.DataFrame(rows).T.assign(
        unconverged=float(not fit.diagnostics.ok), warned=float(not sae.verdict(table).ok)
    )


def averaged(tables):
    table = pd.concat(tables).groupby(level=0).mean()
    return table.assign(rmse=np.sqrt(table.pop("mse")))


def fitted(data, model, seed, **options):
    return sae.fit(data, model, random_seed=seed, progressbar=False, **options)


@functools.cache
def automatic_scores(name, design):
    cluster, start, automatic, anchor = (
        "cluster" if design == "cluster" else None,
        time.time(),
        [],
        [],
    )
    for seed in SEEDS:
        data = prepared(name, design, seed, "y", cluster=cluster)
        automatic.append(scores(fitted(data, "auto", seed), name))
        data = prepared(name, design, seed, "boxcox(y)", logs=True)
        anchor.append(scores(fitted(data, "dg", seed, sampler="exact", draws=150), name))
    table, anchor = averaged(automatic), averaged(anchor)
    known = reference("population_scores", population=name, design=design)
    known = known.pivot(index="target", columns="method", values="rmse")
    table = table.assign(
        to_rough=table["rmse"] / known["rough"],
        to_anchor=table["rmse"] / anchor["rmse"],
        to_reference_anchor=table["rmse"] / known["anchor"],
        anchor_covers=anchor["covers"],
    )
    print(
        f"{name}, {design}: {time.time() - start:.0f} s\n{table.round(3).to_string()}", flush=True
    )
    return table


@pytest.mark.parametrize(("name", "design"), CASES)
def test_auto_never_does_badly(name, design):
    table = automatic_scores(name, design)
    assert (table["to_anchor"] <= 1.1).all()
    assert (table["covers"] >= 0.8).all()


def test_typos_cost_no_more_than_when_every_far_error_was_cut():
    # Release f7ce118 cut every error beyond 6 robust SDs. These are its RMSEs on the same surveys.
    released = pd.Series({"mean": 6281.5, "rate": 0.0737})
    table = automatic_scores("pakistan", "dirty")
    assert (table["rmse"] < 1.03 * released).all()
    assert (table["warned"] == 1).all()


@pytest.mark.parametrize("target", ["mean", "rate"])
def test_auto_is_accurate_and_honest_on_average(target):
    table = pd.DataFrame([automatic_scores(*case).loc[target] for case in CASES])
    ratios = np.exp(np.log(table.filter(like="to_")).mean())
    print(ratios.round(3).to_string(), table.mean().round(3).to_string(), sep="\n")
    assert ratios["to_rough"] <= 1
    # The README's figures. The surveys are fixed, so only the samplers' noise and rounding remain.
    assert ratios["to_anchor"] <= {"mean": 0.72, "rate": 0.81}[target] + 0.015
    assert 0.88 <= table["covers"].mean() <= 0.92
    assert table["unconverged"].mean() < 0.02


def test_auto_loses_little_where_gdm_is_true():
    ratios = {}
    for scenario in ("normal", "mix10", "mix40"):
        study = model_based(
            scenario, models=["gdm", "auto"], replications=40, sampler="gibbs", random_seed=1
        )
        print(study.summary.round(3).to_csv())
        mse = study.summary.loc[scenario, "mse"]
        ratios[scenario] = np.sqrt(mse["auto"] / mse["gdm"])
    print(ratios)
    assert max(ratios.values()) < 1.04  # both fit the same populations, so noise is under 0.01


def test_auto_on_emdis_example():
    census, rate = pd.read_csv(outside_file("eusilc_census")), "poverty_rate(10900)"
    data = sae.prepare(
        f"eqIncome ~ {' + '.join(census.columns[3:])}",
        outside_file("eusilc_sample"),
        area="district",
        census=census.drop(columns="eqIncome"),
        weights="weight",
    )
    fit, income = fitted(data, "auto", 1), census["eqIncome"]
    truth, direct = income.groupby(census["district"]).mean(), sae.direct(data)
    model, own = (
        np.sqrt(((table["estimate"] - truth)[direct.index[direct["n"] > 0]] ** 2).mean())
        for table in (fit.estimates(max_draws=1000), direct)
    )
    mean, poor = fit.estimates(["mean", rate], by=sae.OVERALL, max_draws=1000)["estimate"]
    print(f"RMSE {model:.0f} against {own:.0f}; mean {mean:.0f}; poverty rate {poor:.4f}")
    assert model < own
    assert mean == pytest.approx(income.mean(), rel=0.02)
    assert poor == pytest.approx((income < 10900).mean(), abs=0.01)


@functools.cache
def design_scores(design):
    """Score plain GDM in logs, with and without each remedy."""
    tables = {}
    for seed in SEEDS:
        data = prepared("pakistan", design, seed, "log(y)", logs=True)
        plain = fitted(data, "gdm", seed, draws=300)
        own = {"none": scores(plain, "pakistan")}
        if design == "cluster":
            data = prepared("pakistan", design, seed, "log(y)", logs=True, cluster="cluster")
            own["cluster"] = scores(fitted(data, "gdm", seed, draws=300), "pakistan")
        else:
            own["sample"] = scores(plain, "pakistan", errors="sample")
            own["weighted"] = scores(
                fitted(data, "gdm", seed, draws=300, weighted=True), "pakistan"
            )
        for remedy, table in own.items():
            tables.setdefault(remedy, []).append(table)
    table = pd.concat({remedy: averaged(own) for remedy, own in tables.items()})
    print(design, table[["rmse", "bias", "covers"]].round(4).to_string(), sep="\n")
    return table


def test_a_cluster_effect_mends_coverage():
    assert (design_scores("cluster").loc["cluster", "covers"] >= 0.85).all()


@pytest.mark.parametrize("remedy", ["sample", "weighted"])
def test_informative_weights_are_remedied(remedy):
    table = design_scores("informative").xs("mean", level=1)
    assert table.loc[remedy, "rmse"] <= 0.9 * table.loc["none", "rmse"]
    assert abs(table.loc[remedy, "bias"]) <= 0.5 * abs(table.loc["none", "bias"])


def test_sample_errors_cost_little_under_noisy_weights():
    table = design_scores("noisy")["rmse"]
    assert (table["sample"] < 1.03 * table["none"]).all()
