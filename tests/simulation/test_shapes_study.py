"""For a response of any shape, the estimates agree with the truth or the verdict fails."""

import functools

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae
from tests.shapes import SHAPES, automatic, found, population

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")

CASES = [(shape, table) for shape in SHAPES for table in ("census", "means")]
SEEDS = range(1, 11)
# An area's errors share the overall one, so a survey's misses are not independent. These limits are
# far enough out for that: honest 99% intervals miss one area in 100, and here may miss 1 in 5.
LEAST_COVERED, MOST_OVERALL_ERRORS = 0.8, 4


def scores(fit, target, values, areas):
    """Score one target, whose truth is the mean of some values in each area."""
    truth = values.groupby(areas).mean()
    table, wide = (fit.estimates(target, ci_prob=p, progressbar=False) for p in (0.9, 0.99))
    overall = fit.estimates(target, by=sae.OVERALL, progressbar=False).iloc[0]
    covered, widely = (
        truth.between(own["lower"] - 1e-9, own["upper"] + 1e-9).mean() for own in (table, wide)
    )
    z = (overall["estimate"] - truth.mean()) / overall["sd"]
    checks = sae.verdict(table).table
    return {
        "covered": covered,
        "z": z,
        "agrees": widely >= LEAST_COVERED and abs(z) <= MOST_OVERALL_ERRORS,
        "converged": fit.diagnostics.ok,
        # A short run never converges, and that must not excuse it.
        "fails": checks.loc[checks["check"] != "convergence", "fails"].any(),
        "why": " ".join(checks.loc[checks["fails"], "check"]),
        "set_aside": len(table.attrs["set_aside"]) > 0,
    }


def outcomes(shape, table, seed, **options):
    people = population(shape, seed)
    fit = automatic(people.prepared(table), random_seed=seed, **options)
    y, areas = people.census["y"], people.census["area"]
    rows = {"mean": scores(fit, "mean", y, areas)}
    if table == "census" and y.nunique() > 2 and y.quantile(0.9) > 0:
        line = np.nextafter(y[y > 0].quantile(0.15, interpolation="lower"), np.inf)
        line = line if (y < line).mean() < 0.95 else y.quantile(0.9) - 0.5
        rows["rate"] = scores(fit, sae.indicators.poverty_rate(line), y < line, areas)
    return pd.DataFrame.from_dict(rows, orient="index").assign(shape=shape, table=table, seed=seed)


def assert_right_or_failed(results):
    silent = results[~results["agrees"] & ~results["fails"]]
    assert silent.empty, silent.to_string()


@functools.cache
def quick_outcomes(shape, table):
    return outcomes(shape, table, 0)


@pytest.mark.parametrize(("shape", "table"), CASES)
def test_one_survey_is_right_or_fails(shape, table):
    assert_right_or_failed(quick_outcomes(shape, table))


def test_few_of_those_are_false_alarms():
    results = pd.concat(quick_outcomes(*case) for case in CASES)
    assert results.loc[results["agrees"], "fails"].mean() <= 1 / 20


@functools.cache
def whole_study(shape, table):
    defaults = {"draws": None, "tune": None, "chains": 4}
    return pd.concat(outcomes(shape, table, seed, **defaults) for seed in SEEDS)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "table"), CASES)
def test_every_survey_is_right_or_fails(shape, table):
    assert_right_or_failed(whole_study(shape, table))


@pytest.mark.slow
def test_false_alarms_are_rare_and_what_passes_covers():
    results = pd.concat(whole_study(*case) for case in CASES).rename_axis("target")
    results["fails"] |= ~results["converged"]
    columns = ["covered", "z", "agrees", "fails", "set_aside"]
    by_case = results.groupby(["shape", "table", "target"], sort=False)[columns].mean()
    print(by_case.round(3).to_string(), results[results["fails"]].to_string(), sep="\n")
    print(results.groupby(["table", "target"])[columns].agg(["mean", "size"]).round(3).to_string())
    assert results.loc[results["agrees"], "fails"].mean() <= 1 / 20
    assert results.loc[~results["fails"], "covered"].mean() >= 0.88


@pytest.mark.slow
def test_how_often_data_and_typos_are_confused():
    rows = {}
    for shape in SHAPES:
        clean, caught = [], []
        for seed in range(1000, 1200):
            sample = population.__wrapped__(shape, seed).sample
            if sample["y"].nunique() > 2:
                row = np.random.default_rng(seed).choice(np.flatnonzero(sample["y"]))
                clean.append(len(found(sample)) > 0)
                caught.append(
                    row in found(sample, sample["y"] * (1 + 99 * (np.arange(600) == row)))
                )
        if clean:
            rows[shape] = {"data set aside": np.mean(clean), "typo found": np.mean(caught)}
    table = pd.DataFrame(rows).T
    print(table.round(3).to_string())
    assert table["data set aside"].mean() <= 1 / 20
