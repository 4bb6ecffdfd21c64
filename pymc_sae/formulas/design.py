"""The design matrix: recorded on the sample, replayed on the population."""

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
from pymc_sae.constants.reading import (
    REPLAY_MAGNITUDE_TOLERANCE,
    REPLAY_MAX_ALTERNATE_ROWS,
    REPLAY_MAX_SINGLE_ROWS,
    REPLAY_RANGE_TOLERANCE,
)
from pymc_sae.errors import DataError
from pymc_sae.formulas.covariates import Levels
from pymc_sae.formulas.formula import Formula
from pymc_sae.formulas.functions import functions

INTERCEPT = "Intercept"

_filtering = threading.Lock()  # threads that overlap would restore each other's warning filters


def _matrix(formula: Formula, spec: Any, typed: pd.DataFrame, title: str, **options: Any) -> Any:
    """Evaluate formulaic's terms or model spec on a table, and report a failure as bad input."""
    stand_ins = {
        stand_in: typed[name]
        for stand_in, name in formula.spelling.columns.items()
        if name in typed
    }
    typed = typed.assign(**stand_ins)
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
    culprit = ""
    if largest:
        culprit = f" Column {quoted(largest)} has {len(levels[largest]):,} categories: is it an ID?"
    return DataError(
        f"The formula gives {count:,} design columns or more, and the limit is "
        f"{MAX_DESIGN_COLUMNS}.{culprit} Remove a term, or merge categories."
    )


def _fewest_columns(formula: Formula, term: Any, levels: Levels) -> int:
    """Return a lower bound on a term's design columns, from the categories in it."""
    count = 1
    for factor in term.factors:
        columns = formula.columns_of.get(factor.expr)
        if not columns or columns[0] not in levels:
            continue
        is_bare_column = formula.spelling.column(factor.expr) == columns[0]
        if is_bare_column or factor.expr.startswith("C("):
            count *= len(levels[columns[0]]) - 1
    return count


def _check_levels(formula: Formula, levels: Levels) -> None:
    """Refuse a constant category, and too many categories, before any matrix is made."""
    constant = [name for name, values in levels.items() if len(values) < 2]
    if constant:
        raise DataError(
            f"The covariate {listing(constant)} is constant in the sample. Remove it from the "
            "formula."
        )
    count = sum(_fewest_columns(formula, term, levels) for term in formula.terms)
    if count > MAX_DESIGN_COLUMNS:
        raise _too_wide(count, levels)


def _replay_subsets(x: Floats) -> list[list[int]]:
    """Choose rows to encode apart: each extreme row alone, and every other row backwards."""
    extreme_rows = sorted({*x.argmin(axis=0).tolist(), *x.argmax(axis=0).tolist()})
    subsets = [[row] for row in extreme_rows[:REPLAY_MAX_SINGLE_ROWS]]
    alternate_rows = range(len(x) - 1, -1, -2)
    subsets.append(list(alternate_rows[:REPLAY_MAX_ALTERNATE_ROWS]))
    return subsets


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
        repeated = [name for name, count in Counter(design.names).items() if count > 1]
        if repeated:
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
        columns = [self._plain_values(term, typed) for term in self.spec.terms]
        if any(column is None for column in columns):
            return self._checked(_matrix(self.formula, self.spec, typed, title), rows, title)
        return self._checked(np.array(columns).T, rows, title)  # in a third of formulaic's time

    def _plain_values(self, term: Any, typed: pd.DataFrame) -> Floats | None:
        """Return a term's values, if it is the intercept or one column of numbers."""
        if len(term.factors) > 1:
            return None
        factor = term.factors[0]
        method = factor.eval_method.value
        column = self.formula.spelling.column(factor.expr)
        if method == "lookup" and column not in self.levels:
            return typed[column].to_numpy(float)
        if method == "literal" and factor.expr == "1":
            return np.ones(len(typed))
        return None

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
            name = self.names[column]
            bad = undefined[:, column]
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
        ranges = np.ptp(x, axis=0)
        magnitudes = np.abs(x).max(axis=0)
        tolerance = REPLAY_RANGE_TOLERANCE * ranges + REPLAY_MAGNITUDE_TOLERANCE * magnitudes
        for subset in _replay_subsets(x):
            try:
                subsample = typed.iloc[subset].reset_index(drop=True)
                replayed = _matrix(self.formula, self.spec, subsample, title)
                gap = np.abs(np.asarray(replayed, dtype=float) - x[subset])
                differs = ~(gap <= tolerance)  # so that NaN differs
                culprits = [self.names[column] for column in np.flatnonzero(differs.any(axis=0))]
            except (DataError, ValueError):
                culprits = list(map(self.formula.spelling.as_written, computed))
            if culprits:
                raise DataError(
                    f"The term {listing(culprits)} cannot be replayed on the population: its value "
                    "for one row depends on the other rows. Use center(x) or scale(x), which keep "
                    "the sample's constants, or write the constant as a number."
                )
