"""What a reader calls the columns, and the population that the figures count."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.mentions import with_columns_replaced
from pymc_sae.tables.labels import JOINT, loose_name

_DECLARED_CATEGORY = re.compile(r"\bC\(([^(),]+)[^\[]*\)(?=\[)")
_CATEGORY = re.compile(r"\[T\.(.*?)\]")
_QUOTED = re.compile(r"(?<!\w)'([^'\\\n]+)'(?!\w)")
_AFTER_BY = re.compile(r"(?<=s by )[^,.]+(?=,)")  # the grouping, in a benchmark's note


def _checked_text(argument: str, value: Any) -> str | None:
    if value is not None and not isinstance(value, str):
        raise DataError(f"{argument} must be text, not {quoted(value)}.")
    return value or None


@dataclass(frozen=True)
class Naming:
    """The words that the user or the data's files have for things."""

    data: Survey
    title: str | None
    labels: dict[str, str]  # by a column's loose name
    population_name: str | None

    @classmethod
    def checked(cls, data: Survey, title: Any, labels: Any, population_name: Any) -> "Naming":
        """Check the arguments. The user's labels go before the files'."""
        labels = {} if labels is None else labels
        is_mapping = isinstance(labels, Mapping)
        if not (is_mapping and all(isinstance(text, str) for text in (*labels, *labels.values()))):
            raise DataError("labels must be a dict from columns' names to the words for them.")
        merged = [*data.origin.variable_labels.items(), *labels.items()]
        return cls(
            data,
            None if title is None else str(title),
            {loose_name(column): label for column, label in merged},
            _checked_text("population_name", population_name),
        )

    def label(self, column: Any) -> str:
        """Name a column, or several that are joined."""
        name = str(column)
        parts = [name] if loose_name(name) in self.labels else name.split(JOINT)
        return JOINT.join(self.labels.get(loose_name(part)) or part for part in parts)

    def in_sentence(self, column: str) -> str:
        """Name a column among other words, from which quotes set a label apart."""
        label = self.label(column)
        return column if label == column else f"“{label}”"

    @cached_property
    def formula_columns(self) -> list[str]:
        """The response and the covariates."""
        formula = self.data.parsed_formula
        return [formula.response.column, *formula.columns]

    @property
    def variables(self) -> dict[str, str]:
        """The labels of those, and of any census weights."""
        weights = self.data.origin.census_weights
        columns = [*self.formula_columns, *([weights] if weights else [])]
        return {name: self.label(name) for name in columns if self.label(name) != name}

    def expression(self, name: str) -> str:
        """Reword a coefficient or a scale, such as ``log(income)`` or ``C(tenure)[T.rented]``."""
        name = _DECLARED_CATEGORY.sub(r"\1", name)
        return _CATEGORY.sub(
            r" = \1", with_columns_replaced(name, self.formula_columns, self.label)
        )

    def column_or_expression(self, name: str) -> str:
        """Reword what may be either."""
        is_labelled = self.label(name) != name
        return self.label(name) if is_labelled else self.expression(name)

    def reworded(self, text: str) -> str:
        """Put labels in place of the columns that one of the package's sentences names."""

        def in_quotes(match: re.Match[str]) -> str:
            label = self.column_or_expression(match[1]) if self.labels else match[1]
            return match[0] if label == match[1] else f"“{label}”"

        return _AFTER_BY.sub(lambda match: self.in_sentence(match[0]), _QUOTED.sub(in_quotes, text))

    @property
    def has_census_weights(self) -> bool:
        """Whether a unit of the census may count more than once."""
        areas = self.data.areas
        return not np.array_equal(areas.size, areas.mass, equal_nan=True)

    @property
    def who_is_counted(self) -> str:
        """Some sentences on the population, or none if its size is not known."""
        data = self.data
        is_counted = np.ones(len(data.areas.n), bool)
        when = ""
        if data.periods is not None:
            latest = data.periods.surveyed[-1]
            is_counted = data.periods.of_area == latest
            when = f" in {data.periods.texts[latest]}"
        n_units, n_counted = data.areas.size[is_counted].sum(), data.areas.mass[is_counted].sum()
        if np.isnan(n_units):
            return f"The figures count {self.population_name}." if self.population_name else ""
        if not self.has_census_weights:
            noun = self.population_name or "units"
            return f"The figures count a population of {n_units:,.0f} {noun}{when}, each once."
        column = data.origin.census_weights
        weight = self.in_sentence(column) if column else "weight"
        noun = f" {self.population_name}" if self.population_name else ""
        words = (
            f"The figures count a population of {n_counted:,.0f}{noun}{when}: each of the census's "
            f"{n_units:,.0f} units counts as many times as its {weight}."
        )
        if self.population_name:
            return words
        return f"{words} If that is a household's size, they count persons and not households."
