"""Labels and indexes as values that JSON holds."""

from typing import Any

import pandas as pd

from pymc_sae.tables.labels import label_text


def plain_label(value: Any) -> Any:
    """Return a label as a type that JSON holds."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    return label_text(value)


def index_record(index: pd.Index) -> list[dict[str, Any]]:
    """Describe each of an index's levels."""
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return [
        {
            "name": plain_label(level.name),
            "dtype": str(level.dtype),
            "values": [
                None if pd.isna(label) is True else plain_label(label) for label in level.tolist()
            ],
        }
        for level in levels
    ]


def index_from(record: list[dict[str, Any]]) -> pd.Index:
    """Rebuild an index."""
    levels = []
    for level in record:
        index = pd.Index(level["values"], name=level["name"])
        if level["dtype"].startswith("datetime64"):
            has_time_zone = "," in level["dtype"]
            index = pd.to_datetime(index, format="ISO8601", utc=has_time_zone)
            index = index.astype(level["dtype"])
        levels.append(index)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
