"""Which targets have a posterior mean and SD. docs/models.md gives the reasons."""

import numpy as np

from pymc_sae._runtime.arrays import Bools
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.sampling.run import Run


def require_log_response(data: Survey) -> None:
    """Refuse a geometric mean where exp(theta) is not one."""
    if data.response.kind != "log":
        raise DataError(
            'The target "geometric_mean" is exp(theta), so it needs a log response, as in '
            '"log(y) ~ x". For this formula use "theta" or "mean".'
        )


def areas_lacking_moments(run: Run, *, original_scale: bool, bounded_errors: bool = False) -> Bools:
    """Flag the areas in which a target that grows with y has no posterior variance."""
    response, unsampled = run.data.response, run.data.areas.n == 0
    if original_scale and (run.structure.amount is None or np.isfinite(run.structure.limits[1])):
        return np.zeros_like(unsampled)
    # The target grows like the SDs to this power.
    growth = 1.0
    if original_scale:
        growth = 1 / response.power if response.power > 0 else np.inf
    between, within = run.variance_moment_limits()
    long_tail = (run.law.is_mixture and not bounded_errors) or bool(list(run.structure.main.spread))
    if growth >= within or (long_tail and growth > 1):
        return np.ones_like(unsampled)
    return unsampled & (growth >= between)
