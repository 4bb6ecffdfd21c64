"""What every output file starts from: a table that its fit vouches for."""

from typing import Any

import pandas as pd

from pymc_sae.estimation.results.recognition import recognised
from pymc_sae.estimation.results.record import record_of
from pymc_sae.fitting import Fit


def table_to_publish(fit: Fit, estimates: Any, microdata: bool) -> pd.DataFrame:
    """Return the table with its verdict and notes, which name no unit unless ``microdata``."""
    table = fit.estimates() if estimates is None else recognised(fit, estimates)
    if microdata:
        return table
    return record_of(table).without_microdata().attach(table)
