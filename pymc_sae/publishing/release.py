"""`Release`: a fit's tables at each level, with their flags and all that is said about them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_sae._runtime.arguments import truth_value
from pymc_sae._runtime.arrays import Bools
from pymc_sae._runtime.present.python_text import given
from pymc_sae._runtime.present.text import listing
from pymc_sae.diagnostics.verdict.reading import Verdict, findings_of
from pymc_sae.errors import DataError
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.flags import FlagRule
from pymc_sae.estimation.results.record import record_of, tables_by_target
from pymc_sae.estimation.results.summaries import holds_changes, require_estimates
from pymc_sae.fitting import Fit
from pymc_sae.publishing.agreement import disagreements
from pymc_sae.publishing.gain import Gain
from pymc_sae.publishing.naming import Naming
from pymc_sae.publishing.stacking import SINGLE
from pymc_sae.publishing.tables import (
    changes_to_publish,
    direct_beside,
    grouping_of,
    indexed_again,
    table_to_publish,
)
from pymc_sae.publishing.withholding import blanked, ends_among
from pymc_sae.sampling.run import Run, require_fit

Tables: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame]  # one, or one for each level


@dataclass(frozen=True)
class Policy:
    """What the user has decided about every file."""

    rule: FlagRule
    microdata: bool
    withholds: bool
    naming: Naming

    @classmethod
    def checked(
        cls,
        fit: Fit,
        rule: FlagRule,
        microdata: bool | None,
        withhold: Any,
        title: Any,
        labels: Any,
        population_name: Any,
    ) -> "Policy":
        """Check the arguments that `export` and `write_report` share."""
        run = require_fit(fit)
        naming = Naming.checked(run.data, title, labels, population_name)
        return cls(rule, run.shows_microdata(microdata), truth_value("withhold", withhold), naming)

    def as_arguments(self, labels: Any) -> dict[str, Any]:
        """Give those arguments again, for the record of the call."""
        return given(
            title=self.naming.title,
            labels=labels or None,
            population_name=self.naming.population_name,
            rule=self.rule.name,
            caution=self.rule.caution,
            suppress=self.rule.suppress,
            withhold=self.withholds or None,
            microdata=self.microdata,
        )


@dataclass(frozen=True, eq=False)
class Level:
    """One table of estimates, of one target or several. Files take it from `shown`."""

    name: str
    run: Run
    policy: Policy
    table: pd.DataFrame
    changes: pd.DataFrame | None

    @cached_property
    def flags(self) -> pd.Series:
        """Each row's flag."""
        return self.policy.rule.flags(self.table)

    @property
    def is_suppressed(self) -> Bools:
        """Which rows are flagged so."""
        return (self.flags == "suppress").to_numpy(bool, na_value=False)

    def withheld_from(self, table: pd.DataFrame) -> pd.DataFrame:
        """Blank the suppressed rows of a table on this one's index, if the user asks for that."""
        return blanked(table, self.is_suppressed) if self.policy.withholds else table

    @cached_property
    def shown(self) -> pd.DataFrame:
        """The estimates that may be seen."""
        return self.withheld_from(self.table)

    @property
    def flagged(self) -> pd.DataFrame:
        """Those, with the column ``flag``."""
        return self.shown.assign(flag=self.flags.array)

    @property
    def shows_areas(self) -> Bools | bool:
        """Which areas are not suppressed. Rows that cannot be placed may be any area's."""
        groups = grouping_of(self.run, self.table)
        if groups is None:
            return not self.is_suppressed.any()
        suppressed = self.table.index[self.is_suppressed]
        if not suppressed.isin(groups.labels).all():
            return False
        if groups.of_area is None:
            return True
        is_one_area = np.bincount(groups.of_area) == 1
        return ~(groups.labels.isin(suppressed) & is_one_area)[groups.of_area]

    @cached_property
    def is_change_suppressed(self) -> Bools:
        """Which changes are from or to an estimate that is suppressed.

        Where values are withheld, so may be any estimate that is not in the table.
        """
        assert self.changes is not None and self.run.data.periods is not None
        period = self.run.data.periods.column
        if self.policy.withholds:
            return ~ends_among(self.changes, self.table, ~self.is_suppressed, period).all(axis=1)
        return ends_among(self.changes, self.table, self.is_suppressed, period).any(axis=1)

    @cached_property
    def shown_changes(self) -> pd.DataFrame | None:
        """The changes that may be seen."""
        if self.changes is None or not self.policy.withholds:
            return self.changes
        return blanked(self.changes, self.is_change_suppressed)

    @cached_property
    def by_target(self) -> dict[str, "Level"]:
        """Each target's rows."""
        return {
            name: replace(self, table=rows, changes=None)
            for name, rows in tables_by_target(self.table).items()
        }

    @cached_property
    def direct(self) -> pd.DataFrame | None:
        """The direct estimates of a single target, if the data give any."""
        (name,) = self.by_target
        return None if self.run.data.observed is None else direct_beside(self.run, name, self.table)

    @property
    def shown_direct(self) -> pd.DataFrame | None:
        """Those that may be seen. That of an area with one unit is that unit's response."""
        if not self.policy.microdata or self.direct is None:
            return None
        return self.withheld_from(self.direct)

    @property
    def gain(self) -> Gain | None:
        """What a single target has gained over them. It reveals no unit."""
        record = record_of(self.table)
        if record.direct_from or self.flags.isna().all() or self.direct is None:
            return None
        gain = Gain.of(self.table, self.direct, self.policy.rule.limits(self.table))
        return gain if gain.n_rows else None


def subject_at(level: str, target: str) -> str:
    """Name a target among those of every level."""
    return f"{target} ({level})" if target and level else target or level


def by_level(argument: str, tables: Any) -> dict[str, Any]:
    """Check a dict of tables. Anything else is the one level."""
    if not isinstance(tables, Mapping):
        return {SINGLE: tables}
    named = {str(name): table for name, table in tables.items()}
    if not named or len(named) < len(tables) or SINGLE in named:
        raise DataError(f"A dict of {argument} needs at least one table, and a name for each.")
    return {name: require_estimates(table, or_changes=True) for name, table in named.items()}


def merged_verdict(tables: Mapping[str, pd.DataFrame], subject: str) -> Verdict:
    """Give one verdict on a table of each level. What bears on all of them is said once."""
    findings = {level: findings_of(record_of(table)) for level, table in tables.items()}
    merged: list[Finding] = []
    for level, of_level in findings.items():
        for finding in of_level:
            is_shared = not finding.target and all(finding in each for each in findings.values())
            merged.append(
                finding if is_shared else replace(finding, target=subject_at(level, finding.target))
            )
    return Verdict(tuple(dict.fromkeys(merged)), subject)


@dataclass(frozen=True, eq=False)
class Release:
    """What goes into a table, a workbook and a report."""

    fit: Fit
    policy: Policy
    levels: list[Level]
    disagreements: list[str]  # where one level does not add up to another

    @classmethod
    def of(
        cls, fit: Fit, policy: Policy, estimates: Any, changes: Any, *, with_changes: bool = True
    ) -> "Release":
        """Take a table or a dict of them, with the changes that are given or else the latest."""
        run = require_fit(fit)
        tables = by_level("estimates", estimates)
        given_changes = {} if changes is None else by_level("changes", changes)
        if not given_changes.keys() <= tables.keys():
            keys = listing(tables) if SINGLE not in tables else "one table, and not a dict"
            raise DataError(f"Give the changes as the estimates are given: {keys}.")
        levels = []
        for name, table in tables.items():
            if holds_changes(table):
                raise DataError(
                    "Give the changes as changes=, and a table from Fit.estimates or none."
                )
            if name != SINGLE:
                table = indexed_again(fit, table)
            table = table_to_publish(fit, table, policy.microdata)
            of_level = given_changes.get(name)
            if holds_changes(of_level):
                of_level = indexed_again(fit, of_level)
            if with_changes:
                of_level = changes_to_publish(fit, of_level, table, policy.microdata)
            levels.append(Level(name, run, policy, table, of_level))
        policy.rule.notice_if_unused([level.table for level in levels])
        found = disagreements(run, {level.name: level.table for level in levels})
        return cls(fit, policy, levels, list(found))

    @property
    def run(self) -> Run:
        """The fit's run."""
        return require_fit(self.fit)

    @property
    def verdict(self) -> Verdict:
        """That on the estimates of every level."""
        return merged_verdict({level.name: level.table for level in self.levels}, "estimates")

    @property
    def changes(self) -> dict[str, pd.DataFrame]:
        """Those of each level that has any, with nothing withheld."""
        return {level.name: level.changes for level in self.levels if level.changes is not None}

    @property
    def verdict_on_changes(self) -> Verdict | None:
        """That on their changes, if there are any."""
        return merged_verdict(self.changes, "changes") if self.changes else None

    def without_withheld_areas(self, by_area: pd.DataFrame) -> pd.DataFrame:
        """Drop the rows of withheld areas from a table that has the data's own labels."""
        if not self.policy.withholds:
            return by_area
        areas = self.run.data.areas.labels
        is_shown = np.ones(len(areas), bool)
        for level in self.levels:
            for rows in level.by_target.values():
                is_shown &= rows.shows_areas
        return by_area[by_area.index.isin(areas[is_shown])]

    def given_tables(self, has_given_changes: bool) -> dict[str, dict[str, pd.DataFrame]]:
        """Give the tables that were passed, by argument and level, for the record of the call."""
        tables = {"estimates": {level.name: level.table for level in self.levels}}
        if has_given_changes:
            tables["changes"] = self.changes
        return tables
