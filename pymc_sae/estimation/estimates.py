"""Answers as tables with their notes, or as labelled draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae._runtime.arrays import Bools
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.estimation.answers import Answer, Answers, undefined_note
from pymc_sae.estimation.grouping import TARGET_LEVEL, Grouping
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.results.record import TableRecord
from pymc_sae.estimation.results.summaries import (
    MEDIAN_NOTE,
    add_weighted_population,
    estimates_table,
    show_sample_sizes,
)
from pymc_sae.estimation.targets.for_data import rates_among
from pymc_sae.estimation.targets.target import Target
from pymc_sae.models.spec import target_in_response_units
from pymc_sae.sampling.run import Run

_DRAW_DIMS = ("chain", "draw", "area")
_SUM_OF_MEDIANS = (
    "The estimate is added up from those of the finest groups, so that the levels agree. Where a "
    "value has a long tail, those are medians."
)


class _Note(NamedTuple):
    """A remark on a target's estimates, in two wordings."""

    for_analyst: str
    for_reader: str  # of the report; empty if it is of no use there


def _empty_denominator_note(result: Answer, groups: Grouping) -> str:
    """Say where a share was summarised over only some of the draws, or return ""."""
    if not result.target.is_share_of_some:
        return ""
    empty_shares = np.isnan(result.predicted.values).mean(axis=0)
    is_partly_empty = (empty_shares > 0) & (empty_shares < 1)
    if not is_partly_empty.any():
        return ""
    return (
        f"There is a chance, of up to {empty_shares[is_partly_empty].max():.2%}, that nobody in "
        f"{listing(groups.labels[is_partly_empty])} is in this share's denominator. The estimate "
        "supposes that someone is."
    )


def _scale(run: Run, target: Target) -> str:
    """Name the scale of a target that is not in the response's units."""
    if target.kind != "theta":
        return ""
    if not run.family.has_errors:
        return run.family.link
    return "" if run.data.response.kind == "identity" else run.data.response.written


def _scale_note(run: Run, scale: str) -> _Note:
    column = quoted(run.data.response.column)
    fact = f"Theta is on the scale of {scale}"
    alternative = target_in_response_units(run.data)
    if alternative:
        advice = f'Estimate "{alternative}" for {column} in its own units.'
    else:
        advice = f"Estimates of {column} in its own units need a census."
    return _Note(
        for_analyst=f"{fact}, so it has no CV and no flag. {advice}",
        for_reader=f"{fact}, and not in the units of {column}. It has no CV and no flag.",
    )


def _median_note(groups: Grouping, heavy: Bools) -> _Note:
    where = "" if heavy.all() else f" for {listing(groups.labels[heavy])}"
    for_reader = (
        f"The estimate{where} is a median: the true value is as likely to be above it as "
        "below. That is the usual summary for a quantity with a long tail."
    )
    return _Note(MEDIAN_NOTE.format(where=where), for_reader)


def _notes(run: Run, result: Answer, answers: Answers) -> list[_Note]:
    """List what should be said about one target's estimates."""
    predicted = result.predicted
    estimates = result.summary["estimate"]
    groups = answers.groups
    notes = []
    of_benchmark = answers.benchmark_note(result)
    if of_benchmark:
        notes.append(_Note(of_benchmark, of_benchmark))
    scale = _scale(run, result.target)
    if scale:
        notes.append(_scale_note(run, scale))
    undefined = undefined_note(result.target, groups, estimates)
    if undefined:
        notes.append(_Note(undefined, undefined))
    empty_denominator = _empty_denominator_note(result, groups)
    if empty_denominator:
        notes.append(_Note(empty_denominator, empty_denominator))
    if result.is_sum_of_medians:
        notes.append(_Note(_SUM_OF_MEDIANS, _SUM_OF_MEDIANS))
    elif (predicted.heavy & ~np.isnan(estimates)).any():
        notes.append(_median_note(groups, predicted.heavy))
    n_chains, chain_length = run.draws.shape
    if len(predicted.numbers) < chain_length:
        n_used = predicted.source.shape[0]
        notes.append(_Note(f"From {n_used:,} of the {n_chains * chain_length:,} draws.", ""))
    return notes


def _target_table(run: Run, result: Answer, answers: Answers, standings: Standings) -> pd.DataFrame:
    table = estimates_table(answers.groups, result.summary)
    add_weighted_population(table, run.data, answers.groups)
    show_sample_sizes(table, run.data, answers.groups)
    if standings.ranks or standings.threshold is not None:
        standings.add_from_draws(
            table, result.predicted.values, answers.ci_prob, answers.groups.period
        )
    if _scale(run, result.target):
        table["cv"] = np.nan
    return table


def _record(run: Run, answers: Answers, standings: Standings) -> TableRecord:
    analyst_notes = {}
    reader_notes = {}
    definitions = {}
    scales = {}
    for result in answers.each:
        target = result.target
        notes = _notes(run, result, answers)
        analyst_notes[target.name] = " ".join(note.for_analyst for note in notes)
        reader_notes[target.name] = [note.for_reader for note in notes if note.for_reader]
        if target.function is None:
            definitions[target.name] = target.definition
        scale = _scale(run, target)
        if scale:
            scales[target.name] = scale

    names = list(analyst_notes)
    if answers.several:
        note = " ".join(f"{quoted(name)}: {text}" for name, text in analyst_notes.items() if text)
    else:
        note = analyst_notes[names[0]]
    return TableRecord(
        target=names if answers.several else names[0],
        by=list(answers.groups.labels.names),
        ci_prob=answers.ci_prob,
        threshold=standings.threshold,
        note=note,
        notes=reader_notes,
        definitions=definitions,
        scales=scales,
        rates=rates_among(run.data, [result.target for result in answers.each]),
        periods=run.data.periods.recorded if run.data.periods else None,
    )


def as_table(
    run: Run, answers: Answers, standings: Standings | None = None
) -> tuple[pd.DataFrame, TableRecord]:
    """Make the table that `Fit.estimates` returns, and its record, which has no verdict yet."""
    standings = standings or Standings()
    tables = {
        result.target.name: _target_table(run, result, answers, standings)
        for result in answers.each
    }
    if answers.several:
        table = pd.concat(tables, names=[TARGET_LEVEL])
    else:
        (table,) = tables.values()
    return table, _record(run, answers, standings)


def _area_coordinates(labels: pd.Index) -> xr.Coordinates:
    """Label the groups. Each of several columns is a level that ``sel`` can select by."""
    if not isinstance(labels, pd.MultiIndex):
        return xr.Coordinates({"area": labels.to_numpy()})
    names = list(labels.names)
    for level, name in enumerate(labels.names):
        if name in _DRAW_DIMS:  # xarray keeps dimensions and levels under one set of names
            while name in names:
                name = f"{name}_label"
            names[level] = name
    return xr.Coordinates.from_pandas_multiindex(labels.set_names(names), "area")


def as_draws(run: Run, answers: Answers) -> xr.DataArray:
    """Make the array that `Fit.draws` returns."""
    (result,) = answers.each
    n_chains = run.draws.shape[0]
    numbers = result.predicted.numbers
    draws = xr.DataArray(
        result.predicted.values.reshape(n_chains, len(numbers), -1).copy(),
        coords={"chain": np.arange(n_chains), "draw": numbers},
        dims=_DRAW_DIMS,
        name=result.target.name,
    )
    return draws.assign_coords(_area_coordinates(answers.groups.labels))
