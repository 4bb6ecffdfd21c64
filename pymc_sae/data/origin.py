"""Where prepared data came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pymc_sae._runtime.present.python_text import Code, given, python_text, statement
from pymc_sae.tables.inputs import IN_MEMORY, Input, digest_of_values, file_inputs, path_of
from pymc_sae.tables.labels import loose_name


@dataclass(frozen=True)
class Origin:
    """The call that prepared some data, and what it read. Early saved fits have an empty one."""

    function: str = ""
    arguments: dict[str, str] = field(default_factory=dict)  # each as Python
    inputs: tuple[Input, ...] = ()
    variable_labels: dict[str, str] = field(default_factory=dict)  # by column
    census_weights: str | None = None

    @classmethod
    def of(
        cls,
        function: str,
        arguments: Mapping[str, Any],
        inputs: list[Input],
        variable_labels: Mapping[str, str],
    ) -> "Origin":
        """Record a call, without its arguments that are None."""
        written = {name: python_text(value) for name, value in given(**arguments).items()}
        census_weights = arguments.get("census_weights")
        return cls(function, written, tuple(inputs), dict(variable_labels), census_weights)

    @property
    def statement(self) -> str:
        """The call, as Python."""
        arguments = {name: Code(text) for name, text in self.arguments.items()}
        return statement(f"data = sae.{self.function}", **arguments)

    def label(self, column: str) -> str:
        """Give a column's variable label, however its name was typed, or else that name."""
        by_loose_name = {loose_name(name): text for name, text in self.variable_labels.items()}
        return by_loose_name.get(loose_name(column), column)


def table_inputs(role: str, table: Any, values: pd.DataFrame | str) -> list[Input]:
    """Identify a table by its file, or else by the values that were read, or their digest."""
    path = path_of(table)
    if path is not None:
        return file_inputs(role, path)
    digest = values if isinstance(values, str) else digest_of_values([values])
    return [Input(role, IN_MEMORY, digest)]
