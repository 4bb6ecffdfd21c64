"""`export`: a release as CSV, Parquet or a workbook."""

from collections.abc import Mapping

import pandas as pd

from pymc_sae._runtime.output import PathLike, replacing
from pymc_sae.errors import DataError
from pymc_sae.estimation.results.flags import USUAL_CAUTION, USUAL_SUPPRESS, FlagRule
from pymc_sae.estimation.results.summaries import holds_changes
from pymc_sae.exporting.sheets import change_sheets, release_sheets
from pymc_sae.exporting.tables import check_output, write_table
from pymc_sae.exporting.workbook import write_workbook
from pymc_sae.fitting import Fit
from pymc_sae.publishing.release import Policy, Release, Tables, by_level
from pymc_sae.publishing.repeating import Repetition, in_python
from pymc_sae.publishing.stacking import SINGLE, as_one_table
from pymc_sae.publishing.tables import indexed_again, table_to_publish
from pymc_sae.sampling.run import require_fit

_WORKBOOK = ".xlsx"


def estimates_as_one_table(release: Release, with_flags: bool) -> pd.DataFrame:
    """Give every level's estimates. If some are withheld, their flags say why."""
    needs_flags = with_flags or release.policy.withholds
    return as_one_table(
        {level.name: level.flagged if needs_flags else level.shown for level in release.levels}
    )


def write_estimates(
    release: Release, path: PathLike, repetition: Repetition, *, with_flags: bool
) -> None:
    """Write a release, in the format that the path names."""
    if check_output(path) != _WORKBOOK:
        write_table(estimates_as_one_table(release, with_flags), path, "Estimates")
        return
    sheets = release_sheets(release, repetition)
    with replacing(path) as draft:
        write_workbook(draft, sheets)


def write_changes(
    fit: Fit,
    policy: Policy,
    changes: dict[str, pd.DataFrame],
    path: PathLike,
    repetition: Repetition,
) -> None:
    """Write the changes of each level, to a file of their own."""
    if check_output(path) != _WORKBOOK:
        write_table(as_one_table(changes), path, "Changes")
        return
    sheets = change_sheets(fit, policy.naming, changes, repetition)
    with replacing(path) as draft:
        write_workbook(draft, sheets)


def _changes_alone(
    fit: Fit, policy: Policy, tables: Mapping[str, pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """Check changes that are given in place of estimates."""
    if policy.withholds:
        raise DataError(
            "A change is withheld if either of its estimates is, so withholding needs those too. "
            "Write a workbook of the estimates, which has a sheet for the changes."
        )
    return {
        name: table_to_publish(
            fit, table if name == SINGLE else indexed_again(fit, table), policy.microdata
        )
        for name, table in tables.items()
    }


def export(
    fit: Fit,
    path: PathLike,
    estimates: Tables | None = None,
    *,
    microdata: bool | None = None,
    caution: float = USUAL_CAUTION,
    suppress: float = USUAL_SUPPRESS,
    flags: bool = False,
    changes: Tables | None = None,
    rule: str = "cv",
    withhold: bool = False,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    population_name: str | None = None,
) -> None:
    """Write estimates to a file. A failed write leaves any old file as it was.

    Parameters
    ----------
    fit : Fit
        From `fit` or `load`.
    path : str or path-like
        A ``.csv`` or ``.parquet`` file gets the estimates. An ``.xlsx`` workbook gets them with
        their publication flags, and sheets for direct estimates, outliers (for a count,
        residuals), parameters and how to repeat the work. Unless the estimates passed their checks,
        it opens on the verdict.
    estimates : pandas.DataFrame or dict of them, optional
        A table from ``fit.estimates(...)`` or ``fit.changes(...)``. By default, the fit's default
        target. The fit knows its own tables after a join or a merge. Any other is written as not
        checked. A dict has a table for each level, such as districts and provinces. They are
        written as one, with the columns ``level``, ``target`` and ``area``.
    microdata : bool, optional
        Whether a workbook gets the outliers and direct estimates, which reveal single units.
        By default it does, unless the fit was loaded from a file that was saved without them.
    caution, suppress, rule
        As in `publication_flags`.
    flags : bool
        Whether a CSV or Parquet file gets the column ``flag``, as a workbook always does.
    changes : pandas.DataFrame or dict of them, optional
        From ``fit.changes(...)``, for a workbook's second sheet. By default, with periods, that has
        the estimates' changes between the last two surveys.
    withhold : bool
        Whether to blank the suppressed estimates, with their direct estimates and their changes.
        The file then has the flags.
    title, labels, population_name
        As in `write_report`, for a workbook's sheet About.
    """
    flag_rule = FlagRule.checked(rule, caution, suppress)
    policy = Policy.checked(fit, flag_rule, microdata, withhold, title, labels, population_name)
    run = require_fit(fit)
    suffix = check_output(path)
    tables = by_level("estimates", estimates)
    are_changes = all(map(holds_changes, tables.values()))
    if changes is not None and (suffix != _WORKBOOK or are_changes):
        raise DataError(
            "Only a workbook of estimates has a sheet for changes. For any other file, give the "
            "changes in place of the estimates."
        )
    options = policy.as_arguments(labels)
    if are_changes:
        tables = _changes_alone(fit, policy, tables)
        repetition = in_python(run, "export", suffix, {"estimates": tables}, options)
        write_changes(fit, policy, tables, path, repetition)
        return
    release = Release.of(fit, policy, estimates, changes, with_changes=suffix == _WORKBOOK)
    repetition = in_python(
        run, "export", suffix, release.given_tables(changes is not None), options
    )
    write_estimates(release, path, repetition, with_flags=flags)
