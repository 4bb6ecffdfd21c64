"""What every output file starts from: a table that its fit vouches for."""

from typing import Any

import pandas as pd

from pymc_sae.estimation.results.publication import matching_direct
from pymc_sae.estimation.results.recognition import recognised
from pymc_sae.estimation.results.record import record_of, stored_record
from pymc_sae.fitting import Fit
from pymc_sae.sampling.run import Run


def table_to_publish(fit: Fit, estimates: Any, microdata: bool) -> pd.DataFrame:
    """Return the table with its verdict and notes, which name no unit unless ``microdata``."""
    table = fit.estimates() if estimates is None else recognised(fit, estimates)
    if microdata:
        return table
    return record_of(table).without_microdata().attach(table)


def has_direct_estimates(run: Run, definition: str) -> bool:
    """Tell whether the survey alone estimates a target.

    Its theta is the mean response, which log odds, a log mean and the mean above 0 are not.
    """
    if definition == "theta" and run.data.is_area_level and run.data.response.kind != "identity":
        return False
    return definition != "theta" or (run.family.has_errors and run.structure.hurdle is None)


def direct_beside(run: Run, name: str, table: pd.DataFrame) -> pd.DataFrame | None:
    """Return the direct estimates to show beside one target's table, if there are any."""
    if not has_direct_estimates(run, stored_record(table).definitions.get(name, "")):
        return None
    return matching_direct(run.data, name, table)


def check_title(run: Run, check: str) -> str:
    """Name a check for a reader. A model of counts takes no value for an outlier."""
    is_of_large_counts = check == "outliers" and run.family.is_count
    return "large counts" if is_of_large_counts else check.replace("_", " ")
