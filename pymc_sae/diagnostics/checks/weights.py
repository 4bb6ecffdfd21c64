"""Whether the survey weights say anything about the response, given the model."""

import numpy as np

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae.constants.verdict import (
    NEGLIGIBLE_RESIDUAL_SD,
    WEIGHTS_ERROR_CLIP_QUANTILE,
    WEIGHTS_RANK_TOLERANCE,
)
from pymc_sae.data.regression.basis import centring
from pymc_sae.diagnostics.checks.outliers import check_draw_count
from pymc_sae.sampling.run import Run
from pymc_sae.structure.model import PartSample


def _unexplained_weights(run: Run, sample: PartSample) -> Floats:
    """Give the weights' logs, less what the area and the covariates explain."""
    units = run.data.units
    assert units.weight is not None
    area = units.area[sample.rows]
    n_areas = len(run.data.areas.n)
    covariates = centring(units.x[sample.rows])[0]
    columns = np.column_stack([covariates, np.log(units.weight[sample.rows])])
    counts = np.bincount(area, minlength=n_areas).clip(1)
    area_means = sum_by(area, columns, n_areas) / counts[:, None]
    columns -= area_means[area]
    x = columns[:, :-1]
    log_weights = columns[:, -1]
    coefficients = np.linalg.lstsq(x, log_weights, rcond=WEIGHTS_RANK_TOLERANCE)[0]
    return log_weights - x @ coefficients


def _part_score(run: Run, sample: PartSample) -> float | None:
    """Give the normal score of one part's errors against the unexplained weights, if they vary."""
    weights = _unexplained_weights(run, sample)
    if weights.std() < NEGLIGIBLE_RESIDUAL_SD:
        return None
    part = sample.part
    cluster = run.data.units.cluster
    draws = run.draws.take(run.draws.spaced(check_draw_count(len(weights))))
    scores = []
    for draw in draws.each():
        # A weight is often its whole cluster's, so the cluster's effect counts as error.
        units = sample.fitted_rows(draw, without=part.clusters)
        errors = (units.y - part.family.expected(units.fitted))[0]
        cap = np.quantile(np.abs(errors), WEIGHTS_ERROR_CLIP_QUANTILE)
        terms = weights * np.clip(errors - errors.mean(), -cap, cap)
        if cluster is not None:
            terms = np.bincount(cluster[sample.rows], terms)
        scores.append(terms.sum() / np.sqrt(terms @ terms + 1e-300))
    return float(np.mean(scores))


def weights_score(run: Run) -> float | None:
    """Give a standard normal score: positive if units of larger weight have larger responses.

    It is None when the weights do not vary given the area and the covariates.
    """
    by_part = [_part_score(run, sample) for sample in run.samples]
    scores = [score for score in by_part if score is not None]
    return sum(scores) / np.sqrt(len(scores)) if scores else None
