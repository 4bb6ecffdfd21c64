"""The cut of fits saved before format 3, which keep their published numbers where it was harmless.

It took every error beyond the cut for a mistake. Where that discarded data, today's rule serves.
"""

import numpy as np

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.constants.prediction import HARMLESS_CUT_STANDARD_ERRORS
from pymc_sae.data.regression.robust import robust_range
from pymc_sae.data.response.mistakes import rare_count
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.sampling.run import Run


def released_errors(run: Run, cut: float, mistakes: Ints) -> SampleErrors | None:
    """Return the errors as they were cut then, or None if that lost more than the ``mistakes``."""
    if not run.family.has_errors:
        return None
    sample = run.samples[0]
    with single_threaded_blas:
        units = sample.fitted_rows(run.draws.mean_of)
    errors = units.errors[0]
    bounds = robust_range(errors, cut)
    clipped_errors = np.clip(errors, *bounds)
    was_cut = clipped_errors != errors

    raw = run.data.units.raw
    was_wrongly_cut = was_cut & ~np.isin(sample.rows, mistakes)
    clipped_y = units.fitted + np.exp(units.log_sd) * clipped_errors
    clipped_raw = run.data.response.inverse(clipped_y[0])
    shift_of_mean = (raw[sample.rows] - clipped_raw)[was_wrongly_cut].sum() / len(raw)
    standard_error = np.delete(raw, mistakes).std() / np.sqrt(len(raw))
    if was_wrongly_cut.sum() > rare_count(len(raw)):
        return None
    if abs(shift_of_mean) > HARMLESS_CUT_STANDARD_ERRORS * standard_error:
        return None
    return SampleErrors(run, np.sort(sample.rows[was_cut]), bounds)
