"""First-stage units that ``missing="drop"`` emptied. They still count as drawn."""

from collections import Counter

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints
from pymc_sae.data.sample.reading import Sample
from pymc_sae.tables.compound import first_rows
from pymc_sae.tables.labels import factorize, label_text, loose_label

Key = tuple[str | None, ...]


def _keys(frame: pd.DataFrame, names: list[str]) -> list[Key]:
    """Give each row's labels in some columns, with None for a missing one."""
    columns = []
    for name in names:
        codes, labels = factorize(frame[name])
        texts = [*(loose_label(label_text(label)) for label in labels), None]
        columns.append([texts[code] for code in codes])
    return list(zip(*columns, strict=True)) if names else [()] * len(frame)


def first_stage_sizes(
    rows: Sample, strata: list[str], cluster: list[str], stratum: Ints, psu: Ints
) -> Ints | None:
    """Give each unit the number of first-stage units drawn in its stratum, or None if none is lost.

    ``cluster`` lists the columns that name one within a stratum. With none, each row is one.
    """
    if rows.dropped.empty:
        return None
    names = list(map(rows.source.find, [*strata, *cluster]))
    kept = _keys(rows.frame, names)
    lost = [key for key in _keys(rows.dropped, names) if None not in key]
    if cluster:
        lost = list(set(lost) - set(kept))
    lost_in_stratum = Counter(key[: len(strata)] for key in lost)
    missing = np.array([lost_in_stratum[key[: len(strata)]] for key in kept])
    if not missing.any():
        return None
    remaining = np.bincount(stratum[first_rows(psu)])
    return remaining[stratum] + missing
