"""How many sampled units have each count, and how many do in the model's replicates."""

import math

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, stream
from pymc_sae.diagnostics.summaries.calibration import RANGE_QUANTILES, REPLICATES
from pymc_sae.estimation.prediction.sampled_units import replicated_responses
from pymc_sae.sampling.run import Run

_MOST_CLASSES = 24  # between that of 0 and the open one
_TOP_QUANTILE = 0.99  # of the counts above 0; those beyond it share the open class


def _class_starts(counts: Floats) -> Ints:
    """Give each class's least count. 0 is always alone, and the last class has no end."""
    positive = counts[counts > 0]
    top = math.ceil(np.quantile(positive, _TOP_QUANTILE)) if len(positive) else 1
    width = math.ceil(top / _MOST_CLASSES)
    return np.array([0, *range(1, top + width + 1, width)])


def _class_names(starts: Ints) -> list[str]:
    closed = [
        f"{first:,}" if first == last else f"{first:,}–{last:,}"
        for first, last in zip(starts[:-1], starts[1:] - 1, strict=True)
    ]
    return [*closed, f"{starts[-1]:,}+"]


def frequency_table(run: Run) -> pd.DataFrame:
    """Give the units in each class of counts: observed, and the mean and range of replicates.

    If the likelihood is weighted the model describes the weighted sample, and so does this.
    """
    rows = run.data.canonical_rows
    samples = [sample.take(rows) for sample in run.structure.on_every_unit(run.data)]
    observed = run.data.observations.raw[rows]
    weight = samples[0].likelihood_weight / samples[0].likelihood_weight.mean()
    starts = _class_starts(observed)

    def frequencies(counts: Floats) -> Floats:
        classes = np.searchsorted(starts, counts, side="right") - 1
        return np.bincount(classes, weight, len(starts))

    rng = np.random.default_rng(stream(run.settings.seed, "count frequencies"))
    replicated = [
        frequencies(replicated_responses(run.structure, samples, draw, rng)[0])
        for draw in run.thinned(REPLICATES).draws.each()
    ]
    lower, upper = np.quantile(replicated, RANGE_QUANTILES, axis=0)
    columns = {
        "observed": frequencies(observed),
        "expected": np.mean(replicated, axis=0),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, _class_names(starts))
