"""The area-level models on real populations, against the reference's three estimators."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sae as sae
from tests.populations import SEEDS, population, surveys
from tests.support import reference

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")]

CASE = ["population", "design", "target"]
BASELINES = reference("area_scores").pivot(index=CASE, columns="method", values="rmse")
SAMPLE_SIZES = {"n": "n", "clusters": "clusters"}
VARIANTS = {
    "auto": ("auto", "nuts", SAMPLE_SIZES),
    "auto without n": ("auto", "nuts", {}),
    "fh": ("fh", "exact", SAMPLE_SIZES),
}


def survey_scores(variant, table, truth, seed):
    model, sampler, columns = VARIANTS[variant]
    covariates = table.columns.drop(["estimate", "se", "n", "clusters", "N"])
    formula = "estimate ~ " + " + ".join(f"`{name}`" for name in surveys().covariates(covariates))
    data = sae.prepare_areas(formula, table, area="area", se="se", size="N", **columns)
    fit = sae.fit(data, model, sampler=sampler, random_seed=seed, progressbar=False)
    found = fit.estimates()
    values = found.loc[truth.index, ["lower", "estimate", "upper"]].to_numpy(float)
    # A missing estimate would drop out of the averages unseen.
    assert np.isfinite(values).all()
    return {
        **surveys().score(truth, *values.T),
        "unconverged": not fit.diagnostics.ok,
        "failed_verdict": not sae.verdict(found).ok,
    }


def case_scores(variant, name, design, target):
    units = population(name)
    truth = surveys().truth(units)[target]
    tables = [surveys().area_table(units, design, seed, target) for seed in SEEDS]
    by_survey = [survey_scores(variant, tables[seed], truth, seed) for seed in SEEDS]
    return pd.DataFrame(by_survey).mean()


@functools.cache
def study(variant):
    """A row for each case, and one for each target."""
    cases = pd.DataFrame([case_scores(variant, *case) for case in BASELINES.index], BASELINES.index)
    ratios = BASELINES[["textbook", "recipe"]].rdiv(np.sqrt(cases.pop("mse")), axis=0)
    cases = ratios.join(cases.drop(columns="interval"))
    targets = cases.groupby("target").mean()
    targets[ratios.columns] = ratios.groupby("target").agg(stats.gmean)
    print(variant, cases.round(3).to_string(), targets.round(3).to_string(), sep="\n")
    return cases, targets


def test_auto_is_more_accurate_than_the_recipe():
    assert (study("auto")[1]["recipe"] < 1).all()


def test_auto_is_never_much_worse_than_the_textbook():
    assert (study("auto")[0]["textbook"] <= 1.1).all()


def test_intervals_cover_as_they_say():
    cases, targets = study("auto")
    assert targets["covers"].between(0.88, 0.92).all()
    assert (cases["covers"] >= 0.8).all()


def test_every_fit_converges():
    assert not study("auto")[0]["unconverged"].any()


def test_without_sample_sizes_auto_still_beats_the_textbook():
    targets = study("auto without n")[1]
    assert (targets["textbook"] < 1).all() and (targets["covers"] >= 0.8).all()


def test_the_verdict_fails_the_textbook_model_more_often():
    textbook, automatic = (study(variant)[1]["failed_verdict"] for variant in ("fh", "auto"))
    assert (textbook > automatic).all()
