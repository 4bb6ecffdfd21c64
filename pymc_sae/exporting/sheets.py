"""The tables that go into a release's workbook."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.display import words_of
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.diagnostics.checks.outliers import outlier_table
from pymc_sae.diagnostics.verdict.reading import Verdict
from pymc_sae.estimation.grouping import TARGET_LEVEL
from pymc_sae.estimation.results.record import TableRecord, is_indexed_by_target, record_of
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.exporting.about import about_changes, about_release, about_sheet
from pymc_sae.exporting.workbook import MAX_SHEET_ROWS, VERDICT_SHEET
from pymc_sae.fitting import Fit
from pymc_sae.publishing.naming import Naming
from pymc_sae.publishing.parameters import parameter_meanings
from pymc_sae.publishing.release import Level, Release, merged_verdict
from pymc_sae.publishing.repeating import Repetition
from pymc_sae.publishing.stacking import as_one_table
from pymc_sae.sampling.run import Run, require_fit


def of_every_level(
    release: Release, table_of: Callable[[Level], pd.DataFrame | None]
) -> pd.DataFrame | None:
    """Stack a table of each level that has one."""
    tables = {level.name: table_of(level) for level in release.levels}
    present = {name: table for name, table in tables.items() if table is not None}
    return as_one_table(present) if present else None


def _direct_estimates(level: Level) -> pd.DataFrame | None:
    """Return the direct estimates of those targets that have them, or None if none has."""
    tables = {name: rows.shown_direct for name, rows in level.by_target.items()}
    present = {name: table for name, table in tables.items() if table is not None}
    if not present:
        return None
    table = pd.concat(present, names=[TARGET_LEVEL]).drop(columns="median")
    if is_indexed_by_target(level.table):
        return table
    (name,) = present
    return TableRecord(name, by=record_of(level.table).by).attach(table.droplevel(0))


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
    if run.data.periods is not None:  # the first column is the area, which may end in a date
        table.isetitem(0, table.iloc[:, 0].map(period_text))
    return "Outliers" if run.family.has_errors else "Residuals", _largest_residuals_first(table)


def _verdict_sheet(*verdicts: Verdict | None) -> dict[str, pd.DataFrame]:
    """Make the sheet of those that did not pass, if there are any."""
    lines = []
    for verdict in verdicts:
        if verdict is not None and not verdict.ok:
            heading, points = words_of(verdict)
            lines += [heading, *points]
    if not lines:
        return {}
    index = pd.RangeIndex(len(lines), name="point")
    return {VERDICT_SHEET: pd.Series(lines, index).to_frame("verdict")}


def _parameter_sheet(fit: Fit, naming: Naming) -> pd.DataFrame:
    table = fit.summary()
    return table.assign(meaning=parameter_meanings(require_fit(fit), naming, table.index))


def change_sheets(
    fit: Fit, naming: Naming, changes: dict[str, pd.DataFrame], repetition: Repetition
) -> dict[str, pd.DataFrame]:
    """Gather the tables of a workbook that holds only changes, which are by level."""
    verdict = merged_verdict(changes, "changes")
    return {
        "Changes": as_one_table(changes),
        **_verdict_sheet(verdict),
        "Parameters": _parameter_sheet(fit, naming),
        "About": about_sheet(about_changes(fit, naming, changes, verdict), repetition),
    }


def _microdata_sheets(release: Release) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """Make the sheets that reveal single units, and what the sheet About says of each."""
    run = release.run
    sheets = {}
    remarks = {}
    direct = of_every_level(release, _direct_estimates)
    if direct is not None:
        sheets["Direct estimates"] = direct
        records = [record_of(level.table) for level in release.levels]
        definitions = [each for record in records for each in record.definitions.values()]
        if any(as_target(each).is_ratio for each in definitions):
            remarks["Direct estimates"] = "A ratio's n counts only the units in its denominator."
    if run.data.is_area_level:
        outliers = release.without_withheld_areas(outlier_table(run))
        sheets["Outliers"] = outliers.sort_values("standardised", key=np.abs, ascending=False)
        remarks["Outliers"] = "The direct estimates, furthest from their predictions first."
    elif unit_sheet := _unit_sheet(run):
        name, units = unit_sheet
        sheets[name] = units
        remarks[name] = (
            f"{len(units):,} of {run.data.information.n:,} sampled units, largest residual first. "
            "These are microdata."
        )
    return sheets, remarks


def release_sheets(release: Release, repetition: Repetition) -> dict[str, pd.DataFrame]:
    """Gather the tables of a release's workbook."""
    # Programs read the first sheet, so the estimates come before even a failed verdict.
    sheets = {"Estimates": as_one_table({level.name: level.flagged for level in release.levels})}
    changes = of_every_level(release, lambda level: level.shown_changes)
    if changes is not None:
        sheets["Changes"] = changes
    sheets |= _verdict_sheet(release.verdict, release.verdict_on_changes)
    remarks: dict[str, str] = {}
    if release.policy.microdata:
        of_microdata, remarks = _microdata_sheets(release)
        sheets |= of_microdata
    sheets["Parameters"] = _parameter_sheet(release.fit, release.policy.naming)
    sheets["About"] = about_sheet(about_release(release, remarks), repetition)
    return sheets
