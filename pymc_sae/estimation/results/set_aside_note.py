"""Saying which units were taken for mistakes, and what that did."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.present.text import counted, figure, listing, quoted
from pymc_sae.estimation.direct.estimates import comparable, overall_direct
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.results.record import TableRecord
from pymc_sae.estimation.targets.target import Target
from pymc_sae.tables.labels import label_text


class Effect(NamedTuple):
    """The survey's own overall figure, with the mistakes and without."""

    as_given: float
    without: float
    sd: float  # of the second

    @property
    def size(self) -> float:
        """How far the mistakes raise it."""
        return self.as_given - self.without


def _effect_on(errors: SampleErrors, target: Target) -> Effect | None:
    try:
        as_given = overall_direct(comparable(errors.run.data), target, 0.9)
        without = overall_direct(comparable(errors.trusted), target, 0.9)
    except Exception:
        if target.function is None:
            raise
        return None  # a user's function need only serve whole areas
    if as_given is None or without is None:
        return None
    effect = Effect(float(as_given["estimate"]), float(without["estimate"]), float(without["sd"]))
    return effect if np.isfinite(effect.size) else None


def effect_on(errors: SampleErrors, target: Target) -> Effect | None:
    """Give the mistakes' effect on a target, unless the survey has no overall figure for it."""
    if target.function is not None:  # which may not be the same next time
        return _effect_on(errors, target)
    key = "effect", errors.set_aside.tobytes(), target.definition
    if key not in errors.run.memo:
        errors.run.memo[key] = _effect_on(errors, target)
    return errors.run.memo[key]


def _plain(label: Any) -> Any:
    """Keep a label that JSON can hold, since Parquet files store a table's attributes."""
    return label if type(label) in (int, str) else label_text(label)


def _analysts_note(errors: SampleErrors, effects: dict[str, float], benchmarked: bool) -> str:
    rows = errors.run.data.units.row_names[errors.set_aside]
    sentences = [
        f"Taken for mistakes, and predicted like unsampled units: {counted(len(rows), 'unit')} "
        f"(row {listing(rows, 10)}), whose errors stand far apart from all others."
    ]
    if moves := [
        f"{quoted(name)} by {'+' if size > 0 else ''}{figure(size)}"
        for name, size in effects.items()
        if size
    ]:
        sentences.append(
            f"Taken as they are, they move the survey's overall {' and '.join(moves)}."
        )
    if benchmarked:
        sentences.append("The direct benchmark still includes them.")
    return " ".join([*sentences, "If they are real, pass error_cut=None."])


def note_set_aside(
    record: TableRecord, errors: SampleErrors, targets: list[Target], benchmarked: bool
) -> TableRecord:
    """Add the rows, and their effect on the survey's own overall figures, to a table's record.

    ``benchmarked`` says that the table was matched to the survey's direct estimates.
    """
    data, rows = errors.run.data, errors.set_aside
    if data.microdata is None:  # a saved fit's means; its units cannot be named
        return record
    record = replace(record, set_aside=list(map(_plain, data.units.index[rows].tolist())))
    if not len(rows):
        return record
    known = {target.name: effect_on(errors, target) for target in targets}
    effects = {name: effect.size for name, effect in known.items() if effect is not None}
    for_readers = [
        f"The model took {counted(len(rows), 'sampled value')} for a mistake, being far from "
        "anything it expects, and predicted such units like unsampled ones."
    ]
    if benchmarked:
        for_readers.append("The benchmark is from the survey as it stands, which includes them.")
    return replace(
        record,
        note=f"{record.note} {_analysts_note(errors, effects, benchmarked)}".strip(),
        notes=record.notes | {name: record.notes[name] + for_readers for name in known},
        set_aside_effect=effects,
    )
