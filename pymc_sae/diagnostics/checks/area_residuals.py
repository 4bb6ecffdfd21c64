"""How far each direct estimate lies from what the other areas predict for it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.verdict import EFFECT_SIZE_DRAWS
from pymc_sae.sampling.run import Run
from pymc_sae.structure.area_level.approximation import MOST_LEVERAGE, Predictions
from pymc_sae.structure.area_level.outlying import (
    departures,
    dispersion_from_se,
    outlying_probability,
)
from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.families.of_estimates import EstimateFamily

_MOST_VALUES = 2_000_000  # draws times estimates. A leverage near 1 needs many draws


@dataclass(frozen=True, eq=False)
class AreaResiduals:
    """One value for each estimate that the model uses. Means are on the model's scale."""

    predictions: Predictions
    dispersion: Floats
    added_variance: Floats  # above 0 for an area that the model treats as outlying
    score: Floats  # about standard normal, for an area like the others
    cautious_score: Floats  # by the reported error, where that is larger than the model's
    error_ratio: Floats  # the sampling error's SD over the prediction's


def _predictions(run: Run) -> tuple[Predictions, Floats]:
    """Leave each area out, to a normal approximation. Also give each estimate's information.

    The normal has the slope and the curvature of the estimate's log predictive density. Those are
    moments over the draws, each with its own variance, which other effects may leave very unsure.
    """
    (sample,) = run.samples
    areas = sample.part.areas
    draws = run.thinned(max(EFFECT_SIZE_DRAWS, _MOST_VALUES // len(sample.y))).draws
    typical = sample.fitted_rows(draws.mean_of)
    scores = run.family.scores(typical, {})
    information = scores.information[0]
    working_response = typical.fitted[0] + scores.of_mean[0] / information

    added_variance = areas.prior.variance_beyond_shared(run.data.observations.area)
    effect_variance = draws.flat(areas.variance)[:, None] + added_variance
    precision = 1 / (effect_variance + 1 / information)
    slopes = precision * (working_response - sample.fitted_rows(draws.flat, without=areas).fitted)
    # What the variances explain of the slopes is the density's long tail, and no leverage.
    sds = np.sqrt([draws.flat(name) for name in sample.part.variances]).T
    basis, _ = np.linalg.qr(np.column_stack([np.ones(len(sds)), sds, np.log(sds)]))
    slope_variance = (slopes - basis @ (basis.T @ slopes)).var(axis=0)
    leverage = np.minimum(slope_variance / precision.mean(axis=0), MOST_LEVERAGE)
    total_variance = 1 / (precision.mean(axis=0) * (1 - leverage))
    mean = working_response - total_variance * slopes.mean(axis=0)
    return Predictions(mean, total_variance - 1 / information - added_variance), information


def _area_residuals(run: Run) -> AreaResiduals:
    (sample,) = run.samples
    data = run.data
    family = run.family
    assert isinstance(family, EstimateFamily) and data.area_table is not None
    area = data.observations.area
    predictions, information = _predictions(run)
    dispersion = np.exp(2 * sample.spread.offset)
    score = departures(family, sample.y, dispersion, predictions).score
    cautious_score = score
    if run.spec.automatic:
        clusters = data.area_table.first_stage_units[area]
        predicted = family.expected(predictions.mean)
        from_se = dispersion_from_se(family, sample.y, data.published.se[area], clusters, predicted)
        cautious = np.maximum(dispersion, from_se)
        cautious_score = departures(family, sample.y, cautious, predictions).score
    return AreaResiduals(
        predictions,
        dispersion,
        np.zeros(len(area)) + sample.part.areas.prior.variance_beyond_shared(area),
        score,
        cautious_score,
        error_ratio=(information * predictions.variance) ** -0.5,
    )


def area_residuals(run: Run) -> AreaResiduals:
    """Measure every estimate, once."""
    if "area residuals" not in run.memo:
        run.memo["area residuals"] = _area_residuals(run)
    residuals: AreaResiduals = run.memo["area residuals"]
    return residuals


def sampling_residuals(run: Run) -> tuple[Floats, Floats]:
    """Give the distances from the predictions in sampling errors, and their rough kurtosis."""
    residuals = area_residuals(run)
    y = run.samples[0].y
    rows = FittedRows(
        y, residuals.predictions.mean, 0.5 * np.log(residuals.dispersion), np.zeros(1)
    )
    mean = run.family.expected(rows.fitted)
    sd = run.family.ordinary_sd(rows, {})
    if run.family.has_errors:
        return (y - mean) / sd, np.zeros(len(y))
    room = np.minimum(mean, run.data.bounds[1] - mean)  # to the nearer end of the range
    return (y - mean) / sd, (sd / room) ** 2


def outlying_area_table(run: Run) -> pd.DataFrame:
    """Make the table that `Fit.outliers` returns for an area-level model."""
    rows = run.data.observations
    residuals = area_residuals(run)
    expected = run.data.response.inverse(run.family.expected(residuals.predictions.mean))
    columns = {
        "value": rows.raw,
        "se": run.data.published.se[rows.area],
        "expected": expected,
        "residual": rows.raw - expected,
        "standardised": residuals.score,
        "p_wide": outlying_probability(residuals.cautious_score, len(rows.raw)),
    }
    return pd.DataFrame(columns, rows.index.copy())
