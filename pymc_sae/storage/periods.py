"""What a saved fit holds of its periods."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae.data.periods.panel import Jump, Periods
from pymc_sae.storage.indexes import index_from, index_record


def describe_periods(periods: Periods, groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    """Add each area's place and period to a file's groups, and give the rest as a record."""
    groups["pymc_sae"]["period_position"] = "area", periods.of_area
    groups["pymc_sae"]["place_position"] = "area", periods.place_of_area
    labels = periods.labels
    return {
        "labels": index_record(labels),
        "frequency": labels.freqstr if isinstance(labels, pd.PeriodIndex) else None,
        "times": periods.times.tolist(),
        "is_surveyed": periods.is_surveyed.tolist(),
        "places": index_record(periods.places),
        "jumps": periods.jumps,
    }


def periods_from(record: dict[str, Any], groups: dict[str, xr.Dataset]) -> Periods:
    """Rebuild the periods."""
    labels = index_from(record["labels"])
    if record["frequency"]:
        labels = pd.PeriodIndex(labels, freq=record["frequency"], name=labels.name)
    places = index_from(record["places"])
    of_area = groups["pymc_sae"]["period_position"].to_numpy()
    place_of_area = groups["pymc_sae"]["place_position"].to_numpy()
    for positions, index in ((of_area, labels), (place_of_area, places)):
        if not np.array_equal(np.unique(positions), np.arange(len(index))):
            raise ValueError("its periods do not match its areas")
    return Periods(
        labels,
        np.array(record["times"], float),
        np.array(record["is_surveyed"], bool),
        of_area,
        places,
        place_of_area,
        tuple(Jump(*jump) for jump in record["jumps"]),
    )
