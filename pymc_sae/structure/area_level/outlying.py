"""Estimates that lie far from what the other areas predict.

The cause is either in the sample or in the area. One huge unit raises an estimate and its standard
error together, and such an estimate should count for less. An estimate that is far away by its own
standard error too shows an area that is different, and that area should be shrunk less.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.area_models import (
    FREE_EFFECT_SD,
    GIANT_DISPERSION_RATIO,
    MOST_SUSPECT_SHARE,
    OUTLYING_SD_RATIO,
    OUTLYING_SHARE,
    SUSPECT_ROBUST_SDS,
)
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.structure.area_level.approximation import (
    AreaRegression,
    Predictions,
    approximate_fit,
)
from pymc_sae.structure.area_level.dispersions import Reported
from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.families.of_estimates import EstimateFamily

_BISECTIONS = 40
_GIANT_ROUNDS = 2  # the first fit is still moved by the giants


class Departures(NamedTuple):
    """How far estimates are from their predictions."""

    effect: Floats  # the likeliest area effect
    score: Floats  # about standard normal, if the area is like the others


def departures(
    family: EstimateFamily, y: Floats, dispersion: Floats, predictions: Predictions
) -> Departures:
    """Share each distance between the area effect and the sampling error, and measure both.

    The score is the signed root of the least penalised deviance.
    """
    rows = FittedRows(y, predictions.mean, 0.5 * np.log(dispersion), np.zeros(1))
    distance = family.on_link_scale(y) - predictions.mean
    share = np.full(len(y), 0.5)  # of the distance, that the effect takes
    for step in 0.5 ** np.arange(2, _BISECTIONS):
        effect = share * distance
        score = family.scores(rows._replace(fitted=predictions.mean + effect), {}).of_mean
        is_short = (score - effect / predictions.variance) * distance > 0
        share += np.where(is_short, step, -step)
    effect = share * distance
    deviance = family.deviance(y, predictions.mean + effect) / dispersion
    size = np.sqrt(deviance + effect**2 / predictions.variance)
    # At the end of its range an estimate has a chance, of which half counts as its tail.
    at_an_end = -special.ndtri_exp(-(size**2) / 2 - np.log(2))
    size = np.where(family.variance_function(y) == 0, at_an_end, size)
    return Departures(effect, np.sign(distance) * size)


def dispersion_from_se(
    family: EstimateFamily, estimate: Floats, se: Floats, clusters: Floats, predicted: Floats
) -> Floats:
    """Give each reported variance over the variance function at the estimate without a giant.

    One unit moves an estimate by about a standard error at most. If the sample is one cluster, the
    whole distance from the prediction may be that cluster's. A blank error with no count of the
    sample is most often from one cluster too.
    """
    distance = estimate - predicted
    is_one_cluster = (clusters == 1) | (np.isnan(clusters) & np.isnan(se))
    se = np.where(is_one_cluster, np.abs(distance), np.nan_to_num(se))
    without_giant = estimate - np.clip(distance, -se, se)
    at_value = family.variance_function(without_giant)
    return np.divide(se**2, at_value, out=np.zeros(len(se)), where=at_value > 0)


def _from_reported(regression: AreaRegression, reported: Reported, mean: Floats) -> Floats:
    predicted = regression.family.expected(mean)
    return dispersion_from_se(
        regression.family, reported.estimate, reported.se, reported.clusters, predicted
    )


def allowing_for_giants(regression: AreaRegression, reported: Reported) -> Floats:
    """Raise the dispersion of each estimate whose standard error is far beyond the pooled one."""
    pooled = regression.dispersion
    dispersion = pooled
    for _ in range(_GIANT_ROUNDS):
        fit = approximate_fit(replace(regression, dispersion=dispersion))
        from_se = _from_reported(regression, reported, fit.predictions.mean)
        dispersion = np.maximum(pooled, from_se / GIANT_DISPERSION_RATIO)
        if (dispersion == pooled).all():
            break
    return dispersion


def outlying_probability(score: Floats, n_estimates: int) -> Floats:
    """Give the chance that an area is from the wider of two normal components.

    The scores are t values, since the areas' variance is estimated.
    """
    df = max(n_estimates - 2, 1)
    if_ordinary = -(df + 1) / 2 * np.log1p(score**2 / df)
    if_outlying = -(df + 1) / 2 * np.log1p((score / OUTLYING_SD_RATIO) ** 2 / df)
    log_odds = special.logit(OUTLYING_SHARE) + if_outlying - np.log(OUTLYING_SD_RATIO) - if_ordinary
    return special.expit(log_odds)


def _cautious_scores(
    regression: AreaRegression, reported: Reported, predictions: Predictions
) -> Floats:
    """Judge each estimate by the larger of its pooled and its reported error."""
    from_se = _from_reported(regression, reported, predictions.mean)
    dispersion = np.maximum(regression.dispersion, from_se)
    return departures(regression.family, regression.y, dispersion, predictions).score


def _freeing_variances(regression: AreaRegression, predictions: Predictions) -> Floats:
    """Give the variances under which each area's whole departure would be an ordinary effect."""
    wide = np.full(len(regression.y), (FREE_EFFECT_SD * regression.unit) ** 2)
    free = predictions._replace(variance=wide)
    return departures(regression.family, regression.y, regression.dispersion, free).effect ** 2


def added_variances(regression: AreaRegression, reported: Reported) -> Floats:
    """Give what each area's effect needs beyond the shared variance, which for most is 0."""
    n_estimates = len(regression.y)
    predictions = approximate_fit(regression).predictions
    scores = _cautious_scores(regression, reported, predictions)
    # An outlying area widens the variance that it is judged by, and so narrows the others' scores.
    narrowing = min(robust_sd(scores), 1.0) or 1.0
    sizes = np.abs(scores - np.median(scores)) / narrowing
    most_suspects = max(int(MOST_SUSPECT_SHARE * n_estimates), 1)
    is_suspect = (sizes > SUSPECT_ROBUST_SDS) & (sizes >= np.sort(sizes)[-most_suspects])
    if not is_suspect.any():
        return np.zeros(n_estimates)
    freed = np.where(is_suspect, _freeing_variances(regression, predictions), 0)
    predictions = approximate_fit(replace(regression, added_variance=freed)).predictions
    scores = _cautious_scores(regression, reported, predictions)
    is_outlying = outlying_probability(scores, n_estimates - is_suspect.sum() + 1) > 0.5
    return np.where(is_outlying, _freeing_variances(regression, predictions), 0)
