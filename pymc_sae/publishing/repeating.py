"""All that is needed to make a release again: its job or its Python, its inputs and versions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from pymc_sae._runtime.present.python_text import Code, statement
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.publishing.stacking import SINGLE
from pymc_sae.sampling.run import Run, installed_versions
from pymc_sae.tables.inputs import Input

_NOT_RECORDED = "# The release that saved this fit did not record its call of {function}."


class Repetition(NamedTuple):
    """What a report or a workbook records of how it was made."""

    job: str  # the text of a job file, if the command made it
    python: str  # the calls, if Python made it or its saved fit
    inputs: Sequence[Input]


def software(versions: Mapping[str, str]) -> str:
    """List some versions."""
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def versions_used(run: Run) -> dict[str, str]:
    """Name the software, by what it made. A saved fit may be from other versions."""
    now = installed_versions()
    if all(now.get(name) == version for name, version in run.versions.items()):
        return {"Software": software(now)}
    return {"Software": software(run.versions), "Software for the estimates": software(now)}


def fit_statements(run: Run) -> list[str]:
    """Give the calls that prepared the data and fitted them."""
    origin = run.data.origin
    return [
        origin.statement if origin.function else _NOT_RECORDED.format(function="prepare"),
        run.call or _NOT_RECORDED.format(function="fit"),
    ]


def fit_inputs(run: Run) -> list[Input]:
    """List what a fit has read."""
    return [*run.data.origin.inputs, *run.inputs]


def _table_statements(variable: str, table: pd.DataFrame) -> list[str]:
    calls = stored_record(table).calls or []
    if len(calls) == 1:
        return [f"{variable} = {calls[0]}"]
    if not calls:
        return [f"# {variable} is a table that has no record of its call."]
    return [*calls, f"# {variable} has rows from each of those."]


def _statements(variable: str, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    """Give the calls that made a table, or that of each level."""
    if SINGLE in tables:
        return _table_statements(variable, tables[SINGLE])
    lines = [f"{variable} = {{}}"]
    for level, table in tables.items():
        lines += _table_statements(f"{variable}[{level!r}]", table)
    return lines


def in_python(
    run: Run,
    function: str,
    suffix: str,
    tables: Mapping[str, Mapping[str, pd.DataFrame]],
    options: Mapping[str, Any],
    further_inputs: Sequence[Input] = (),
) -> Repetition:
    """Record the calls that lead to a file. Its name is left out, so that a copy has its bytes."""
    lines = fit_statements(run)
    for name, given in tables.items():
        lines += _statements(name, given)
    arguments = {name: Code(name) for name in tables}
    lines.append(
        statement(f"sae.{function}", Code("fit"), f"repeated{suffix}", **arguments, **options)
    )
    imports = ["import pandas as pd"] if any("pd." in line for line in lines) else []
    text = "\n".join([*imports, "import pymc_sae as sae", "", *lines])
    return Repetition("", text, [*fit_inputs(run), *further_inputs])
