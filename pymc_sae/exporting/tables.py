"""`export`, and tables as CSV or Parquet."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sae._runtime.output import PathLike, check_writable, replacing
from pymc_sae.constants.publication import CAUTION, SUPPRESS
from pymc_sae.data.periods.timeline import with_dates_as_text
from pymc_sae.errors import DataError
from pymc_sae.estimation.results.flags import check_thresholds, with_flags
from pymc_sae.estimation.results.summaries import holds_changes
from pymc_sae.exporting.sheets import change_sheets, fit_sheets
from pymc_sae.exporting.workbook import write_workbook
from pymc_sae.fitting import Fit
from pymc_sae.publishing.tables import changes_to_publish, table_to_publish
from pymc_sae.sampling.run import require_fit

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


def write_table(table: pd.DataFrame, path: PathLike, sheet: str) -> None:
    """Write one table, in the format that the path names."""
    suffix = check_output(path)
    with replacing(path) as draft:
        if suffix == ".csv":
            text = csv_text(table)
            # Without a byte-order mark, Excel on Windows garbles accents.
            draft.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
        elif suffix == ".xlsx":
            write_workbook(draft, {sheet: table})
        else:
            names = [f"{name}_label" if name in table else name for name in table.index.names]
            table.rename_axis(names).reset_index().to_parquet(draft, index=False)


def export(
    fit: Fit,
    path: PathLike,
    estimates: pd.DataFrame | None = None,
    *,
    microdata: bool | None = None,
    caution: float = CAUTION,
    suppress: float = SUPPRESS,
    flags: bool = False,
    changes: pd.DataFrame | None = None,
) -> None:
    """Write estimates to a file. A failed write leaves any old file as it was.

    Parameters
    ----------
    fit : Fit
        From `fit` or `load`.
    path : str or path-like
        A ``.csv`` or ``.parquet`` file gets the estimates. An ``.xlsx`` workbook gets them with
        their publication flags, and sheets for direct estimates, outliers (for a count,
        residuals), parameters and how the fit was made. Unless the estimates passed their checks,
        it opens on the verdict.
    estimates : pandas.DataFrame, optional
        A table from ``fit.estimates(...)`` or ``fit.changes(...)``. By default, the fit's default
        target. The fit knows its own tables after a join or a merge. Any other is written as not
        checked.
    microdata : bool, optional
        Whether a workbook gets the outliers and direct estimates, which reveal single units.
        By default it does, unless the fit was loaded from a file that was saved without them.
    caution, suppress : float
        As in `publication_flags`.
    flags : bool
        Whether a CSV or Parquet file gets the column ``flag``, as a workbook always does.
    changes : pandas.DataFrame, optional
        A table from ``fit.changes(...)``, for a workbook's second sheet. By default, with periods,
        that has the estimates' changes between the last two surveys.
    """
    microdata = require_fit(fit).shows_microdata(microdata)
    check_thresholds(caution, suppress)
    suffix = check_output(path)
    table = table_to_publish(fit, estimates, microdata)
    if changes is not None and (suffix != ".xlsx" or holds_changes(table)):
        raise DataError(
            "Only a workbook of estimates has a sheet for changes. For any other file, give the "
            "changes in place of the estimates."
        )
    if suffix != ".xlsx":
        if flags and not holds_changes(table):
            table = with_flags(table, caution, suppress)
        write_table(table, path, "Estimates")
        return
    if holds_changes(table):
        sheets = change_sheets(fit, table)
    else:
        changes = changes_to_publish(fit, changes, table, microdata)
        sheets = fit_sheets(fit, table, changes, microdata, caution, suppress)
    with replacing(path) as draft:
        write_workbook(draft, sheets)
