"""How often an answer is given, among the units that have about the same fitted chance of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats, stream
from pymc_sae._runtime.present.text import quoted
from pymc_sae.diagnostics.checks.discrete_checks import calibration_bands
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families import Multinomial
from pymc_sae.structure.families.base import Lookup
from pymc_sae.structure.model import PartSample
from pymc_sae.tables.labels import label_text

REPLICATES = 200  # of the sample, in this summary and in that of a count's frequencies
RANGE_QUANTILES = (0.025, 0.975)


class _Answer(NamedTuple):
    """Something that each sampled unit is or is not."""

    words: str
    is_given: Bools


def higher_value(run: Run) -> str:
    """Name the value whose chance a binary model gives."""
    level = run.structure.levels[1]
    label = run.data.yes or run.data.labels.get(level)
    return quoted(label) if label else label_text(level)


def _answers(run: Run) -> list[_Answer]:
    """List the answers whose chances `_chances` gives."""
    raw = run.data.observations.raw
    structure = run.structure
    if structure.categories:
        return [_Answer(run.data.labels[code], raw == code) for code in structure.categories]
    comparison = f"is {higher_value(run)}" if structure.is_binary else "is above 0"
    response = run.data.origin.label(run.data.response.column)
    return [_Answer(f"{response} {comparison}", raw > structure.levels[0])]


def _chances(run: Run, samples: list[PartSample], draw: Lookup) -> list[Floats]:
    """Give each unit's chance of each answer, in one draw."""
    if isinstance(run.family, Multinomial):
        return run.family.chances([sample.fitted_rows(draw).fitted[0] for sample in samples])
    binary = samples[-1]  # the only part, or the hurdle
    return [binary.part.family.expected(binary.fitted_rows(draw).fitted[0])]


def _banded(chance: Floats, is_given: Bools, weight: Floats, rng: np.random.Generator) -> Floats:
    """Give each band's mean chance, its observed share, and its share in a replicate."""
    count = len(chance)
    band_of_rank = calibration_bands(np.arange(float(count)), is_given.astype(float))
    order = np.lexsort((rng.random(count), chance))  # the units of one cell are tied
    replicate = rng.random(count) < chance
    sums = [
        np.bincount(band_of_rank, (weight * values)[order])
        for values in (chance, is_given, replicate)
    ]
    return np.array(sums) / np.bincount(band_of_rank, weight[order])


def _table(by_draw: Floats) -> pd.DataFrame:
    """Summarise what `_banded` gave in each draw."""
    chance, observed, replicated = by_draw.transpose(1, 0, 2)
    mean_chance = chance.mean(axis=0)
    lower, upper = np.quantile(replicated - chance, RANGE_QUANTILES, axis=0)
    columns = {
        "chance": mean_chance,
        "observed": observed.mean(axis=0),
        "lower": (mean_chance + lower).clip(0, 1),
        "upper": (mean_chance + upper).clip(0, 1),
    }
    return pd.DataFrame(columns)


def calibration_tables(run: Run) -> dict[str, pd.DataFrame]:
    """Give a table for each answer, with a row for each band of its fitted chance.

    The bands are made anew in each draw. Posterior mean chances have been pulled toward the units'
    own answers and shrunk, so even a true model's would seem too moderate.
    """
    samples = run.structure.on_every_unit(run.data)
    rows = run.data.canonical_rows
    weight = samples[0].likelihood_weight[rows]
    answers = _answers(run)
    rng = np.random.default_rng(stream(run.settings.seed, "calibration"))
    banded: dict[str, list[Floats]] = {answer.words: [] for answer in answers}
    for draw in run.thinned(REPLICATES).draws.each():
        for answer, chance in zip(answers, _chances(run, samples, draw), strict=True):
            banded[answer.words].append(_banded(chance[rows], answer.is_given[rows], weight, rng))
    return {words: _table(np.array(by_draw)) for words, by_draw in banded.items()}
