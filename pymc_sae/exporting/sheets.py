"""The tables that go into a fit's workbook."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.display import words_of
from pymc_sae._runtime.present.text import figure
from pymc_sae.describing import provenance
from pymc_sae.diagnostics.checks.outliers import outlier_table
from pymc_sae.diagnostics.verdict.reading import Verdict, verdict_of
from pymc_sae.estimation.results.flags import with_flags
from pymc_sae.estimation.results.record import (
    TableRecord,
    is_indexed_by_target,
    record_of,
    tables_by_target,
)
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.exporting.workbook import MAX_SHEET_ROWS, VERDICT_SHEET
from pymc_sae.fitting import Fit
from pymc_sae.publishing.tables import check_title, direct_beside
from pymc_sae.sampling.run import Run, require_fit


def _checks_in_words(run: Run, verdict: Verdict) -> dict[str, str]:
    lines = {}
    for number, row in enumerate(verdict.table.itertuples(), 1):
        text = f"{row.target or 'all'}, {check_title(run, row.check)}: {row.result}."
        if not pd.isna(row.figure):
            margin = row.figure - row.limit  # both get the digits that tell them apart
            observed = figure(row.figure, margin)
            limit = figure(row.limit, margin)
            text += f" The {row.measure} is {observed}, and the limit {limit}."
        lines[f"Check {number}"] = text
    return lines


def _definitions(record: TableRecord) -> str:
    """Say what those targets are whose names do not."""
    named = record.definitions.items()
    return "; ".join(f"{name}: {definition}" for name, definition in named if name != definition)


def _about(
    fit: Fit, record: TableRecord, verdict: Verdict, columns: dict[str, str]
) -> dict[str, str]:
    """Describe the estimates, with some of their ``columns``, and how the fit was made."""
    heading, points = words_of(verdict)
    target = record.target or ""
    return {
        "Verdict": heading,
        **{f"Finding {number}": point for number, point in enumerate(points, 1)},
        "Target": target if isinstance(target, str) else ", ".join(target),
        "Definitions": _definitions(record),
        "Intervals": f"{100 * record.ci_prob:g}%, equal-tailed" if record.ci_prob else "",
        "Note": record.note,
        **columns,
        **provenance(require_fit(fit)),
        "Convergence": fit.diagnostics.verdict,
    }


def _direct_sheet(run: Run, estimates: pd.DataFrame) -> pd.DataFrame | None:
    """Return the direct estimates of those targets that have them, or None if none has."""
    direct_by_target = {}
    for target, table in tables_by_target(estimates).items():
        direct = direct_beside(run, target, table)
        if direct is not None:
            direct_by_target[target] = direct
    if not direct_by_target:
        return None
    stacked = pd.concat(direct_by_target, names=["target"]).drop(columns="median")
    return stacked if is_indexed_by_target(estimates) else stacked.droplevel(0)


def _largest_residuals_first(outliers: pd.DataFrame) -> pd.DataFrame:
    """Sort the sampled units, and keep as many as a sheet holds."""
    order = np.argsort(-outliers["residual"].abs().to_numpy(), kind="stable")
    names = [name or "row" for name in outliers.index.names]
    return outliers.iloc[order[:MAX_SHEET_ROWS]].rename_axis(names)


def _unit_sheet(run: Run) -> tuple[str, pd.DataFrame] | None:
    """Name and make the sheet of sampled units. No yes or no, and no category, is unusual."""
    if not (run.family.has_errors or run.family.is_count):
        return None
    table = outlier_table(run).set_axis(run.data.units.row_names)
    return "Outliers" if run.family.has_errors else "Residuals", _largest_residuals_first(table)


def _verdict_sheet(*verdicts: Verdict) -> dict[str, pd.DataFrame]:
    """Make the sheet of those that did not pass, if there are any."""
    lines = []
    for verdict in verdicts:
        heading, points = words_of(verdict)
        lines += [] if verdict.ok else [heading, *points]
    if not lines:
        return {}
    index = pd.RangeIndex(len(lines), name="point")
    return {VERDICT_SHEET: pd.Series(lines, index).to_frame("verdict")}


def _about_sheet(about: dict[str, str]) -> pd.DataFrame:
    items = pd.Series({item: text for item, text in about.items() if text})
    return items.rename_axis("item").to_frame("value")


def _change_columns(record: TableRecord) -> dict[str, str]:
    return {
        "Changes": (
            f"The estimate is the {record.change_words}. The columns start and end are the two "
            "periods' estimates, and p_increase is the chance of a rise."
        )
    }


def change_sheets(fit: Fit, changes: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Gather the tables of a workbook that holds only changes."""
    record = record_of(changes)
    verdict = verdict_of(record)
    about = _about(fit, record, verdict, _change_columns(record))
    return {
        "Changes": changes,
        **_verdict_sheet(verdict),
        "Parameters": fit.summary(),
        "About": _about_sheet(about | _checks_in_words(require_fit(fit), verdict)),
    }


def fit_sheets(
    fit: Fit,
    estimates: pd.DataFrame,
    changes: pd.DataFrame | None,
    microdata: bool,
    caution: float,
    suppress: float,
) -> dict[str, pd.DataFrame]:
    """Gather the tables of a fit's workbook."""
    # Programs read the first sheet, so the estimates come before even a failed verdict.
    sheets = {"Estimates": with_flags(estimates, caution, suppress)}
    record = record_of(estimates)
    verdict = verdict_of(record)
    verdicts = [verdict]
    columns = {
        "Flags": f"caution when the CV is above {caution:.1%}, suppress above {suppress:.1%}"
    }
    if changes is not None:
        sheets["Changes"] = changes
        of_changes = record_of(changes)
        verdicts.append(verdict_of(of_changes))
        columns |= _change_columns(of_changes)
        columns["Note on the changes"] = of_changes.note
        columns["Verdict on the changes"] = words_of(verdicts[-1])[0]
    sheets |= _verdict_sheet(*verdicts)
    about = _about(fit, record, verdict, columns)
    run = require_fit(fit)
    if microdata and run.data.observed is not None:
        direct = _direct_sheet(run, estimates)
        if direct is not None:
            sheets["Direct estimates"] = direct
            if any(as_target(each).is_ratio for each in record.definitions.values()):
                about["Direct estimates"] = "A ratio's n counts only the units in its denominator."
        if run.data.is_area_level:
            outliers = outlier_table(run)
            sheets["Outliers"] = outliers.sort_values("standardised", key=np.abs, ascending=False)
            about["Outliers"] = "The direct estimates, furthest from their predictions first."
        elif unit_sheet := _unit_sheet(run):
            name, units = unit_sheet
            sheets[name] = units
            about[name] = (
                f"{len(units):,} of {run.data.information.n:,} sampled units, largest residual "
                "first. These are microdata."
            )
    sheets["Parameters"] = fit.summary()
    sheets["About"] = _about_sheet(about | _checks_in_words(run, verdict))
    return sheets
