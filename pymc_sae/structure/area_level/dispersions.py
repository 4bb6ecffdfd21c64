"""Choosing a family for direct estimates, and pooling their sampling variances.

A reported variance rises and falls with its own estimate, so as a weight it favours the estimates
that are too low. A dispersion is that variance over the family's variance function, and does not.
"""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae.constants.area_models import (
    ASSUMED_SAMPLING_FRACTION,
    CLEAR_OF_ZERO_ERRORS,
    CLUSTER_EXPONENT,
    CONSTANT_VARIANCE_POWER,
    DISPERSION_CAP_QUANTILE,
    LEAST_DISPERSION_SHARE,
    LEAST_POWER,
    MISSING_DISPERSION_QUANTILE,
    MOST_DISPERSION_MULTIPLE,
    MOST_POWER,
    MOST_POWER_WITH_ZEROS,
    MOST_UNPOOLED_INFLATION,
    NARROW_RANGE_SHARE,
    POOLED_DEGREES_OF_FREEDOM,
    POWER_BIAS,
    POWER_PRIOR_MEAN,
    POWER_PRIOR_SD,
)
from pymc_sae.data.area_level.table import ANY, RATE
from pymc_sae.data.survey import Survey
from pymc_sae.structure.families.effective_binomial import EffectiveBinomial
from pymc_sae.structure.families.known_variance import NormalEstimates
from pymc_sae.structure.families.of_estimates import EstimateFamily
from pymc_sae.structure.families.tweedie import Tweedie

_POOLING_ROUNDS = 30
_MOST_INFLATION = 3.0  # of a dispersion, in a correction that holds only while it is small


class Reported(NamedTuple):
    """What the table says of the areas that have an estimate, in the order of their labels."""

    estimate: Floats
    se: Floats
    has_se: Bools  # one that tells of the sampling variance
    n: Floats  # NaN where it is not known
    clusters: Floats  # n, where they are not counted
    size: Floats

    @classmethod
    def of(cls, survey: Survey) -> "Reported":
        """Gather them."""
        table = survey.area_table
        assert table is not None
        published = survey.published
        by_label = survey.areas.by_label
        rows = by_label[published.has_estimate[by_label]]
        clusters = table.first_stage_units
        is_enumerated = table.n >= survey.areas.size
        has_se = published.has_usable_se & ~is_enumerated
        if not has_se.any():
            has_se = published.has_usable_se
        columns = (published.estimate, published.se, has_se, table.n, clusters, survey.areas.size)
        return cls(*(column[rows] for column in columns))  # type: ignore[arg-type]

    @property
    def degrees_of_freedom(self) -> Floats:
        """Those of each standard error, or NaN where the sample's size is not known.

        A survey's software can give an area of one cluster a standard error. It counts for little.
        """
        return np.where(self.has_se, np.maximum(self.clusters - 1, 0.5), 0 * self.clusters)

    @property
    def amount_of_data(self) -> Floats:
        """What a sampling variance is inversely proportional to, or NaN where it is not known."""
        n = np.where(np.isnan(self.n), self.clusters, self.n)
        return n ** (1 - CLUSTER_EXPONENT) * self.clusters**CLUSTER_EXPONENT


def variance_power(reported: Reported) -> float:
    """Estimate the power of the mean to which a unit's variance is proportional."""
    is_used = reported.has_se & (reported.estimate > 0)
    is_counted = is_used & ~np.isnan(reported.clusters)
    if is_counted.any():
        is_used = is_counted
    if is_used.sum() <= 3:
        return POWER_PRIOR_MEAN
    weights = np.nan_to_num(reported.degrees_of_freedom[is_used], nan=1.0)
    weights /= weights.mean()
    amount = np.nan_to_num(reported.amount_of_data[is_used], nan=1.0)
    log_variance = np.log(amount) + 2 * np.log(reported.se[is_used])
    log_variance -= np.average(log_variance, weights=weights)
    log_mean = np.log(reported.estimate[is_used])
    log_mean -= np.average(log_mean, weights=weights)
    sum_of_squares = weights @ log_mean**2
    if not sum_of_squares:
        return POWER_PRIOR_MEAN
    slope = weights @ (log_mean * log_variance) / sum_of_squares
    residual_variance = weights @ (log_variance - slope * log_mean) ** 2 / (len(weights) - 2)
    slope_variance = residual_variance / sum_of_squares
    prior_weight = slope_variance / (slope_variance + POWER_PRIOR_SD**2)
    return float(prior_weight * POWER_PRIOR_MEAN + (1 - prior_weight) * (slope - POWER_BIAS))


def chosen_family(survey: Survey, reported: Reported) -> EstimateFamily:
    """Choose the sampling distribution, with its usual link."""
    assert survey.area_table is not None
    if survey.area_table.kind == RATE:
        return EffectiveBinomial(survey.bounds[1])
    if survey.area_table.kind == ANY or not reported.estimate.any():
        return NormalEstimates()
    power = variance_power(reported)
    has_zeros = bool((reported.estimate == 0).any())
    is_near_zero = has_zeros or (reported.estimate < CLEAR_OF_ZERO_ERRORS * reported.se).any()
    is_in_logs = survey.response.kind == "log"
    if (
        np.ptp(reported.estimate) < NARROW_RANGE_SHARE * reported.estimate.min()
        and not is_near_zero
    ):
        return NormalEstimates()
    if power < CONSTANT_VARIANCE_POWER and not (is_near_zero or is_in_logs):
        return NormalEstimates()
    power = float(np.clip(power, LEAST_POWER, MOST_POWER_WITH_ZEROS if has_zeros else MOST_POWER))
    return Tweedie(power, overall_level(reported))


def overall_level(reported: Reported) -> float:
    """Return the estimates' mean, weighted by the sample sizes, with any giants capped."""
    weights = np.nan_to_num(reported.n, nan=1.0)
    nonzero = np.abs(reported.estimate[reported.estimate != 0])
    cap = _cap(nonzero) if nonzero.size else 0.0
    return float(np.average(np.clip(reported.estimate, -cap, cap), weights=weights))


def _cap(values: Floats) -> float:
    high = np.quantile(values, DISPERSION_CAP_QUANTILE, method="lower")
    return float(MOST_DISPERSION_MULTIPLE * high)


def _reported_dispersions(family: EstimateFamily, reported: Reported) -> Floats:
    """Divide each variance by the variance function, or give NaN if it tells nothing."""
    variance = reported.se**2
    at_estimate = family.variance_function(reported.estimate)
    if isinstance(family, EffectiveBinomial):
        # An estimate's p (1 - p) is too small by its variance, on average.
        at_estimate = at_estimate + variance
    is_known = reported.has_se & (at_estimate > 0)
    return np.where(is_known, variance, np.nan) / np.where(is_known, at_estimate, 1)


def _skewness_allowance(family: EstimateFamily, estimate: Floats, dispersion: Floats) -> Floats:
    """Give the factor by which a skewed sample's own dispersion is too small, on average."""
    if not isinstance(family, Tweedie):
        return np.ones_like(estimate)
    positive = np.where(estimate > 0, estimate, family.level)
    squared_cv = dispersion * positive ** (family.power - 2)
    return 1 + (family.power - 1) * np.minimum(squared_cv, _MOST_INFLATION)


class Pooled(NamedTuple):
    """The dispersions that the model takes as known."""

    of_estimates: Floats
    of_one_unit: float  # or 0 if the table does not tell it
    n_pooled: int  # the areas whose sample size is known, and whose dispersion was pooled


def _pooled_constant(
    family: EstimateFamily, reported: Reported, dispersion: Floats, is_used: Bools
) -> float:
    """Estimate the dispersion times the amount of data, which all areas are taken to share."""
    amount = reported.amount_of_data[is_used]
    # Areas' dispersions truly differ, so even a huge sample tells only so much about the others'.
    weights = 1 / (1 / reported.degrees_of_freedom[is_used] + 1 / POOLED_DEGREES_OF_FREEDOM)
    scaled = dispersion[is_used] * amount
    total = weights @ np.minimum(scaled, _cap(scaled))
    constant = total / weights.sum()
    for _ in range(_POOLING_ROUNDS):
        allowance = _skewness_allowance(family, reported.estimate[is_used], constant / amount)
        constant = total / (weights / allowance).sum()
    return float(constant)


def _trend_in_size(dispersion: Floats, size: Floats) -> Floats:
    """Give each area's dispersion as its population predicts it, but for a common factor."""
    is_known = ~np.isnan(dispersion)
    log_dispersion = np.log(dispersion[is_known])
    log_size = np.nan_to_num(np.log(size))
    slope = 0.0
    if np.ptp(log_size[is_known]):  # a larger area has a sample at least as large
        slope = float(np.clip(np.polyfit(log_size[is_known], log_dispersion, 1)[0], -1, 0))
    return np.exp(slope * log_size)


def _for_blanks(dispersion: Floats, size: Floats) -> Floats:
    """Predict the dispersions that neither an error nor a sample size gives."""
    trend = _trend_in_size(dispersion, size)
    return trend * np.nanquantile(dispersion / trend, MISSING_DISPERSION_QUANTILE)


def _raised_for_skew(family: Tweedie, reported: Reported, dispersion: Floats) -> Floats:
    """Raise small dispersions halfway to the typical one, in logs, where no n can pool them.

    A skewed sample that missed the large values has a dispersion that is far too small.
    """
    trend = _trend_in_size(dispersion, reported.size)
    departures = dispersion / trend
    typical = trend * np.minimum(departures, _cap(departures)).mean()
    factor = np.sqrt(typical / dispersion).clip(1, MOST_UNPOOLED_INFLATION)
    return dispersion * factor * _skewness_allowance(family, reported.estimate, typical)


def _unit_dispersion(family: EstimateFamily, reported: Reported, dispersion: Floats) -> float:
    """Give the dispersion of one unit, with any design effect."""
    knows_n = ~np.isnan(reported.n)
    if knows_n.any():
        return float(np.median(dispersion[knows_n] * reported.n[knows_n]))
    if isinstance(family, EffectiveBinomial) and not np.isnan(reported.size).any():
        # A yes or no has a dispersion of 1. Another value between 0 and 1 has less.
        return min(float(ASSUMED_SAMPLING_FRACTION * np.median(dispersion * reported.size)), 1.0)
    return 0.0


def pooled_dispersions(family: EstimateFamily, reported: Reported) -> Pooled:
    """Draw each area's dispersion toward what its sample size implies."""
    from_se = _reported_dispersions(family, reported)
    has_se = ~np.isnan(from_se)
    is_counted = ~np.isnan(reported.amount_of_data)
    pooled = np.full(len(from_se), np.nan)
    if (has_se & is_counted).any():
        constant = _pooled_constant(family, reported, from_se, has_se & is_counted)
        pooled = constant / reported.amount_of_data
    elif not has_se.any():  # only rates come so far, and count as simple random samples
        pooled = 1 / reported.n
    df = np.where(has_se, reported.degrees_of_freedom, 0)
    unbiased = np.nan_to_num(from_se) * _skewness_allowance(family, reported.estimate, pooled)
    drawn_in = (POOLED_DEGREES_OF_FREEDOM * pooled + df * unbiased) / (
        POOLED_DEGREES_OF_FREEDOM + df
    )
    is_pooled = ~np.isnan(drawn_in)
    dispersion = np.where(is_pooled, drawn_in, from_se)
    dispersion = np.where(np.isnan(dispersion), _for_blanks(dispersion, reported.size), dispersion)
    if isinstance(family, Tweedie) and not is_pooled.any():
        dispersion = _raised_for_skew(family, reported, dispersion)
    dispersion = np.maximum(dispersion, LEAST_DISPERSION_SHARE * np.median(dispersion))
    of_one_unit = _unit_dispersion(family, reported, np.where(is_pooled, pooled, dispersion))
    return Pooled(dispersion, of_one_unit, int(is_pooled.sum()))
