"""An Excel workbook that a person can read."""

import datetime
import io
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from pymc_sae._runtime.present.display import words_of
from pymc_sae._runtime.present.text import figure
from pymc_sae.describing import decimals_for, provenance
from pymc_sae.diagnostics.checks.outliers import outlier_table
from pymc_sae.diagnostics.verdict.reading import Verdict, verdict_of
from pymc_sae.errors import DataError
from pymc_sae.estimation.results.publication import matching_direct, with_flags
from pymc_sae.estimation.results.record import record_of, tables_by_target
from pymc_sae.fitting import Fit
from pymc_sae.sampling.run import require_fit

_VERDICT = "Verdict"  # the sheet that a workbook opens on, if it has one
_MOST_ROWS = 1_048_575  # under the header, in Excel
_WIDEST = 100
_FIXED_FORMATS = {
    "cv": "0.0%",
    "p_secondary": "0.000",
    "p_wide": "0.000",
    "r_hat": "0.000",
    "ess_bulk": "#,##0",
    "ess_tail": "#,##0",
    "n": "#,##0",
    "N": "#,##0",
    "N_weighted": "#,##0",
    "p_above": "0.000",
    "standardised": "0.0",
}
_SAME_UNITS = ("estimate", "sd", "median", "lower", "upper", "mean")


def _checks_in_words(verdict: Verdict) -> dict[str, str]:
    lines = {}
    for number, row in enumerate(verdict.table.itertuples(), 1):
        text = f"{row.target or 'all'}, {row.check.replace('_', ' ')}: {row.result}."
        if not pd.isna(row.figure):
            found, limit = (figure(own, row.figure - row.limit) for own in (row.figure, row.limit))
            text += f" The {row.measure} is {found}, and the limit {limit}."
        lines[f"Check {number}"] = text
    return lines


def fit_sheets(
    fit: Fit, estimates: pd.DataFrame, microdata: bool, caution: float, suppress: float
) -> dict[str, pd.DataFrame]:
    """Gather the tables of a fit's workbook."""
    sheets = {"Estimates": with_flags(estimates, caution, suppress)}
    record = record_of(estimates)
    target, share, verdict = record.target or "", record.ci_prob, verdict_of(record)
    heading, points = words_of(verdict)
    about = {
        "Verdict": heading,
        **{f"Finding {k + 1}": point for k, point in enumerate(points)},
        "Target": target if isinstance(target, str) else ", ".join(target),
        "Intervals": f"{100 * share:g}%, equal-tailed" if share else "",
        "Note": record.note,
        "Flags": f"caution when the CV is above {caution:.1%}, suppress above {suppress:.1%}",
        **provenance(require_fit(fit)),
        "Convergence": fit.diagnostics.verdict,
    }
    if microdata and (run := require_fit(fit)).data.microdata is not None:
        own = tables_by_target(estimates)
        found = {name: matching_direct(run.data, name, table) for name, table in own.items()}
        if direct := {name: table for name, table in found.items() if table is not None}:
            both = pd.concat(direct, names=["target"]).drop(columns="median")
            sheets["Direct estimates"] = both if estimates.index.nlevels > 1 else both.droplevel(0)
        outliers = outlier_table(run).set_axis(run.data.units.row_names)
        order = np.argsort(-outliers["residual"].abs().to_numpy(), kind="stable")
        names = [name or "row" for name in outliers.index.names]
        sheets["Outliers"] = outliers.iloc[order[:_MOST_ROWS]].rename_axis(names)
        about["Outliers"] = (
            f"{len(sheets['Outliers']):,} of {len(outliers):,} sampled units, largest residual "
            "first. These are microdata."
        )
    sheets["Parameters"] = fit.summary()
    about |= _checks_in_words(verdict)
    sheets["About"] = (
        pd.Series({k: v for k, v in about.items() if v}).rename_axis("item").to_frame("value")
    )
    if not verdict.ok:  # programs read the first sheet, so the estimates stay there
        told = pd.Series([heading, *points], pd.RangeIndex(len(points) + 1, name="point"))
        return {"Estimates": sheets.pop("Estimates"), _VERDICT: told.to_frame("verdict"), **sheets}
    return sheets


def _number_format(decimals: int) -> str:
    return "0.000E+00" if decimals > 8 else "#,##0" + "." * bool(decimals) + "0" * decimals


def _row_decimals(table: pd.DataFrame) -> list[int]:
    """Give each row's decimals: alike within a target, and each parameter's own."""
    if "lower" not in table:
        return [3] * len(table)
    spans = (table["upper"] - table["lower"]).where(
        lambda span: span > 1e-12 * table["upper"].abs(), table["upper"] / 100
    )
    if "estimate" in table:
        spans = spans.groupby(
            table.index.get_level_values(0) if table.index.nlevels > 1 else np.zeros(len(table))
        ).transform("median")
    return [decimals_for(span) for span in spans]


def _write_sheet(book: Any, name: str, table: pd.DataFrame) -> None:
    sheet, styles = book.add_worksheet(name), {}

    def style(**properties: Any) -> Any:
        key = str(properties)
        if key not in styles:
            styles[key] = book.add_format({"valign": "top", **properties})
        return styles[key]

    flat, decimals = table.reset_index(allow_duplicates=True), _row_decimals(table)
    for column, (title, cells) in enumerate(flat.items()):
        numeric = pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_bool_dtype(cells)
        sheet.write_string(
            0, column, str(title), style(bold=True, bottom=1, align="right" if numeric else "left")
        )
        own = decimals_for(cells.abs().median()) if numeric else 0
        width = len(str(title)) + 4
        for row, value in enumerate(cells.tolist()):
            if pd.isna(value):
                continue
            if (
                isinstance(value, Real)
                and not isinstance(value, bool)
                and abs(float(value)) < (1e15 if isinstance(value, int) else np.inf)
            ):
                places = decimals[row] if title in _SAME_UNITS else own
                is_label = column < table.index.nlevels or isinstance(value, int)
                shown = (
                    "General" if is_label else _FIXED_FORMATS.get(title) or _number_format(places)
                )
                sheet.write_number(row + 1, column, value, style(num_format=shown))
                width = max(
                    width, len(str(value) if is_label else f"{value:,.{min(places, 8)}f}") + 2
                )
            else:  # never write(), which would run =1+1 and follow a URL
                text = str(value)
                sheet.write_string(
                    row + 1,
                    column,
                    text,
                    style(num_format="@", text_wrap=len(text) > _WIDEST)
                    if len(text) < 255
                    else style(text_wrap=True),
                )
                width = max(width, len(text) + 2)
        sheet.set_column(column, column, min(max(width, 9), _WIDEST))
    sheet.freeze_panes(1, table.index.nlevels)


def write_workbook(path: Path, sheets: Mapping[str, pd.DataFrame]) -> None:
    """Write each table to its sheet."""
    if any(len(table) > _MOST_ROWS for table in sheets.values()):
        raise DataError(f"Excel holds {_MOST_ROWS:,} rows at most. Write .csv or .parquet instead.")
    contents = io.BytesIO()
    with xlsxwriter.Workbook(contents, {"in_memory": True}) as book:
        # A fixed date, so that the same seed gives the same bytes.
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})
        for name, table in sheets.items():
            _write_sheet(book, name, table)
        if _VERDICT in sheets:
            book.get_worksheet_by_name(_VERDICT).activate()
    path.write_bytes(contents.getvalue())
