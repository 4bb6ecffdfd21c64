"""Reading and checking the survey's table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.data.checks.replicate_agreement import check_replicates
from pymc_sae.data.response.words import Responses, read_responses
from pymc_sae.data.sample.replicate_columns import ReplicateColumns
from pymc_sae.data.sample.replicate_weights import ReplicateWeights
from pymc_sae.errors import DataError
from pymc_sae.formulas.covariates import (
    CovariateReader,
    Levels,
    find_levels,
    gaps_in,
    notice_doubtful_types,
)
from pymc_sae.formulas.design import Design
from pymc_sae.formulas.formula import Formula
from pymc_sae.tables.aligned import AlignedSource
from pymc_sae.tables.columns import (
    NumberColumn,
    describe_gaps,
    require_not_negative,
    require_positive,
)
from pymc_sae.tables.compound import joined_labels
from pymc_sae.tables.labels import JOINT, LabelMatcher, factorize
from pymc_sae.tables.source import Source

_REPLICATE_GAPS_SHOWN = 3  # a row that lacks one replicate weight often lacks them all


@dataclass(frozen=True)
class Sample:
    """The sample's complete rows, before they are matched with the population."""

    source: Source
    frame: pd.DataFrame  # the cells, indexed as messages name the rows
    index: pd.Index  # as results name the rows
    design: Design
    typed: pd.DataFrame  # the covariates, as numbers and categories
    x: Floats
    responses: Responses
    weight: Floats | None
    exposure: Floats | None
    kept: Bools  # which of the table's rows these are
    dropped: pd.DataFrame  # the cells of the others
    replicates: ReplicateWeights | None = None

    @property
    def raw(self) -> Floats:
        """The response, before any transform."""
        return self.responses.raw

    def aligned(self, population: Source, names: list[str]) -> "Sample":
        """Spell the labels in some columns, and in any read later, as the population does."""
        source = AlignedSource(self.source, population)
        frame = self.frame.copy(deep=False)
        dropped = self.dropped.copy(deep=False)
        for name in map(source.find, names):
            frame[name] = source.respelt(self.frame[name])
            if len(dropped):
                dropped[name] = source.respelt(self.dropped[name])
        return replace(self, source=source, frame=frame, dropped=dropped)

    def area_positions(self, area: list[str], population: list[Any], title: str) -> Ints:
        """Find each row's area among the population's."""
        codes, labels = joined_labels(
            self.frame, list(map(self.source.find, area)), self.source.title
        )
        matcher = LabelMatcher(population)
        positions = matcher.positions(labels, self.source.title)
        absent = [labels[code] for code in np.flatnonzero(positions < 0)]
        if absent:
            raise DataError(
                f"Column {quoted(JOINT.join(area))} of {self.source.title} has areas that {title} "
                f"lacks: {listing(absent)}. Add them there, or correct their labels; its own are "
                f"{listing(population)}."
            )
        matcher.report(self.source.title)
        return positions[codes]


def _refuse_area_as_number(
    source: Source, formula: Formula, levels: Levels, area: list[str]
) -> None:
    for name in sorted(formula.quantities - levels.keys()):
        if source.find(name) in map(source.find, area):
            advice = f"Write C({name}) for a category, or remove" if len(area) > 1 else "Remove"
            raise DataError(
                f"Column {quoted(name)} names the areas, and the formula would use its codes as "
                f"numbers. {advice} it: each area already has an effect of its own."
            )


def _refuse_transformed_categories(formula: Formula) -> None:
    response = formula.response
    if response.kind != "identity" or response.chosen:
        raise DataError(
            f"The response {quoted(response.column)} holds categories, which cannot be "
            f"transformed. Write {response.as_written} alone on the left of the formula."
        )


def _replicate_gaps(columns: ReplicateColumns, replicates: ReplicateWeights) -> dict[str, Bools]:
    """Flag the missing values of each replicate weight that has any."""
    return {
        name: ~np.isfinite(weights)
        for name, weights in zip(columns.names, replicates.columns(), strict=True)
        if not np.isfinite(weights).all()
    }


def _account_of_gaps(
    gaps: dict[str, Bools], replicate_gaps: dict[str, Bools], rows: pd.Index
) -> str:
    """Count the missing values by column, but of only the first few replicate weights."""
    shown = gaps | dict(list(replicate_gaps.items())[:_REPLICATE_GAPS_SHOWN])
    account = describe_gaps({name: list(rows[is_missing]) for name, is_missing in shown.items()})
    n_others = len(replicate_gaps) - _REPLICATE_GAPS_SHOWN
    if n_others > 0:
        account += f"; values are missing in {counted(n_others, 'more replicate weight')}"
    return account


def _report_incomplete_rows(account: str, is_complete: Bools, title: str, missing: str) -> None:
    """Refuse the rows that lack a value, or say that they are dropped."""
    if not is_complete.any():
        raise DataError(f"No row of {title} is complete: {account}.")
    if missing == "raise":
        raise DataError(
            f'In {title}, {account}. Fill them in, or pass missing="drop" '
            "(--missing drop on the command line) to leave those rows out."
        )
    count = counted(int((~is_complete).sum()), "incomplete row")
    notify(f"Dropped {count} of {len(is_complete):,} from {title}: {account}.")


def read_sample(
    source: Source,
    formula: Formula,
    area: list[str],
    label_columns: list[str],
    other_columns: list[str],
    weights: str | None,
    exposures: str | None,
    missing: str,
    replicate_columns: ReplicateColumns | None = None,
) -> Sample:
    """Read the formula's columns and those named. A row needs a value in each label column."""
    wanted = [formula.response.column, *formula.columns, *label_columns, *other_columns]
    wanted += [name for name in (weights, exposures) if name]
    frame = source.read(list(dict.fromkeys(map(source.find, wanted))))
    if frame.empty:
        raise DataError(f"There are no rows in {source.title}.")
    index = pd.RangeIndex(len(frame)) if source.is_file else frame.index

    levels = find_levels(source, frame, formula.columns, formula.declared_categories)
    _refuse_area_as_number(source, formula, levels, area)
    typed = CovariateReader(source, formula.columns, levels).read(frame)
    notice_doubtful_types(source, frame, formula.columns, levels)
    responses = read_responses(source, frame, formula.response.column)
    weight = NumberColumn.of(source, weights).read(frame) if weights else None
    exposure = NumberColumn.of(source, exposures).read(frame) if exposures else None

    gaps = {formula.response.column: ~np.isfinite(responses.raw), **gaps_in(typed)}
    if weights and weight is not None and missing == "drop":
        gaps[weights] = gaps.get(weights, False) | ~np.isfinite(weight)
    if exposures and exposure is not None:
        gaps[exposures] = gaps.get(exposures, False) | ~np.isfinite(exposure)
    for name in label_columns:
        codes, _ = factorize(frame[source.find(name)])
        gaps[name] = gaps.get(name, False) | (codes < 0)
    replicates = None
    replicate_gaps = {}
    if replicate_columns is not None:
        replicates = replicate_columns.read(source, len(frame))
        replicate_gaps = _replicate_gaps(replicate_columns, replicates)
    is_complete = ~np.any([*gaps.values(), *replicate_gaps.values()], axis=0)
    dropped = frame[~is_complete]
    if not is_complete.all():
        account = _account_of_gaps(gaps, replicate_gaps, frame.index)
        _report_incomplete_rows(account, is_complete, source.title, missing)
        frame = frame[is_complete]
        index = index[is_complete]
        responses = responses.take(is_complete)
        if weight is not None:
            weight = weight[is_complete]
        if exposure is not None:
            exposure = exposure[is_complete]
        if replicates is not None:
            replicates = replicates[is_complete]
        typed = typed[is_complete].reset_index(drop=True)
        for name in levels:
            typed[name] = typed[name].cat.remove_unused_categories()
            levels[name] = typed[name].cat.categories.tolist()

    if weights and weight is not None:
        require_positive(weight, frame.index, weights, source.title, "row")
        if replicate_columns is not None and replicates is not None:
            check_replicates(replicate_columns, replicates, weight, weights)
    if exposures and exposure is not None:
        require_not_negative(exposure, frame.index, exposures, source.title)
    if responses.are_categories:
        _refuse_transformed_categories(formula)
    formula.response.check_domain(responses.raw, frame.index)
    design, x = Design.record(formula, levels, typed, frame.index, source.title)
    return Sample(
        source,
        frame,
        index,
        design,
        typed,
        x,
        responses,
        weight,
        exposure,
        is_complete,
        dropped,
        replicates,
    )
