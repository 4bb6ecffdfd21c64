"""From ``replicate_weights`` and ``replicate_scale`` to the sample's columns and their scales."""

from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.data.sample.replicate_weights import ReplicateWeights
from pymc_sae.errors import DataError
from pymc_sae.tables.columns import NumberColumn
from pymc_sae.tables.labels import loose_name
from pymc_sae.tables.source import Source

# Each method's scale, from the number of replicates. They are those of R's `svrepdesign` with the
# types JK1, BRR, bootstrap and successive-difference.
_SCALE_OF: dict[str, Callable[[int], float]] = {
    "jackknife": lambda count: (count - 1) / count,
    "brr": lambda count: 1 / count,
    "bootstrap": lambda count: 1 / (count - 1),
    "sdr": lambda count: 4 / count,
}
_SCALE_CHOICES = (
    f"{listing(_SCALE_OF)}, or the positive number that multiplies the sum of squares in the "
    "survey's formula for a variance"
)
_WILDCARDS = "*?["
_SEQUENCES = (list, tuple, pd.Index, pd.Series, np.ndarray)


@dataclass(frozen=True, eq=False)
class ReplicateColumns:
    """The sample's columns of replicate weights, as it spells them."""

    names: list[str]
    scales: Floats
    method: str | None  # the name that stood for the scale

    def read(self, source: Source, n_rows: int) -> ReplicateWeights:
        """Read them a chunk at a time, since as text they would take several times the memory."""
        readers = NumberColumn.alike(source, self.names)
        matrix = np.full((len(readers), n_rows), np.nan)
        start = 0
        for frame in source.frames(self.names):
            stop = start + len(frame)
            for weights, reader in zip(matrix, readers, strict=True):
                weights[start:stop] = reader.read(frame)
            start = stop
        return ReplicateWeights.of(matrix, self.scales)

    def record(self) -> dict[str, Any]:
        """Return what a saved fit keeps, even without microdata."""
        return {"columns": self.names, "scales": self.scales.tolist(), "method": self.method}


def describe_replicates(design: dict[str, Any]) -> str:
    """Say what replicate weights a survey's design has, or nothing if it has none."""
    record = design.get("replicates")
    if record is None:
        return ""
    least = min(record["scales"])
    most = max(record["scales"])
    scale = f"scale {most:.4g}" if least == most else f"scales from {least:.4g} to {most:.4g}"
    method = f"{record['method']}, " if record["method"] else ""
    return f"{len(record['columns']):,} replicate weights ({method}{scale})"


def _matching_columns(source: Source, pattern: str, weight_column: str) -> list[str]:
    """List the columns that fit a pattern, in the table's order and without the survey weight."""
    matches = [name for name in source.names if fnmatchcase(loose_name(name), loose_name(pattern))]
    matches = [source.find(name) for name in matches if name != weight_column]
    if not matches:
        raise DataError(
            f"No replicate weight of {source.title} fits the pattern {quoted(pattern)}, in which * "
            f"stands for any text and ? for one character. Its columns are "
            f"{listing(source.names, 20)}."
        )
    return matches


def _column_names(source: Source, given: Any, weight_column: str) -> list[str]:
    """Find the columns that some names and patterns stand for."""
    entries = list(given) if isinstance(given, _SEQUENCES) else [given]
    if not entries or not all(isinstance(entry, str) for entry in entries):
        raise DataError(
            "replicate_weights= takes a list of the sample's column names, or a pattern such as "
            f"'PWGTP*', not {quoted(given)}."
        )
    names = []
    for entry in entries:
        if any(mark in entry for mark in _WILDCARDS) and not source.has(entry):
            names += _matching_columns(source, entry, weight_column)
        else:
            names.append(source.find(entry))
    if weight_column in names:
        raise DataError(
            f"replicate_weights= names the survey weight {quoted(weight_column)}, which is not a "
            "replicate. Leave it out. A pattern such as 'PWGTP*' does that by itself."
        )
    repeated = [name for name in dict.fromkeys(names) if names.count(name) > 1]
    if repeated:
        raise DataError(f"replicate_weights= names {listing(repeated)} twice. Name each once.")
    if len(names) < 2:
        raise DataError(
            f"replicate_weights= gives the one column {quoted(names[0])}, and a variance needs "
            "every replicate. List them all, or give a pattern such as 'PWGTP*'."
        )
    return names


def _is_scale(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def _scales(given: Any, count: int) -> Floats:
    """Return each replicate's scale, from a method's name, one number or a number for each."""
    if isinstance(given, str) and given.lower() in _SCALE_OF:
        return np.full(count, _SCALE_OF[given.lower()](count))
    if _is_scale(given):
        return np.full(count, float(given))
    if isinstance(given, _SEQUENCES) and np.iterable(given) and all(map(_is_scale, given)):
        scales = np.array(given, dtype=float)
        if len(scales) != count:
            raise DataError(
                f"replicate_scale= has {len(scales):,} numbers for {count:,} replicate weights. "
                "Give one for each, or a single number for all."
            )
        return scales
    hint = suggestion(given.lower(), _SCALE_OF) if isinstance(given, str) else ""
    raise DataError(
        f"replicate_scale= must be one of {_SCALE_CHOICES}, not {quoted(given)}.{hint} For Fay's "
        "method with R replicates, that number is 1 / (R * (1 - rho)**2)."
    )


def replicate_columns(
    source: Source, weights: str | None, names: Any, scale: Any
) -> ReplicateColumns | None:
    """Check the two arguments of `prepare`, and return None if it got neither."""
    if names is None and scale is None:
        return None
    if names is None:
        raise DataError("replicate_scale= goes with replicate_weights=. Name their columns too.")
    if weights is None:
        raise DataError(
            "replicate_weights= needs the full sample's weight too. Name its column with weights=."
        )
    if scale is None:
        raise DataError(
            "replicate_weights= needs replicate_scale= too, as the survey's documentation gives "
            f"it: {_SCALE_CHOICES}."
        )
    columns = _column_names(source, names, source.find(weights))
    scales = _scales(scale, len(columns))
    return ReplicateColumns(columns, scales, scale.lower() if isinstance(scale, str) else None)
