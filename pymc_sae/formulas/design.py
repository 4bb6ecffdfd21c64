"""The design matrix: recorded on the sample, replayed on the population."""

import math
import threading
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.limits import MAX_DESIGN_COLUMNS
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.formulas.covariates import Levels
from pymc_sae.formulas.formula import Formula
from pymc_sae.formulas.functions import functions

INTERCEPT = "Intercept"

_filtering = threading.Lock()  # threads that overlap would restore each other's warning filters


def _matrix(formula: Formula, spec: Any, typed: pd.DataFrame, title: str, **options: Any) -> Any:
    stand_ins = formula.spelling.columns.items()
    typed = typed.assign(**{own: typed[name] for own, name in stand_ins if name in typed})
    context = functions(centred_splines=formula.centres_splines)
    try:
        with _filtering, warnings.catch_warnings(), np.errstate(all="ignore"):
            # formulaic would only warn, and treat an unseen category as the reference.
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(typed, context=context, **options)
    except DataMismatchWarning as mismatch:
        raise DataError(
            f"There are categories in {title} that the sample lacks, so they have no "
            f"coefficient. {str(mismatch).split('. ')[0]}."
        ) from None
    except Exception as error:  # the formula is the user's code, and may raise anything
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise DataError(
            f"Cannot evaluate the formula on {title}. {formula.spelling.as_written(reason)}"
        ) from error


def _too_wide(count: int, levels: Levels) -> DataError:
    largest = max(levels, key=lambda name: len(levels[name]), default=None)
    culprit = (
        f" Column {quoted(largest)} has {len(levels[largest]):,} categories: is it an ID?"
        if largest
        else ""
    )
    return DataError(
        f"The formula gives {count:,} design columns or more, and the limit is "
        f"{MAX_DESIGN_COLUMNS}.{culprit} Remove a term, or merge categories."
    )


def _check_levels(formula: Formula, levels: Levels) -> None:
    if single := [name for name, values in levels.items() if len(values) < 2]:
        raise DataError(
            f"The covariate {listing(single)} is constant in the sample. Remove it from the "
            "formula."
        )
    whole = {name: len(values) - 1 for name, values in levels.items()}
    count = sum(
        math.prod(
            whole.get(columns[0], 1)
            for factor in term.factors
            if (columns := formula.columns_of.get(factor.expr))
            and (formula.spelling.column(factor.expr) == columns[0] or factor.expr.startswith("C("))
        )
        for term in formula.terms
    )
    if count > MAX_DESIGN_COLUMNS:
        raise _too_wide(count, levels)


@dataclass(frozen=True)
class Design:
    """The formula's right side, with the constants and levels that the sample gave it."""

    formula: Formula
    levels: Levels
    spec: Any

    @classmethod
    def record(
        cls, formula: Formula, levels: Levels, typed: pd.DataFrame, rows: pd.Index, title: str
    ) -> tuple["Design", Floats]:
        """Encode the sample, and keep what is needed to encode other rows alike."""
        _check_levels(formula, levels)
        matrix = _matrix(formula, formula.terms, typed, title, output="numpy", na_action="ignore")
        if matrix.shape[1] > MAX_DESIGN_COLUMNS:
            raise _too_wide(matrix.shape[1], levels)
        design = cls(formula, levels, matrix.model_spec)
        if repeated := [name for name, count in Counter(design.names).items() if count > 1]:
            raise DataError(
                f"More than one coefficient would be named {listing(repeated)}. Rename that column."
            )
        x = design._checked(matrix, rows, title)
        design._check_replay(typed, x, title)
        return design, x

    @property
    def names(self) -> tuple[str, ...]:
        """The design columns."""
        return tuple(map(self.formula.spelling.as_written, self.spec.column_names))

    def encode(self, typed: pd.DataFrame, rows: pd.Index, title: str) -> Floats:
        """Encode other rows exactly as the sample was."""
        columns = [self._as_it_stands(term, typed) for term in self.spec.terms]
        if any(column is None for column in columns):
            return self._checked(_matrix(self.formula, self.spec, typed, title), rows, title)
        return self._checked(np.array(columns).T, rows, title)  # in a third of formulaic's time

    def _as_it_stands(self, term: Any, typed: pd.DataFrame) -> Floats | None:
        """Give a term's values, if it is the intercept or one column of numbers."""
        factor, *others = term.factors
        method = None if others else factor.eval_method.value
        column = self.formula.spelling.column(factor.expr)
        if method == "lookup" and column not in self.levels:
            return typed[column].to_numpy(float)
        return np.ones(len(typed)) if method == "literal" and factor.expr == "1" else None

    def sources(self) -> dict[str, list[str]]:
        """List the table columns behind each design column."""
        return {
            self.names[position]: self.formula.term_columns(term)
            for term, positions in self.spec.term_indices.items()
            for position in positions
        }

    def _checked(self, matrix: Any, rows: pd.Index, title: str) -> Floats:
        x = np.array(matrix, dtype=float, order="C")
        undefined = ~np.isfinite(x)
        if undefined.any():
            column = int(undefined.any(axis=0).argmax())
            name, bad = self.names[column], undefined[:, column]
            advice = "write log(x + c) with a number c" if "log" in name else "change the term"
            raise DataError(
                f"The term {quoted(name)} is undefined or infinite in "
                f"{counted(int(bad.sum()), 'row')} of {title} ({listing(rows[bad])}). Correct "
                f"those values, or {advice}."
            )
        return x

    def _check_replay(self, typed: pd.DataFrame, x: Floats, title: str) -> None:
        """Refuse a term whose value for a row depends on the other rows, like x - x.mean()."""
        computed = [expr for expr, columns in self.formula.columns_of.items() if [expr] != columns]
        if not computed:
            return
        ends = {*x.argmin(axis=0).tolist(), *x.argmax(axis=0).tolist()}
        subsets = [[row] for row in sorted(ends)[:8]] + [list(range(len(x) - 1, -1, -2))[:5000]]
        tolerance = 1e-9 * np.ptp(x, axis=0) + 1e-14 * np.abs(x).max(axis=0)
        for subset in subsets:
            try:
                some = typed.iloc[subset].reset_index(drop=True)
                again = _matrix(self.formula, self.spec, some, title)
                differs = ~(np.abs(np.asarray(again, dtype=float) - x[subset]) <= tolerance)
                culprits = [self.names[column] for column in np.flatnonzero(differs.any(axis=0))]
            except (DataError, ValueError):
                culprits = list(map(self.formula.spelling.as_written, computed))
            if culprits:
                raise DataError(
                    f"The term {listing(culprits)} cannot be replayed on the population: its value "
                    "for one row depends on the other rows. Use center(x) or scale(x), which keep "
                    "the sample's constants, or write the constant as a number."
                )
