"""Knowing outlines again."""

from typing import Any

import pandas as pd

from pymc_sae.tables.inputs import IN_MEMORY, Input, digest_of_values, file_inputs, path_of
from pymc_sae.tables.shapes.outlines import Outlines


def shape_inputs(role: str, given: Any, read: Outlines | pd.DataFrame) -> list[Input]:
    """Identify outlines or pairs of neighbours, by their files or else by what was read."""
    path = path_of(given)
    if path is not None:
        return file_inputs(role, path)
    if isinstance(read, pd.DataFrame):
        return [Input(role, IN_MEMORY, digest_of_values([read]))]
    frames = [pd.DataFrame(layer.to_wkb(hex=True)) for layer in read.layers.values()]
    labels = [frame.index.to_frame() for frame in frames]
    return [Input(role, IN_MEMORY, digest_of_values([*frames, *labels]))]
