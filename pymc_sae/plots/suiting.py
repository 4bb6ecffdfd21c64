"""Refusing a plot that does not suit a model, and naming one that does."""

from pymc_sae.errors import DataError
from pymc_sae.sampling.run import Run


def unsuited(run: Run, plot: str, need: str) -> DataError:
    """Make the error for a plot that needs what this model lacks."""
    if run.data.is_area_level:
        return DataError(
            f"plots.{plot} needs sampled units, and these data are direct estimates by area. Use "
            "plots.qq."
        )
    if run.family.has_errors:
        suited = "qq"
    elif run.family.is_count:
        suited = "count_frequencies"
    else:
        suited = "calibration"
    model = run.family.words
    if run.family.is_binary:
        model += ", read as only 0 and 1"
    return DataError(f"plots.{plot} needs {need}, and this fit has {model}. Use plots.{suited}.")
