"""Reading and checking the columns of a table of direct estimates."""

from collections import Counter

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.constants.area_tables import FEWEST_ESTIMATES
from pymc_sae.data.area_level.table import Published
from pymc_sae.data.checks.propriety import refuse_redundant_columns
from pymc_sae.errors import DataError
from pymc_sae.formulas.covariates import (
    CovariateReader,
    find_levels,
    gaps_in,
    notice_doubtful_types,
)
from pymc_sae.formulas.design import Design
from pymc_sae.formulas.formula import Formula
from pymc_sae.tables.published import PublishedTable


class AreaReader:
    """Reads one table's columns, and names the areas in which they are wrong."""

    def __init__(self, table: PublishedTable, labels: pd.Index) -> None:
        self._table = table
        self._labels = labels

    def _refuse(self, is_wrong: Bools, column: str, fault: str, advice: str) -> None:
        if is_wrong.any():
            raise DataError(
                f"Column {quoted(column)} of {self._table.title} {fault} for area "
                f"{listing(self._labels[is_wrong])}. {advice}"
            )

    def has_percent_signs(self, column: str, values: Floats) -> bool:
        """Tell whether a column's numbers have percent signs. Only a 0 may lack one then."""
        has_sign = self._table.has_percent_sign.get(self._table.find(column))
        if has_sign is None or not has_sign.any():
            return False
        fault = "has percent signs, but none"
        advice = "Write every number in the same way."
        self._refuse(~has_sign & (np.abs(values) > 0), column, fault, advice)
        return True

    def estimates(self, column: str, n_column: str | None) -> Floats:
        """Read the estimates, with NaN for an area that has none."""
        estimate = self._table.numbers(column)
        advice = "Correct it, or leave the cell blank if the area has no estimate."
        self._refuse(np.isinf(estimate), column, "is infinite", advice)
        marks = Counter(self._table.marks.get(self._table.find(column), ()))
        if marks:
            notify(
                f"Column {quoted(column)} of {self._table.title} has {listing(marks)} in place of "
                f"an estimate in {counted(marks.total(), 'area')}. Those are estimated as if they "
                "had no sample. If a mark stands for zero, write 0."
            )
        if n_column is not None:
            estimate = self._without_filler_zeros(estimate, n_column)
        n_estimates = int(np.count_nonzero(~np.isnan(estimate)))
        if n_estimates < FEWEST_ESTIMATES:
            raise DataError(
                f"Column {quoted(column)} of {self._table.title} has an estimate for "
                f"{counted(n_estimates, 'area')}, and a model needs at least {FEWEST_ESTIMATES}."
            )
        return estimate

    def _without_filler_zeros(self, estimate: Floats, n_column: str) -> Floats:
        """Blank the zeros that stand where no unit was sampled."""
        is_filler = (estimate == 0) & (self._table.numbers(n_column, estimate == 0) == 0)
        if is_filler.any():
            notify(
                f"The area {listing(self._labels[is_filler])} has an estimate of 0 from no sampled "
                "units. It is estimated as an area with no sample."
            )
        return np.where(is_filler, np.nan, estimate)

    def published(self, estimate: Floats, column: str, is_variance: bool) -> Published:
        """Read the standard errors of the areas that have an estimate."""
        values = self._table.numbers(column, ~np.isnan(estimate))
        advice = "Correct it, or leave the cell blank if it is not known."
        self._refuse(np.isinf(values) | (values < 0), column, "is negative or infinite", advice)
        return Published(estimate, np.sqrt(values) if is_variance else values)

    def counts(self, column: str | None, has_estimate: Bools) -> Floats:
        """Read a number of sampled units or clusters: 0 with no estimate, and NaN if not known."""
        values = np.full(len(has_estimate), np.nan)
        if column is not None:
            values = self._table.numbers(column, has_estimate)
            fault = "is under 1 or infinite, although there is an estimate,"
            advice = "Correct it, or leave the cell blank if it is not known."
            self._refuse(np.isinf(values) | (values < 1), column, fault, advice)
        return np.where(has_estimate, values, 0.0)

    def sizes(self, column: str | None) -> Floats:
        """Read the population sizes, or give NaN if no column was named."""
        if column is None:
            return np.full(len(self._labels), np.nan)
        sizes = self._table.numbers(column)
        fault = "must be positive, but is missing, infinite, zero or negative"
        self._refuse(~(np.isfinite(sizes) & (sizes > 0)), column, fault, "Correct those values.")
        return sizes

    def refuse_excess(self, part: Floats, whole: Floats, column: str | None, fault: str) -> None:
        """Refuse a count that is larger than what it is a part of."""
        self._refuse(part > whole, str(column), fault, "Check that the two are not swapped.")

    def design(self, formula: Formula) -> tuple[Design, pd.DataFrame, Floats]:
        """Read the covariates of every area. Return them as typed, and as design columns."""
        table = self._table
        frame = table.read(list(dict.fromkeys(map(table.find, formula.columns))))
        levels = find_levels(table, frame, formula.columns, formula.declared_categories)
        typed = CovariateReader(table, formula.columns, levels).read(frame)
        without_signs = [
            name for name in formula.columns if table.find(name) not in table.has_percent_sign
        ]
        notice_doubtful_types(table, frame, without_signs, levels)
        for name, is_missing in gaps_in(typed).items():
            advice = "Every area needs its covariates, whether or not it has an estimate."
            self._refuse(is_missing, name, "is missing or infinite", advice)
        for name, values in levels.items():
            if len(values) == len(frame):
                raise DataError(
                    f"Column {quoted(name)} of {table.title} has another label in every area, so "
                    "it explains nothing. Remove it: each area already has an effect of its own."
                )
        design, x = Design.record(formula, levels, typed, self._labels, table.title)
        refuse_redundant_columns(design.names, x, "across the areas")
        return design, typed, x
