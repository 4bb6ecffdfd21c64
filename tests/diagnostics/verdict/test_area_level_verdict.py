"""Each check of an area-level model fails on its own fault, and passes without it."""

import numpy as np
import pytest

import pymc_sae as sae
from tests.area_tables import KINDS, fit_of, simulated_areas
from tests.support import VERDICT_ASIDE

pytestmark = [VERDICT_ASIDE, pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")]


def failed(fit):
    table = sae.verdict(fit.estimates()).table
    return set(table["check"][table["fails"]])


def skewed_samples():
    table, rng = simulated_areas("positive", m=150), np.random.default_rng(0)
    units = table["truth"].to_numpy()[:, None] * rng.lognormal(-0.72, 1.2, (150, 6))
    return table.assign(y=units.mean(axis=1), se=units.std(axis=1, ddof=1) / 6**0.5, n=6)


def with_cell(table, row, column, value):
    table.loc[row, column] = value
    return table


def rare_rates():
    return simulated_areas("rate", m=100, log_odds=-3.3)


def outlying():
    return with_cell(simulated_areas("any", m=100, area_sd=0.1), 0, ["y", "se"], [4, 0.5])


def steep_rates():
    table = simulated_areas("rate", unsampled=1)
    return with_cell(table, 59, ["x0", "x1"], [-4, 4])


# The table, and the checks that the textbook model fails on it. The automatic model mends each.
MENDED = {
    "variances that follow their means": (skewed_samples, {"bias", "overall"}),
    "zeros that are left out": (rare_rates, {"dispersion"}),
    "an outlying area": (outlying, {"area_effects"}),
    "a rate below 0": (steep_rates, {"range"}),
}


@pytest.mark.parametrize("case", MENDED)
def test_the_textbook_model_fails_where_auto_passes(case):
    make, checks = MENDED[case]
    assert checks <= failed(fit_of(make(), "fh"))
    assert not failed(fit_of(make()))


@pytest.mark.parametrize("model", ["auto", "fh"])
def test_errors_that_are_too_large_fail(model):
    table = simulated_areas("any", m=100, area_sd=0.05).eval("se = 1.96 * se")
    with pytest.warns(sae.ModelWarning, match="scatter only"):
        fit_of(table, model).estimates()


@pytest.mark.parametrize("model", ["auto", "fh"])
def test_a_code_in_an_unsampled_areas_covariate_fails(model):
    table = with_cell(simulated_areas("any", unsampled=1), 59, "x0", -999)
    assert {"extrapolation", "range"} <= failed(fit_of(table, model))


@pytest.mark.parametrize("kind", KINDS)
def test_sound_tables_pass(kind):
    fits = [fit_of(simulated_areas(kind, seed=seed, unsampled=4)) for seed in range(6)]
    assert not set.union(*map(failed, fits))
    assert list(sae.check_model(fits[0]).table.index) == [
        "bias",
        "dispersion",
        "trend",
        "area_effects",
    ]


def test_a_curve_is_found_unless_the_model_follows_it():
    table = simulated_areas("any", m=100, area_sd=0.1).eval("y = y + 0.5 * x0 ** 2")
    assert "they curve against 'x0'" in repr(sae.verdict(fit_of(table, "fh").estimates()))
    assert sae.check_model(fit_of(table, "fh", "y ~ x0 + I(x0 ** 2) + x1")).ok
    assert sae.check_model(fit_of(table)).ok
