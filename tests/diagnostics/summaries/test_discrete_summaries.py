"""Calibration, the frequencies of a count, and the shares of variance of a model in parts."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_sae.diagnostics.summaries.calibration import REPLICATES, calibration_tables
from pymc_sae.diagnostics.summaries.count_frequencies import frequency_table
from pymc_sae.diagnostics.summaries.variance_shares import variance_shares
from pymc_sae.sampling.run import require_fit
from tests.discrete_fits import LABELS, fitted, tables


def linear_predictors(run, prefix=""):
    """As (draw, unit), without any exposure."""
    units = run.data.units
    draws = run.draws.flat
    return draws(f"{prefix}beta") @ units.x.T + draws(f"{prefix}v")[:, units.area]


def with_responses(run, raw):
    units = replace(run.data.units, raw=raw, y=raw)
    return replace(run, data=replace(run.data, observed=units))


def test_each_category_is_set_against_its_own_chances():
    _, sample = tables()
    by_category = calibration_tables(require_fit(fitted("categories")))
    assert set(by_category) == set(LABELS.values())
    for label, table in by_category.items():
        share = (sample["status"] == label).mean()
        # The bands' sizes differ by at most one unit.
        assert_allclose(table["observed"].mean(), share, atol=len(table) / len(sample))
        assert table["observed"].between(table["lower"], table["upper"]).all()
        assert table["chance"].is_monotonic_increasing


def test_calibration_shows_answers_that_go_against_the_chances():
    run = require_fit(fitted("binary"))
    ((answer, table),) = calibration_tables(with_responses(run, 1 - run.data.units.raw)).items()
    assert answer == "answer is 'yes'"
    assert table["observed"].iloc[0] > table["upper"].iloc[0]


def test_the_replicates_of_a_hurdle_have_the_models_frequencies():
    run = require_fit(fitted("hurdle"))
    _, sample = tables()
    table = frequency_table(run)
    assert list(table["observed"][:4]) == [(sample["visits"] == k).sum() for k in range(4)]
    assert_allclose(table[["observed", "expected"]].sum(), len(sample))

    months = sample["months"].to_numpy()
    any_event = special.expit(linear_predictors(run, "nonzero_") + np.log(months))
    size = 1 / run.draws.flat("dispersion")[:, None]
    further_mean = months * np.exp(linear_predictors(run))
    only_one = any_event * stats.nbinom.pmf(0, size, size / (size + further_mean))
    for name, chances in (("0", 1 - any_event), ("1", only_one)):
        variance = chances.sum(axis=1).var() + (chances * (1 - chances)).sum(axis=1).mean()
        error = np.sqrt(variance / REPLICATES)
        assert abs(table.loc[name, "expected"] - chances.sum(axis=1).mean()) < 4 * error


def test_large_counts_are_grouped_and_zero_stays_alone():
    run = require_fit(fitted("count"))
    raw = np.arange(480.0)
    observed = frequency_table(with_responses(run, raw))["observed"]
    assert observed.iloc[:2].to_dict() == {"0": 1, "1–20": 20}
    assert len(observed) <= 26
    assert observed.sum() == len(raw)


@pytest.mark.parametrize(("part", "prefix"), [(0, ""), (1, "nonzero_")])
def test_each_part_has_shares_of_variance_that_leave_out_the_exposure(part, prefix):
    run = require_fit(fitted("hurdle"))
    run = replace(run, draws=run.draws.take(np.array([0])))
    x = run.data.units.x[run.samples[part].rows]
    explained = (run.draws.flat(f"{prefix}beta") @ x.T).var(axis=1)
    ratios = explained / run.draws.flat(f"sigma2_{prefix}v")
    shares = variance_shares(run, part)
    # The two chains' first draws are averaged, so the ratio of shares lies between theirs.
    assert ratios.min() <= shares["covariates"] / shares["areas"] <= ratios.max()
