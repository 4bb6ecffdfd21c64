"""What a user may give to say which areas are neighbours."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from pymc_sae._runtime.present.text import counted
from pymc_sae.errors import DataError
from pymc_sae.tables.reading import TableFile, open_table
from pymc_sae.tables.shapes.outlines import Outlines
from pymc_sae.tables.shapes.shape_files import read_layers

NeighbourSource: TypeAlias = Outlines | pd.DataFrame  # the second has a row for each pair

_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".dta", ".sav", ".sas7bdat"}


class ShapesArguments(NamedTuple):
    """The arguments of `read_source`, for a caller that gives two of them other names."""

    shapes: Any
    on: str | None
    layer: str | None
    prefix: str = ""


def _is_file_of_pairs(path: Path) -> bool:
    if path.suffix == ".parquet" and path.is_file():
        return b"geo" not in (pq.read_schema(path).metadata or {})
    return bool(_TABLE_SUFFIXES & {suffix.lower() for suffix in path.suffixes[-2:]})


def _are_outlines(shapes: Any) -> bool:
    if isinstance(shapes, str | os.PathLike):
        return not _is_file_of_pairs(Path(shapes).expanduser())
    if isinstance(shapes, Mapping):
        return "features" in shapes
    return hasattr(shapes, "total_bounds")


def _pairs_table(pairs: Any) -> pd.DataFrame:
    """Make a table of pairs. An area that is said to have no neighbour is paired with a blank."""
    if isinstance(getattr(pairs, "neighbors", None), Mapping):  # as libpysal's graphs have
        pairs = pairs.neighbors
    if isinstance(pairs, Mapping):
        if not all(pd.api.types.is_list_like(others) for others in pairs.values()):
            raise DataError("A dict of neighbours needs a list of them for each area.")
        pairs = [
            (area, other) for area, others in pairs.items() for other in list(others) or [None]
        ]
    if isinstance(pairs, list | tuple | np.ndarray):
        if not all(pd.api.types.is_list_like(pair) and len(pair) == 2 for pair in pairs):
            raise DataError("A list of neighbours needs two areas in each of its items.")
        return pd.DataFrame(list(map(tuple, pairs)), columns=["area", "neighbour"], dtype=object)
    is_table = isinstance(pairs, pd.DataFrame | TableFile | str | os.PathLike)
    if not (is_table or hasattr(pairs, "__arrow_c_stream__")):
        raise DataError(
            "Neighbours takes outlines, a file of them, or a table with a row for each pair of "
            f"neighbours, not a {type(pairs).__name__}."
        )
    source = open_table(pairs, "neighbours")
    return source.read(source.unique_names()).copy()


def read_source(
    shapes: Any, on: str | None, layer: str | None, prefix: str = ""
) -> NeighbourSource:
    """Read outlines or pairs. ``prefix`` is that of the two arguments' names, in messages."""
    if _are_outlines(shapes):
        return Outlines(read_layers(shapes), on, layer, prefix)
    if on is not None or layer is not None:
        raise DataError(f"{prefix}on= and {prefix}layer= go with outlines, and not with pairs.")
    return _pairs_table(shapes)


def describe_source(source: NeighbourSource) -> str:
    """Say in a few words what was given."""
    if isinstance(source, Outlines):
        return counted(sum(map(len, source.layers.values())), "outline")
    return counted(len(source), "pair")
