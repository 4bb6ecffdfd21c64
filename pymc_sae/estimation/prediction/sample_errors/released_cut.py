"""The cut of fits saved before format 3, which keep their published numbers where it was harmless.

It took every error beyond the cut for a mistake. Where that discarded data, today's rule serves.
"""

import numpy as np

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.regression.robust import robust_range
from pymc_sae.data.response.mistakes import rare_count
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.sampling.run import Run

_HARMLESS = 0.5  # standard errors of the sample's mean, as for any fault in the verdict


def released_errors(run: Run, cut: float, mistakes: Ints) -> SampleErrors | None:
    """Give the errors as they were cut then, unless that took more than the ``mistakes`` do now."""
    if run.structure.amount is None:
        return None
    sample, raw = run.samples[0], run.data.units.raw
    with single_threaded_blas:
        units = sample.units(run.draws.mean_of)
    errors = units.errors[0]
    bounds = robust_range(errors, cut)
    bounded = np.clip(errors, *bounds)
    was_cut = bounded != errors

    was_data = was_cut & ~np.isin(sample.rows, mistakes)
    left = run.data.response.inverse((units.fitted + np.exp(units.log_sd) * bounded)[0])
    shift = (raw[sample.rows] - left)[was_data].sum() / len(raw)
    standard_error = np.delete(raw, mistakes).std() / np.sqrt(len(raw))
    if was_data.sum() > rare_count(len(raw)) or abs(shift) > _HARMLESS * standard_error:
        return None
    return SampleErrors(run, np.sort(sample.rows[was_cut]), bounds)
