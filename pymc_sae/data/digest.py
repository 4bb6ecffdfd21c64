"""The digest by which a saved fit recognises its data."""

import hashlib
import itertools
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae.data.observations import UnitSample
from pymc_sae.data.periods.panel import Periods
from pymc_sae.data.population.census import Census, typed_numbers
from pymc_sae.data.sample.reading import Sample
from pymc_sae.data.survey import Areas
from pymc_sae.tables.labels import label_text


def data_digest(
    sample: Sample,
    units: UnitSample,
    areas: Areas,
    census: Census | None,
    clusters: pd.Index | None,
    periods: Periods | None = None,
) -> str:
    """Identify the data by what was read, which unlike anything computed is exact everywhere.

    Saved fits hold this digest, so its recipe is part of the file format.
    """
    response = sample.design.formula.response
    numbers: list[Any] = [[response.shift, response.power], units.raw, units.area, areas.size]
    numbers.append(typed_numbers(sample.typed))
    if units.weight is not None:
        numbers.append(units.weight)
    if units.exposure is not None:
        numbers.append(units.exposure)
    if census is None:
        numbers.append(areas.means.astype(np.float32))  # some are computed
    elif census.links:
        numbers.append(census.links.position)
    texts = [
        "boxcox" if response.chosen else response.kind,
        *sample.design.names,
        *map(label_text, areas.labels),
    ]
    for name in ("stratum", "psu", "cluster"):  # data with no design keep their digest
        codes = getattr(units, name)
        if codes is not None:
            texts.append(name)
            numbers.append(codes)
    if units.replicates is not None:
        texts.append("replicates")
        numbers.append(units.replicates.scales)
    if sample.responses.are_categories:
        texts.extend(sample.responses.labels.values())
    if clusters is not None:
        texts.extend(clusters)
    if periods is not None:
        numbers.append(periods.times)
    texts.append(census.digest if census else "")
    digest = hashlib.sha256("\0".join(texts).encode())
    replicate_weights = () if units.replicates is None else units.replicates.columns()
    for values in itertools.chain(numbers, replicate_weights):
        doubles = np.nan_to_num(np.asarray(values, dtype="<f8")) + 0.0  # -0.0 and 0.0 are one value
        digest.update(doubles.tobytes())
    return digest.hexdigest()
