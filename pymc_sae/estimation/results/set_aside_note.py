"""Saying which units were taken for mistakes, and what that did."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.present.text import counted, figure, listing, quoted
from pymc_sae.constants.publication import FALLBACK_CI_PROB
from pymc_sae.estimation.direct.estimates import overall_direct
from pymc_sae.estimation.direct.weights import comparable
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.results.record import TableRecord
from pymc_sae.estimation.targets.target import Target
from pymc_sae.tables.labels import label_text


class MistakeEffect(NamedTuple):
    """The survey's own overall figure, with the mistakes and without."""

    as_given: float
    without: float
    sd: float  # of the figure without them

    @property
    def size(self) -> float:
        """How far the mistakes raise it."""
        return self.as_given - self.without


def _compute_effect(errors: SampleErrors, target: Target) -> MistakeEffect | None:
    """Return the overall direct estimate with the mistakes and without, if it has both."""
    try:
        as_given = overall_direct(comparable(errors.run.data), target, FALLBACK_CI_PROB)
        without = overall_direct(comparable(errors.trusted), target, FALLBACK_CI_PROB)
    except Exception:
        if target.function is None:
            raise
        return None  # a user's function need only serve whole areas
    if as_given is None or without is None:
        return None
    # With periods, the one that they move most.
    period = int(np.nan_to_num((as_given["estimate"] - without["estimate"]).abs()).argmax())
    with_them, without_them = as_given.iloc[period], without.iloc[period]
    effect = MistakeEffect(
        float(with_them["estimate"]), float(without_them["estimate"]), float(without_them["sd"])
    )
    return effect if np.isfinite(effect.size) else None


def effect_on(errors: SampleErrors, target: Target) -> MistakeEffect | None:
    """Return the mistakes' effect on a target, unless the survey has no overall figure for it."""
    if target.function is not None:  # which may not be the same next time
        return _compute_effect(errors, target)
    key = "effect", errors.set_aside.tobytes(), target.definition
    if key not in errors.run.memo:
        errors.run.memo[key] = _compute_effect(errors, target)
    return errors.run.memo[key]


def _json_label(label: Any) -> Any:
    """Keep a label that JSON can hold, since Parquet files store a table's attributes."""
    return label if type(label) in (int, str) else label_text(label)


def _analysts_note(errors: SampleErrors, effects: dict[str, float], benchmarked: bool) -> str:
    """Return the note that names the rows, which readers must not see."""
    rows = errors.run.data.units.row_names[errors.set_aside]
    sentences = [
        f"Taken for mistakes, and predicted like unsampled units: {counted(len(rows), 'unit')} "
        f"(row {listing(rows, 10)}), whose errors stand far apart from all others."
    ]
    moves = [
        f"{quoted(name)} by {'+' if size > 0 else ''}{figure(size)}"
        for name, size in effects.items()
        if size
    ]
    if moves:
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
    data = errors.run.data
    rows = errors.set_aside
    if data.observed is None:  # a saved fit's means; its units cannot be named
        return record
    record = replace(record, set_aside=list(map(_json_label, data.units.index[rows].tolist())))
    if not len(rows):
        return record
    by_target = {target.name: effect_on(errors, target) for target in targets}
    effects = {name: effect.size for name, effect in by_target.items() if effect is not None}
    for_readers = [
        f"The model took {counted(len(rows), 'sampled value')} for a mistake, being far from "
        "anything it expects, and predicted such units like unsampled ones."
    ]
    if benchmarked:
        for_readers.append("The benchmark is from the survey as it stands, which includes them.")
    return replace(
        record,
        note=f"{record.note} {_analysts_note(errors, effects, benchmarked)}".strip(),
        notes=record.notes | {name: record.notes[name] + for_readers for name in by_target},
        set_aside_effect=effects,
    )
