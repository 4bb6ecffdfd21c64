"""First-stage units that ``missing="drop"`` emptied. They still count as drawn."""

from collections import Counter

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints
from pymc_sae.data.sample.reading import Sample
from pymc_sae.tables.compound import first_rows
from pymc_sae.tables.labels import factorize, label_text, loose_label

RowLabels = tuple[str | None, ...]


def _row_labels(frame: pd.DataFrame, names: list[str]) -> list[RowLabels]:
    """Return each row's labels in some columns, with None for a missing one."""
    if not names:
        return [() for _ in range(len(frame))]
    columns = []
    for name in names:
        codes, labels = factorize(frame[name])
        texts = [loose_label(label_text(label)) for label in labels]
        columns.append([texts[code] if code >= 0 else None for code in codes])
    return list(zip(*columns, strict=True))


def first_stage_sizes(
    sample: Sample, strata: list[str], cluster: list[str], stratum: Ints, psu: Ints
) -> Ints | None:
    """Count the first-stage units drawn in each unit's stratum, or return None if none is lost.

    ``cluster`` lists the columns that name one within a stratum. With none, each row is one.
    """
    if sample.dropped.empty:
        return None
    names = list(map(sample.source.find, [*strata, *cluster]))
    kept = _row_labels(sample.frame, names)
    lost = [labels for labels in _row_labels(sample.dropped, names) if None not in labels]
    if cluster:
        lost = list(set(lost) - set(kept))
    lost_by_stratum = Counter(labels[: len(strata)] for labels in lost)
    n_lost = np.array([lost_by_stratum[labels[: len(strata)]] for labels in kept])
    if not n_lost.any():
        return None
    n_remaining = np.bincount(stratum[first_rows(psu)])
    return n_remaining[stratum] + n_lost
