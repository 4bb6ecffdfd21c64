"""What the report shows of each target's changes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae import plots
from pymc_sae._runtime.arrays import Bools
from pymc_sae._runtime.present.text import counted
from pymc_sae.estimation.results.record import tables_by_target, target_of_rows
from pymc_sae.estimation.results.summaries import forecast_rows
from pymc_sae.plots.maps import draw_map, marks_of
from pymc_sae.publishing.release import Release
from pymc_sae.report.map_overlay import map_picture, read_out
from pymc_sae.report.numbers import MISSING, natural_sort_key, number, number_writer, picture
from pymc_sae.report.target_table import WITHHELD, TargetTable
from pymc_sae.tables.compound import joined
from pymc_sae.tables.labels import label_text
from pymc_sae.tables.shapes.outlines import Outlines


def _chance(probability: float) -> str:
    """Write a chance. No number of draws shows that one is 0 or 1."""
    if pd.isna(probability):
        return MISSING
    if probability < 0.01:
        return "under 1%"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


@dataclass(frozen=True)
class ChangeSection(TargetTable):
    """One target's changes."""

    is_suppressed: Bools  # for each row: its start or its end is

    @property
    def title(self) -> str:
        """The section's heading."""
        return f"{self.heading}: {self.record.change_words}"

    @property
    def span(self) -> dict[str, Any]:
        """The two periods, and whether the change is relative."""
        return self.record.change or {"start": "Start", "end": "End", "relative": False}

    @property
    def _is_in_points(self) -> bool:
        return self.is_share and not self.span["relative"]

    @cached_property
    def _write_level(self) -> Callable[[Any], str]:
        """The format of the two periods' estimates, which is as fine as a change's."""
        if not self.span["relative"]:
            return number_writer(self.table, self.is_share)
        in_units = self.table[["estimate", "lower", "upper"]].mul(self.table["start"], axis=0)
        return number_writer(in_units, self.is_share)

    @cached_property
    def _write_change(self) -> Callable[[Any], str]:
        write = number_writer(self.table, self.is_share or self.span["relative"])

        def with_sign(value: Any) -> str:
            text = write(value).removesuffix("%") if self._is_in_points else write(value)
            return f"+{text}" if value > 0 else text

        return with_sign

    @property
    def change_heading(self) -> str:
        """That of the column of changes."""
        return "Change, in points" if self._is_in_points else "Change"

    @cached_property
    def _is_withheld(self) -> Bools:
        return self.is_suppressed & self.level.policy.withholds

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        """Every area's cells, in the table's order."""
        rows = []
        records = self.table.to_dict("records")
        for label, row, is_withheld in zip(
            self.table.index, records, self._is_withheld, strict=True
        ):
            lower, upper = (self._write_change(row[name]) for name in ("lower", "upper"))
            direction = "rise" if row["lower"] > 0 else "fall"
            rows.append(
                {
                    "labels": list(map(label_text, label if isinstance(label, tuple) else [label])),
                    "numbers": [
                        number(row["n"], 0),
                        self._write_level(row["start"]),
                        self._write_level(row["end"]),
                        WITHHELD if is_withheld else self._write_change(row["estimate"]),
                        MISSING if pd.isna(row["lower"]) else f"{lower} to {upper}",
                        _chance(row["p_increase"]),
                    ],
                    "direction": direction if not is_withheld and row["clear"] else "",
                }
            )
        return rows

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Every area, in order of name."""
        return sorted(self._rows, key=lambda row: list(map(natural_sort_key, row["labels"])))

    @property
    def headline(self) -> str:
        """How many of the changes are clear."""
        shown = np.flatnonzero(~self._is_withheld)
        directions = [self._rows[position]["direction"] for position in shown]
        if not directions:
            return "Every change is withheld, since its estimates are suppressed."
        if len(directions) == 1:
            outcome = f"is a clear {directions[0]}" if directions[0] else "is no clear change"
            words = f"There {outcome}."
        else:
            rises = counted(directions.count("rise"), "clear rise")
            falls = counted(directions.count("fall"), "clear fall")
            n_unclear = directions.count("")
            words = f"The {len(directions):,} changes include {rises} and {falls}."
            if n_unclear:
                words += f" The direction of the other {n_unclear:,} is not sure."
        if self._is_withheld.any():
            words += f" Another {self._is_withheld.sum():,} rest on estimates that are withheld."
        if forecast_rows(self.table).any():
            words += " One of the periods has no survey, so this is a forecast."
        return words

    @property
    def notes(self) -> list[str]:
        """What a reader of this table needs to know."""
        return self.recorded_notes

    @property
    def _titled_table(self) -> pd.DataFrame:
        return replace(self.record, title=self.heading).attach(self.table)

    def _read_out(self, row: dict[str, Any]) -> str:
        """Give the words for an area when the pointer is on it."""
        _, start, end, change, interval, _ = row["numbers"]
        name = label_text(joined(row["labels"]))
        if interval == MISSING:
            return read_out(name, change)
        points = " points" if self._is_in_points else ""
        clear = f", a clear {row['direction']}" if row["direction"] else ""
        return read_out(name, f"{change}{points} ({interval}), from {start} to {end}{clear}")

    @cached_property
    def maps(self) -> list[dict[str, Any]]:
        """The map, if there are shapes."""
        is_overall = list(self.table.index) == ["overall"]
        if self.outlines is None or is_overall or self.table["estimate"].isna().all():
            return []
        marks = marks_of(self.table, self.is_suppressed, self.level.policy.withholds)
        drawn = draw_map(self._titled_table, self.outlines, marks, label_of=self.naming.label)
        texts = list(map(self._read_out, self._rows))
        return [map_picture(drawn, f"{self.title}. Clear changes have a dot.", texts)]

    @property
    def pictures(self) -> list[dict[str, Any]]:
        """The plot under the table."""
        if self.table["estimate"].count() < 2:
            return []
        caption = "The changes in order. One is clear if its interval does not cross the line at 0."
        return [picture(plots.intervals(self._titled_table[~self._is_withheld]), caption)]


def change_sections(release: Release, outlines: Mapping[str, Outlines]) -> list[ChangeSection]:
    """Make a section for each target at each level, with a target's levels together."""
    sections = []
    for level in release.levels:
        changes = level.shown_changes
        if changes is None:
            continue
        for name, rows in tables_by_target(changes).items():
            is_suppressed = level.is_change_suppressed[target_of_rows(changes) == name]
            of_level = outlines.get(level.name)
            sections.append(ChangeSection(level, name, rows, of_level, is_suppressed))
    names = [section.name for section in sections]
    return sorted(sections, key=lambda section: names.index(section.name))
