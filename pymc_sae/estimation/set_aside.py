"""Saying which units were taken for mistakes, and what that did."""

from dataclasses import replace
from typing import Any

from pymc_sae._runtime.text import counted, listing, quoted
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct_estimates import target_weights
from pymc_sae.estimation.poverty_lines import sample_lines
from pymc_sae.estimation.sample_errors import SampleErrors
from pymc_sae.estimation.table_record import TableRecord
from pymc_sae.estimation.targets import Target
from pymc_sae.tables.labels import label_text


def _overall(data: Survey, target: Target) -> float:
    total = target.kind == "total"
    own, lines = Target("mean", "mean") if total else target, sample_lines(data, target)
    value = own.evaluate(data.units.raw[None], target_weights(data), lines)[0]
    return float(value * data.areas.mass.sum() if total else value)


def _plain(label: Any) -> Any:
    """Keep a label that JSON can hold, since Parquet files store a table's attributes."""
    return label if type(label) in (int, str) else label_text(label)


def note_set_aside(record: TableRecord, errors: SampleErrors, targets: list[Target]) -> TableRecord:
    """Add the rows, and their effect on the survey's own overall figures, to a table."""
    data = errors.run.data
    record = replace(record, error_cut=errors.cut)
    if data.microdata is None:  # a saved fit's means; its units cannot be named
        return record
    rows = errors.set_aside[0]
    record = replace(record, set_aside=list(map(_plain, data.units.index[rows].tolist())))
    if not len(rows):
        return record
    try:
        effects = {own.name: _overall(data, own) - _overall(errors.trusted, own) for own in targets}
    except DataError:  # the survey gives no overall figure of its own
        effects = {}
    moves = " and ".join(f"{quoted(name)} by {effect:+.4g}" for name, effect in effects.items())
    note = (
        f"Taken for mistakes, and predicted like unsampled units: {counted(len(rows), 'unit')} "
        f"(row {listing(data.units.row_names[rows], 10)}), with errors beyond "
        f"{errors.cut:g} robust SDs. "
        + f"Taken as they are, they would move the overall {moves}. " * bool(moves)
        + "If they are real, pass error_cut=None."
    )
    for own in targets:
        record.notes[own.name].append(
            f"The model took {counted(len(rows), 'sampled value')} for a mistake, being far from "
            "anything it expects, and predicted such units like unsampled ones."
        )
    return replace(record, set_aside_effect=effects, note=f"{record.note} {note}".strip())
