"""Whether the survey weights say anything about the response, given the model."""

import numpy as np

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae.data.regression.basis import centring
from pymc_sae.sampling.run import Run
from pymc_sae.structure.model import PartSample

_DRAWS, _VALUES = 100, 200_000


def _unexplained_weights(run: Run, sample: PartSample) -> Floats:
    """Give the weights' logs, less what the area and the covariates explain."""
    units = run.data.units
    assert units.weight is not None
    weight, area = units.weight[sample.rows], units.area[sample.rows]
    both = np.column_stack([centring(units.x[sample.rows])[0], np.log(weight)])
    count = len(run.data.areas.n)
    both -= (sum_by(area, both, count) / np.bincount(area, minlength=count).clip(1)[:, None])[area]
    return both[:, -1] - both[:, :-1] @ np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=1e-9)[0]


def _score(run: Run, sample: PartSample) -> float | None:
    weights = _unexplained_weights(run, sample)
    if weights.std() < 1e-6:
        return None
    part, cluster, scores = sample.part, run.data.units.cluster, []
    draws = run.draws.take(run.draws.spaced(min(_DRAWS, max(_VALUES // len(weights), 4))))
    for one in draws.each():
        # A weight is often its whole cluster's, so the cluster's effect counts as error.
        units = sample.units(one, part.clusters)
        errors = (units.y - part.law.expected(units.fitted))[0]
        reach = np.quantile(np.abs(errors), 0.99)  # one wild value must not hide the rest
        terms = weights * np.clip(errors - errors.mean(), -reach, reach)
        if cluster is not None:
            terms = np.bincount(cluster[sample.rows], terms)
        scores.append(terms.sum() / np.sqrt(terms @ terms + 1e-300))
    return float(np.mean(scores))


def weights_score(run: Run) -> float | None:
    """Give a standard normal score: positive if units of larger weight have larger responses.

    It is None when the weights do not vary given the area and the covariates.
    """
    if run.data.units.weight is None:
        return None
    known = [score for sample in run.samples if (score := _score(run, sample)) is not None]
    return sum(known) / np.sqrt(len(known)) if known else None
