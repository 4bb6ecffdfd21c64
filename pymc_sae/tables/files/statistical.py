"""Stata, SPSS and SAS files."""

from pathlib import Path

import numpy as np
import pandas as pd

from pymc_sae.errors import DataError

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def read_statistical(path: Path, encoding: str | None, title: str) -> pd.DataFrame:
    """Read the file, with value labels in place of their codes. Rows are numbered from 1."""
    try:
        import pyreadstat
    except ImportError:
        raise DataError(
            f"Reading {title} needs the 'stats' extra of pymc-sae: pip install pyreadstat."
        ) from None

    read = getattr(pyreadstat, READERS[path.suffix.lower()])
    frame, about = read(str(path), encoding=encoding)
    for name in frame.columns:
        if about.readstat_variable_types.get(name) == "float":
            # Stata's default type is single precision: recover the digits that were typed.
            frame[name] = frame[name].to_numpy(np.float32).astype(str).astype(float)
        labels = about.variable_value_labels.get(name, {})
        if frame[name].isin(list(labels)).any():
            # A code such as 999 = "refused" among real numbers becomes text, and so an error.
            shown = frame[name].astype(object).map(lambda code, to=labels: to.get(code, code))
            complete = frame[name].dropna().isin(list(labels)).all()
            frame[name] = shown.astype("category") if complete else shown
    return frame.set_axis(range(1, len(frame) + 1))
