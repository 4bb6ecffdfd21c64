"""Numbers and pictures, as the page shows them."""

import base64
import io
import re
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_sae.constants.publication import ZERO_SD_TOLERANCE
from pymc_sae.describing import decimals_for

MISSING = "–"


def natural_sort_key(label: Any) -> list[tuple[float, str]]:
    """Order labels as a reader would, with district 9 before district 10."""
    pieces = re.split(r"(\d+)", str(label).casefold())  # text and digits in turn
    return [(int(piece), "") if k % 2 == 1 else (0, piece) for k, piece in enumerate(pieces)]


def picture(figure: Figure, caption: str) -> dict[str, Any]:
    """Turn a figure into what the template needs, and close it."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    plt.close(figure)
    return {
        "png": base64.b64encode(image.getvalue()).decode(),
        "caption": caption,
        "width": round(100 * figure.get_figwidth()),
        "areas": [],  # that answer the pointer, if it is a map
    }


def number(value: Any, decimals: int) -> str:
    """Write a number with separators."""
    if pd.isna(value):
        return MISSING
    return f"{value:.3e}" if decimals > 8 or abs(value) >= 1e15 else f"{value:,.{decimals}f}"


def number_writer(table: pd.DataFrame, is_share: bool) -> Callable[[Any], str]:
    """Return one format for a table's estimates, as fine as its intervals need."""
    interval_width = (table["upper"] - table["lower"]).median()
    largest = table["estimate"].abs().max()
    if not interval_width > ZERO_SD_TOLERANCE * largest:  # exact estimates, or no intervals
        interval_width = largest / 100
    if not is_share:
        return lambda value: number(value, decimals_for(interval_width))
    decimals = int(np.clip(decimals_for(100 * interval_width) - 1, 1, 4))
    return lambda value: MISSING if pd.isna(value) else f"{value:.{decimals}%}"
