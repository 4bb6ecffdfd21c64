"""The automatic model against R's lme4::glmer, on real counts, yes/no values and categories."""

import functools
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_sae as sae
from tests.populations import SEEDS, population, surveys
from tests.simulation.discrete import (
    CASES,
    IGNORABLE_CASES,
    INFORMATIVE_CASES,
    LABOUR_FORCE,
    RESPONSES,
    groupings,
    over_surveys,
    truth,
)
from tests.support import reference

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")]

# "Within Monte Carlo error" means that the bias's 95% interval over the surveys holds zero.
BIAS_ERRORS = stats.t.ppf(0.975, len(SEEDS) - 1)


def prepared(name, design, seed):
    units = population(name)
    return sae.prepare(
        f"y ~ {' + '.join(surveys().covariates(units))}",
        surveys().draw(units, design, seed),
        area="area",
        census=units.drop(columns="y").assign(key=np.arange(len(units))),
        unit="key",
        weights="w",
        cluster="cluster" if design == "cluster" else None,
    )


def estimates(fit, name, columns):
    is_status = RESPONSES[name] == "status"
    target = sae.indicators.share("unemployed", among=LABOUR_FORCE) if is_status else "mean"
    by = None if columns == ["area"] else columns
    return fit.estimates(target, by=by, max_draws=1000, progressbar=False)


def survey_scores(name, design, seed):
    """One survey's scores, a row for each grouping."""
    data = prepared(name, design, seed)
    start = time.perf_counter()
    fit = sae.fit(data, "auto", random_seed=seed, progressbar=False)
    seconds = time.perf_counter() - start
    rows = []
    for grouping, columns in groupings(name).items():
        table, true = estimates(fit, name, columns), truth(name, columns)
        values = table.loc[true.index, ["lower", "estimate", "upper"]].to_numpy(float)
        # A missing estimate would drop out of the averages unseen.
        assert np.isfinite(values).all()
        rows.append(
            {
                "grouping": grouping,
                "seed": seed,
                **surveys().score(true, *values.T),
                "unconverged": float(not fit.diagnostics.ok),
                "failed_verdict": float(not sae.verdict(table).ok),
                "seconds": seconds,
            }
        )
    return pd.DataFrame(rows)


def scores(name, design, seeds=SEEDS):
    """The scores of "auto" over the surveys, a row for each grouping.

    `to_glmer` is the RMSE over that of the better glmer method on surveys 0-7, so with other
    seeds it compares different surveys. `seconds` is the time of one fit, without its estimates.
    """
    by_survey = pd.concat([survey_scores(name, design, seed) for seed in seeds])
    table = over_surveys(by_survey, "grouping").drop(columns="interval")
    baseline = reference("glmer_scores", population=name, design=design)
    table.insert(1, "to_glmer", table["rmse"] / baseline.groupby("grouping")["rmse"].min())
    return table


# Each case is fitted once, however many tests read it.
study = functools.cache(scores)


def assert_small_bias(table, limit):
    bias = table["bias"].abs()
    assert ((bias < limit) | (bias < BIAS_ERRORS * table["bias_error"])).all(), table.to_string()


def test_every_case_is_scored():
    table = pd.concat({case: study(*case) for case in CASES}, names=["population", "design"])
    print(table.round(4).to_string())
    assert table.notna().all(axis=None)


@pytest.mark.parametrize(("name", "design"), IGNORABLE_CASES)
def test_auto_is_more_accurate_than_glmer(name, design, request):
    if name == "chile_labour":
        reason = "A known miss: the RMSE is 1.4% above glmer's by area, and 0.7% by area and sex."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    table = study(name, design)
    assert (table["to_glmer"] < 1).all(), table.to_string()


@pytest.mark.parametrize(("name", "design"), IGNORABLE_CASES)
def test_auto_has_little_bias(name, design):
    assert_small_bias(study(name, design), 0.03)


@pytest.mark.parametrize(("name", "design"), IGNORABLE_CASES)
def test_intervals_cover_as_they_say(name, design):
    table = study(name, design)
    assert table["covers"].between(0.87, 0.93).all(), table.to_string()


@pytest.mark.parametrize(("name", "design"), INFORMATIVE_CASES)
def test_informative_weights_leave_little_bias(name, design):
    assert_small_bias(study(name, design), 0.05)
