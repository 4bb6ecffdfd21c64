"""The change in a target between two periods, draw by draw."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_sae._runtime.arguments import truth_value
from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.constants.periods import LARGEST_CV_OF_A_DENOMINATOR
from pymc_sae.data.periods.panel import Periods
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.answers import Answer, Answers
from pymc_sae.estimation.grouping import TARGET_LEVEL, Grouping
from pymc_sae.estimation.prediction.streamed import Streamed, Values, multiplied
from pymc_sae.estimation.results.record import TableRecord
from pymc_sae.estimation.results.summaries import summarise_defined_draws
from pymc_sae.estimation.targets.target import Target


@dataclass(frozen=True)
class Span:
    """Two periods, by their positions, and how to compare them."""

    periods: Periods
    start: int
    end: int
    relative: bool = False

    @classmethod
    def checked(cls, data: Survey, start: Any, end: Any, relative: Any) -> "Span":
        """Check the arguments. By default the span is the latest step between surveys."""
        periods = data.periods
        if periods is None:
            function = "prepare_areas" if data.is_area_level else "prepare"
            raise DataError(f"Changes need periods. Name their column with period= in {function}.")
        surveyed = periods.surveyed
        last = int(surveyed[-1]) if end is None else periods.position("end", end)
        first = int(surveyed[surveyed < last].max(initial=0))
        if start is not None:
            first = periods.position("start", start)
        if first >= last:
            raise DataError(
                f"A change needs its start before its end, but they are {periods.texts[first]} and "
                f"{periods.texts[last]}. The periods are {listing(periods.texts, 12, quote=False)}."
            )
        return cls(periods, first, last, truth_value("relative", relative))

    @property
    def texts(self) -> tuple[str, str]:
        """The two periods, for people."""
        return self.periods.texts[self.start], self.periods.texts[self.end]

    @property
    def has_forecast(self) -> bool:
        """Whether either period has no survey."""
        return not self.periods.is_surveyed[[self.start, self.end]].all()


class PairedGroups(NamedTuple):
    """The groups that both periods have."""

    labels: pd.Index  # without the period
    at_start: Ints  # their positions in the grouping
    at_end: Ints


def paired_groups(groups: Grouping, span: Span) -> PairedGroups:
    """Find each group in both periods, and name those that are in only one."""
    at_start = np.flatnonzero(groups.period == span.start)
    at_end = np.flatnonzero(groups.period == span.end)
    if groups.labels.nlevels == 1:
        return PairedGroups(pd.Index(["overall"], name="area"), at_start, at_end)
    labels = groups.labels.droplevel(span.periods.column)
    partner = labels[at_end].get_indexer(labels[at_start])
    if (partner < 0).all():
        raise DataError(f"The population has no group that is in both {' and '.join(span.texts)}.")
    unpaired = labels[at_start].symmetric_difference(labels[at_end], sort=False)
    if len(unpaired):
        notify(
            f"The population has {listing(unpaired)} in only one of {' and '.join(span.texts)}, so "
            "there is no change to give."
        )
    at_start = at_start[partner >= 0]
    return PairedGroups(labels[at_start], at_start, at_end[partner[partner >= 0]])


def _columns(values: Values, groups: Ints) -> Floats:
    """Take some groups' draws, without ever holding all of those that are streamed."""
    if not isinstance(values, Streamed):
        return values[:, groups]
    cells = groups, np.arange(len(groups))
    return multiplied(
        values, sparse.csr_array((np.ones(len(groups)), cells), (values.shape[1], len(groups)))
    )


def _relative_changes(before: Floats, after: Floats, tail: float) -> tuple[Floats, Bools]:
    """Divide by the first value. Also flag the groups where that comes so near 0 as to bar a mean.

    A group has no relative change if its first value may be negative, or is often 0.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        changes = np.where(after == before, 0.0, after / before - 1)
    is_undefined = (before < 0).any(axis=0) | ((before == 0).mean(axis=0) >= tail)
    changes[:, is_undefined] = np.nan
    defined = np.ma.masked_invalid(before)
    is_unsure = defined.std(axis=0) > LARGEST_CV_OF_A_DENOMINATOR * defined.mean(axis=0)
    return changes, is_unsure.filled(False) | np.isinf(changes).any(axis=0)


class Change(NamedTuple):
    """One target's changes."""

    table: pd.DataFrame
    notes: list[str]


def _clear_note(table: pd.DataFrame, ci_prob: float) -> str:
    chances = table.loc[table["clear"], "p_increase"]
    note = (
        f"A change is clear if its {100 * ci_prob:g}% interval leaves out 0, as "
        f"{len(chances):,} of {len(table):,} do."
    )
    if len(chances) < 2:
        return note
    n_wrong = np.minimum(chances, 1 - chances).sum()
    return f"{note} The model expects {n_wrong:.1f} of those to be in the wrong direction."


def target_change(
    result: Answer, answers: Answers, paired: PairedGroups, span: Span, n: Floats
) -> Change:
    """Summarise one target's change. ``n`` counts each group's sampled units."""
    predicted = result.predicted
    before = _columns(predicted.source, paired.at_start)
    after = _columns(predicted.source, paired.at_end)
    heavy = predicted.heavy[paired.at_start] | predicted.heavy[paired.at_end]
    with np.errstate(invalid="ignore"):
        changes = after - before
    if span.relative:
        changes, is_unsure = _relative_changes(before, after, (1 - answers.ci_prob) / 2)
        heavy |= is_unsure
    summary = summarise_defined_draws(changes, heavy, answers.ci_prob)
    n_defined = np.count_nonzero(~np.isnan(changes), axis=0)
    levels = result.summary["estimate"]
    columns = {
        "n": n[paired.at_start] + n[paired.at_end],
        "start": levels[paired.at_start],
        "end": levels[paired.at_end],
        **{name: summary[name] for name in ("estimate", "sd", "median", "lower", "upper")},
        "p_increase": (changes > 0).sum(axis=0) / np.where(n_defined > 0, n_defined, np.nan),
        "clear": (summary["lower"] > 0) | (summary["upper"] < 0),
        "forecast": span.has_forecast,
    }
    table = pd.DataFrame(columns, paired.labels.copy())

    notes = [_clear_note(table, answers.ci_prob)]
    is_blank = np.isnan(summary["estimate"])
    if (heavy & ~is_blank).any():
        where = "" if heavy.all() else f" for {listing(paired.labels[heavy & ~is_blank])}"
        notes.append(f"The change{where} has a long tail, so its estimate is the median.")
    is_undefined = is_blank & ~np.isnan(levels[paired.at_start] + levels[paired.at_end])
    if span.relative and is_undefined.any():
        notes.append(
            f"{counted(int(is_undefined.sum()), 'group')} ({listing(paired.labels[is_undefined])}) "
            f"got no relative change in {quoted(result.target.name)}, whose value in "
            f"{span.texts[0]} may be 0 or negative."
        )
        notify(notes[-1])
    return Change(table, notes)


def typical_change_sd(table: pd.DataFrame, target: Target, groups: Grouping, span: Span) -> float:
    """Give a typical standard error in the target's own units. A total's is for each unit."""
    sds = table["sd"] * table["start"] if span.relative else table["sd"]
    typical = float(sds.median()) if sds.notna().any() else np.nan
    return typical / float(np.median(groups.mass)) if target.is_total else typical


def changes_table(
    answers: Answers, span: Span, levels: pd.DataFrame, of_levels: TableRecord
) -> tuple[pd.DataFrame, TableRecord]:
    """Make the table that `Fit.changes` returns, from that of the levels and its record."""
    if span.relative and of_levels.scales:
        raise DataError(
            f"Theta is on the scale of {next(iter(of_levels.scales.values()))}, so it has no "
            'relative change. Ask for "mean", or for the plain change.'
        )
    paired = paired_groups(answers.groups, span)
    n = levels["n"].to_numpy()[: len(answers.groups.labels)]
    by_target = {
        result.target.name: target_change(result, answers, paired, span, n)
        for result in answers.each
    }
    notes = {name: change.notes for name, change in by_target.items()}
    for result in answers.each:
        if of_benchmark := answers.benchmark_note(result):
            notes[result.target.name].append(of_benchmark)
    tables = {name: change.table for name, change in by_target.items()}
    if answers.several:
        table = pd.concat(tables, names=[TARGET_LEVEL])
        note = " ".join(f"{quoted(name)}: {' '.join(texts)}" for name, texts in notes.items())
    else:
        (table,) = tables.values()
        note = " ".join(*notes.values())
    start, end = span.texts
    record = TableRecord(
        target=of_levels.target,
        by=list(paired.labels.names),
        ci_prob=answers.ci_prob,
        note=note,
        notes=notes,
        definitions=of_levels.definitions,
        scales=of_levels.scales,
        change={"start": start, "end": end, "relative": span.relative},
    )
    return table, record
