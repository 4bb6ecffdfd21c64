"""A change of units is noticed, and chance is not, whatever the response's shape."""

import warnings

import numpy as np
import pytest

import pymc_sae as sae
from tests.panels import area_panel, fitted, prepared_areas, prepared_units, unit_panel

SHAPES = {
    "normal": lambda rng, n: rng.normal(50, 10, n),
    "about 0": lambda rng, n: rng.normal(0, 1, n),
    "lognormal": lambda rng, n: rng.lognormal(5, 1.5, n),
    "Pareto": lambda rng, n: rng.pareto(1.1, n),
    "mostly zeros": lambda rng, n: rng.lognormal(5, 1, n) * (rng.random(n) < 0.25),
    "profits": lambda rng, n: rng.standard_t(2, n) * 1000 + 300,
    "count": lambda rng, n: rng.negative_binomial(1, 0.3, n),
    "rare yes": lambda rng, n: 1 * (rng.random(n) < 0.04),
    "categories": lambda rng, n: rng.choice(["a", "b", "c"], n, p=[0.7, 0.25, 0.05]),
}
SAMPLE, CENSUS = unit_panel(size=30, n=20)
IS_LATER = SAMPLE["year"] >= 2021


def jumps(y, **columns):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return prepared_units(SAMPLE.assign(y=y, **columns), CENSUS)._survey.periods.jumps


@pytest.mark.parametrize("shape", SHAPES)
def test_chance_is_no_jump(shape):
    for seed in range(5):
        assert not jumps(SHAPES[shape](np.random.default_rng(seed), len(SAMPLE)))


@pytest.mark.parametrize("shape", list(SHAPES)[:7])
@pytest.mark.parametrize("factor", [0.001, 100])
def test_new_units_are_too_large_to_be_real(shape, factor):
    y = SHAPES[shape](np.random.default_rng(0), len(SAMPLE))
    (jump,) = jumps(y * np.where(IS_LATER, factor, 1))
    assert (jump.before, jump.after, jump.is_implausible) == (1, 2, True)


def test_a_swapped_coding_and_a_rescaled_covariate_are_noticed():
    yes = np.random.default_rng(0).random(len(SAMPLE)) < 0.15
    assert "The mean of 'y' goes from" in jumps(1 * (yes ^ IS_LATER))[0].seen
    assert (
        "share of 'a' goes from"
        in jumps(np.where(yes ^ IS_LATER, "b", np.where(SAMPLE.index % 9, "a", "c")))[0].seen
    )
    (jump,) = jumps(SAMPLE["y"], x=SAMPLE["x"] * np.where(IS_LATER, 12, 1))
    assert "The values of 'x' are about" in jump.seen


@pytest.mark.parametrize(("factor", "result"), [(2, "remark"), (1000, "failed")])
@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning", "ignore::pymc_sae.ConvergenceWarning")
def test_a_rebased_currency_warns_and_reaches_both_verdicts(factor, result):
    table = area_panel(2, 4)
    table.loc[table["year"] == 2022, ["y", "se"]] *= factor
    with pytest.warns(sae.DataWarning, match="times as large in 2022 as in 2021.*same footing"):
        data = prepared_areas(table)
    fit = fitted(data, "fh", sampler="gibbs", draws=50)
    for made in (fit.estimates(), fit.changes()):
        assert sae.verdict(made).table.set_index("check").loc["jump", "result"] == result
