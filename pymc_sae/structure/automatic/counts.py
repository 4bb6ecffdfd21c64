"""Whether whole numbers are a count, and whether its zeros need a model of their own."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.automatic import (
    FEWEST_POSITIVE_COUNTS_FOR_HURDLE,
    HURDLE_GAIN_PER_COEFFICIENT,
)
from pymc_sae.constants.priors import INTERCEPT_PRIOR_SDS, LEAST_EXPOSURE
from pymc_sae.constants.response import (
    FEWEST_UNITS_CUT_OFF,
    LARGEST_MEDIAN_COUNT,
    LARGEST_USUAL_COUNT,
    LEAST_SHARE_CUT_OFF,
    USUAL_COUNT_QUANTILE,
)
from pymc_sae.data.regression.basis import centring
from pymc_sae.data.survey import Survey
from pymc_sae.structure.families import Family, NegativeBinomial
from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.families.bernoulli import Bernoulli

_ROUNDS = 15
_LONGEST_STEP = 2.0  # in log odds or log means, where a full step can overshoot


def _rows(y: Floats, fitted: Floats) -> FittedRows:
    return FittedRows(y, fitted, log_sd=np.zeros(1), rounding_variance=np.zeros(1))


def _share_outside_range(counts: Floats) -> float:
    """Return the chance that a count fitted to these values falls outside their range."""
    family = NegativeBinomial()
    log_mean = np.array(family.intercept_centre(counts, np.zeros(len(counts))))
    values = family.improved(_rows(counts, log_mean), np.ones(len(counts)), {})
    below, _ = family.tails(_rows(counts.min(keepdims=True), log_mean), values)
    _, above = family.tails(_rows(counts.max(keepdims=True), log_mean), values)
    return float(below[0] + above[0])


def _is_cut_off(counts: Floats) -> bool:
    """Tell whether values stop, as a score's do, where any model of a count would go on."""
    share_outside = _share_outside_range(counts)
    is_positive = counts > 0
    if not is_positive.all():
        beyond_the_first = counts[is_positive] - 1
        with_hurdle = is_positive.mean() * _share_outside_range(beyond_the_first)
        share_outside = min(share_outside, with_hurdle)
    return share_outside > max(LEAST_SHARE_CUT_OFF, FEWEST_UNITS_CUT_OFF / len(counts))


def looks_like_a_count(raw: Floats) -> bool:
    """Tell whether a response of over two values holds small whole numbers, with an open end."""
    if raw.min() < 0 or (raw != np.round(raw)).any() or len(np.unique(raw)) <= 2:
        return False
    median, usual_top = np.quantile(raw[raw > 0], [0.5, USUAL_COUNT_QUANTILE])
    is_small = median <= LARGEST_MEDIAN_COUNT and usual_top <= LARGEST_USUAL_COUNT
    return bool(is_small) and not _is_cut_off(np.sort(raw))


def _fitted_log_likelihood(family: Family, x: Floats, y: Floats, offset: Floats) -> float:
    """Fit a regression by Newton's steps, under a weak prior, and return its log likelihood."""
    base = offset + family.intercept_centre(y, offset)
    prior_precision = np.eye(x.shape[1]) / INTERCEPT_PRIOR_SDS**2
    coefficients = np.zeros(x.shape[1])
    values = family.first_guess(1.0)
    rows = _rows(y, base)
    for _ in range(_ROUNDS):
        score, information, _ = family.scores_toward_mode(rows, values)
        precision = x.T @ (information[:, None] * x) + prior_precision
        step = np.linalg.solve(precision, x.T @ score - prior_precision @ coefficients)
        coefficients += step / max(np.abs(x @ step).max() / _LONGEST_STEP, 1)
        rows = _rows(y, base + x @ coefficients)
        values = family.improved(rows, np.ones(len(y)), values)
    return float(family.log_likelihood(rows, values).sum())


def hurdle_gain(survey: Survey) -> float:
    """Return how much a separate model of the zeros raises the log likelihood of a regression.

    It is 0 if the sample has too few zeros or other counts for one.
    """
    units = survey.observations.take(survey.canonical_rows)
    is_positive = units.raw > 0
    if is_positive.all() or is_positive.sum() < FEWEST_POSITIVE_COUNTS_FOR_HURDLE:
        return 0.0
    x, _ = centring(units.x)
    offset = np.zeros(len(x))
    if units.exposure is not None:
        offset = np.log(np.maximum(units.exposure, LEAST_EXPOSURE))

    family = NegativeBinomial()
    in_one_part = _fitted_log_likelihood(family, x, units.raw, offset)
    of_zeros = _fitted_log_likelihood(Bernoulli(), x, is_positive.astype(float), offset)
    beyond_the_first = units.raw[is_positive] - 1
    of_others = _fitted_log_likelihood(
        family, x[is_positive], beyond_the_first, offset[is_positive]
    )
    return of_zeros + of_others - in_one_part


def needs_hurdle(gain: float, n_coefficients: int) -> bool:
    """Tell whether a gain in log likelihood pays for a second regression."""
    return gain > HURDLE_GAIN_PER_COEFFICIENT * n_coefficients
