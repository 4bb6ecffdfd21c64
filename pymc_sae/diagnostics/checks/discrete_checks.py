"""The tests that suit a yes or no, and a count. Each takes a model of one part."""

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Floats, Ints, stream
from pymc_sae._runtime.present.text import figure, listing
from pymc_sae.constants.discrete_checks import (
    CALIBRATION_BANDS,
    DISPERSION_REPLICATES,
    FEWEST_EVENTS_PER_BAND,
    ROOT_OFFSET,
)
from pymc_sae.diagnostics.checks.check import Check, extremes, two_sided_p
from pymc_sae.diagnostics.checks.outliers import check_draw_count
from pymc_sae.sampling.contract import Draws
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families.base import FittedRows, Values
from pymc_sae.structure.families.noise import GeneratorNoise

_TINY = 1e-300  # keeps a variance or a tail chance above 0


def _check_draws(run: Run) -> Draws:
    return run.draws.take(run.draws.spaced(check_draw_count(len(run.samples[0].y))))


def calibration_bands(log_odds: Floats, y: Floats) -> Ints:
    """Put the units in bands of about equal size, from the lowest fitted chance to the highest."""
    n_rarer = min(y.sum(), len(y) - y.sum())
    n_bands = np.clip(n_rarer // FEWEST_EVENTS_PER_BAND, 1, CALIBRATION_BANDS)
    ranks = pd.Series(log_odds).rank().to_numpy()  # units with one chance share a band
    _, band = np.unique((ranks * n_bands / (len(y) + 1)).astype(int), return_inverse=True)
    return band


def calibration_check(run: Run) -> dict[str, Check]:
    """Test whether the units in each band of fitted chances say yes that often."""
    sample = run.samples[0]
    statistics = []
    n_bands = []
    for draw in _check_draws(run).each():
        log_odds = sample.fitted_rows(draw).fitted[0]
        chance = run.family.expected(log_odds)
        band = calibration_bands(log_odds, sample.y)
        gaps = np.bincount(band, sample.y - chance)
        variances = np.bincount(band, chance * (1 - chance))
        # Half a unit is taken off, as Yates did, for bands in which hardly any is expected.
        excess = np.maximum(np.abs(gaps) - 0.5, 0)
        statistics.append((excess**2 / (variances + _TINY)).sum())
        n_bands.append(len(gaps))

    p_value = float(special.chdtrc(np.mean(n_bands), np.mean(statistics)))
    check = Check(
        float(-special.ndtri(max(p_value, _TINY) / 2)),
        p_value,
        "The fitted chances are not calibrated: in some ranges they are too high or too low.",
        "Areas whose units have unusual chances get biased estimates.",
        "Look at plots.calibration(fit), and for a missing covariate or interaction.",
        along=sample.fitted_rows(run.draws.mean_of).fitted[0],
    )
    return {"calibration": check}


def _root_scatter(run: Run, rows: FittedRows, values: Values) -> Floats:
    """Give each draw's sum of squared residuals of the counts' roots, which no one count rules."""
    mean = run.family.expected(rows.fitted)
    variance_ratio = run.family.ordinary_sd(rows, values) ** 2 / (mean + _TINY)
    residuals = np.sqrt(rows.y + ROOT_OFFSET) - np.sqrt(mean + ROOT_OFFSET)
    return (residuals**2 / np.maximum(variance_ratio, 1)).sum(axis=1)


def _dispersion_check(run: Run) -> Check:
    """Compare the counts' scatter about their means with that of replicates."""
    sample = run.samples[0].in_order(run.data.canonical_rows)
    rng = np.random.default_rng(stream(0, "dispersion"))
    observed = []
    replicated = []
    for draw in run.draws.take(run.draws.spaced(DISPERSION_REPLICATES)).each():
        rows = sample.fitted_rows(draw)
        values = run.family.values(draw)
        y = run.family.simulate(
            GeneratorNoise(rng, rows.fitted.shape), rows.fitted, rows.log_sd, values
        )
        observed.append(_root_scatter(run, rows, values)[0])
        replicated.append(_root_scatter(run, rows._replace(y=y), values)[0])

    # A replicate's spread between draws stands for the sample's, so the test is conservative.
    z = float((np.mean(observed) - np.mean(replicated)) / (np.std(replicated) + _TINY))
    ratio = float(np.mean(observed) / np.mean(replicated))
    advice = 'If they are scores or have a limit, fit model="auto" with family="continuous".'
    if z > 0:
        advice = "Look for wrong values, and for a missing covariate or exposure."
    return Check(
        z,
        two_sided_p(z),
        f"The counts scatter {'more' if z > 0 else 'less'} than the model expects, with "
        f"{ratio:.2f} times its variance.",
        f"Intervals are too {'short' if z > 0 else 'long'}, and single values' shares are biased.",
        advice,
        log_width_error=abs(float(np.log(ratio))) / 2,
    )


def _zeros_check(run: Run, rows: FittedRows, values: Values) -> Check:
    """Compare the number of zeros with what the model expects."""
    chances = np.exp(run.family.log_likelihood(rows._replace(y=np.zeros(1)), values))
    n_zeros = int((rows.y == 0).sum())
    expected = float(chances.sum(axis=1).mean())
    variance = float((chances * (1 - chances)).sum(axis=1).mean())
    excess = max(abs(n_zeros - expected) - 0.5, 0)  # with Yates's correction
    z = float(np.sign(n_zeros - expected) * excess / np.sqrt(variance + 1))
    advice = "Look at plots.count_frequencies(fit)."
    if not any(term.splits_zeros for term in run.structure.terms):
        advice = "Add terms.Zeros(), which gives them a model of their own."
    return Check(
        z,
        two_sided_p(z),
        f"The sample has {n_zeros:,} zeros, where the model expects {figure(expected)}.",
        "The share of zeros is biased, and so are the shares of other small counts.",
        advice,
    )


def _large_count_check(run: Run, rows: FittedRows, values: Values) -> Check:
    """Test each unit's chance of so large a count."""
    _, larger = run.family.tails(rows, values)
    as_large = (larger + np.exp(run.family.log_likelihood(rows, values))).mean(axis=0)
    scores = -special.ndtri(as_large.clip(_TINY, 0.5))
    worst, p_value, outlying = extremes(scores, run.data.observations.row_names)
    return Check(
        float(scores[worst]),
        p_value,
        "A unit's count is too large for the model.",
        "No count is ever cut, so such a unit raises its area's estimate and the overall level.",
        "Check the value.",
        units=f"The count stands out in row {listing(outlying)}.",
        subject=worst,
    )


def count_checks(run: Run) -> dict[str, Check]:
    """Test a count's dispersion, its zeros and its largest values."""
    draws = _check_draws(run)
    rows = run.samples[0].fitted_rows(draws.flat)
    values = run.family.values(draws.flat)
    return {
        "dispersion": _dispersion_check(run),
        "zeros": _zeros_check(run, rows, values),
        "outliers": _large_count_check(run, rows, values),
    }
