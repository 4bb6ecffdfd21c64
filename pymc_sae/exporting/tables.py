"""One table, as CSV, Parquet or a workbook."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sae._runtime.output import PathLike, check_writable, replacing
from pymc_sae.data.periods.timeline import with_dates_as_text
from pymc_sae.errors import DataError
from pymc_sae.exporting.workbook import write_workbook

_FORMATS = (".csv", ".parquet", ".xlsx")
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def _cell_text(value: Any) -> str:
    if not isinstance(value, str):
        return "" if pd.isna(value) else str(value)
    excel_would_run_it = _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if excel_would_run_it else value


def csv_text(table: pd.DataFrame) -> str:
    """Write a table in full precision, with an apostrophe before text that Excel would run."""
    flat = with_dates_as_text(table).reset_index(allow_duplicates=True)
    lines = []
    for row in [flat.columns, *flat.itertuples(index=False)]:
        line = io.StringIO()
        # The writer's default line end makes it quote both \r and \n.
        csv.writer(line).writerow(map(_cell_text, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def check_output(path: PathLike) -> str:
    """Refuse a path that cannot be written or whose format is unknown; return the format."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise DataError(
            f"Cannot tell the format of {Path(path).name!r}. End it in .csv, .parquet or .xlsx."
        )
    check_writable(path)
    return suffix


def write_table(
    table: pd.DataFrame, path: PathLike, sheet: str, about: pd.DataFrame | None = None
) -> None:
    """Write one table, in the format that the path names. A workbook may get a sheet about it."""
    suffix = check_output(path)
    with replacing(path) as draft:
        if suffix == ".csv":
            text = csv_text(table)
            # Without a byte-order mark, Excel on Windows garbles accents.
            draft.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
        elif suffix == ".xlsx":
            write_workbook(
                draft, {sheet: table} if about is None else {sheet: table, "About": about}
            )
        else:
            names = [f"{name}_label" if name in table else name for name in table.index.names]
            table.rename_axis(names).reset_index().to_parquet(draft, index=False)
