"""What the report shows of each target at each level: its summary, its table and its pictures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae import plots
from pymc_sae.constants.publication import COMPARISON_TEST_LEVEL
from pymc_sae.estimation.results.flags import FLAGS, Limits
from pymc_sae.estimation.results.publication import compare_tables
from pymc_sae.plots.areas import draw_imprecision, draw_model_vs_direct
from pymc_sae.plots.maps import draw_map, marks_of
from pymc_sae.report.map_overlay import map_picture, read_out
from pymc_sae.report.numbers import MISSING, natural_sort_key, number, number_writer, picture
from pymc_sae.report.overall_figures import (
    by_period,
    direct_overall,
    is_of_whole_population,
    model_overall,
)
from pymc_sae.report.table_periods import TablePeriods
from pymc_sae.report.target_table import WITHHELD, TargetTable
from pymc_sae.tables.compound import joined
from pymc_sae.tables.labels import label_text

_EXTREMES = 5


def _cells(row: Any, write: Callable[[Any], str]) -> list[str]:
    """Return the cells of an estimate and of its interval."""
    if row is None or pd.isna(row["estimate"]):
        return [MISSING, MISSING]
    interval = f"{write(row['lower'])} to {write(row['upper'])}"
    return [write(row["estimate"]), MISSING if pd.isna(row["lower"]) else interval]


@dataclass(frozen=True)
class Section(TargetTable):
    """One target's part of the report. Its level has that target's rows alone."""

    @cached_property
    def write(self) -> Callable[[Any], str]:
        """The format of this target's values."""
        return number_writer(self.level.table, self.is_share)

    @cached_property
    def _direct(self) -> pd.DataFrame | None:
        return self.level.shown_direct

    @cached_property
    def _limits(self) -> Limits:
        return self.level.policy.rule.limits(self.level.table)

    @cached_property
    def _periods(self) -> TablePeriods:
        return TablePeriods.of(self.table, self.run.data.periods)

    @property
    def _withholds(self) -> bool:
        return self.level.policy.withholds

    @property
    def is_overall(self) -> bool:
        """Whether its table is of the whole population."""
        return is_of_whole_population(self.run, self.table)

    @property
    def latest_title(self) -> str:
        """The heading of what shows one period."""
        latest = self._periods.latest
        return f"{self.heading} in {latest}" if latest else self.heading

    def _is_withheld_overall(self, row: Any) -> bool:
        if row is None or not self._withholds or self.scale:
            return False
        return bool(self._limits.flags(row.to_frame().T)[0] == "suppress")

    @cached_property
    def _overall_figures(self) -> tuple[dict[str, Any], dict[str, Any]]:
        table = self.level.table
        of_model = table if self.is_overall else model_overall(self.run, table, self.target)
        of_survey = direct_overall(self.run, table, self.target)
        return by_period(self.run, of_model), by_period(self.run, of_survey)

    def overall(self, write: Callable[[Any], str]) -> dict[str, list[str]]:
        """Give the model's overall figure and interval, then the survey's, under each heading."""
        model, survey = self._overall_figures
        rows = {}
        for period in self._periods.texts or [""]:
            heading = (
                f"{self.words[0]}, {self._periods.heading(period)}" if period else self.words[0]
            )
            rows[heading] = [*_cells(model.get(period), write), *_cells(survey.get(period), write)]
            if self._is_withheld_overall(model.get(period)):
                rows[heading] = [WITHHELD, MISSING, WITHHELD, MISSING]
        return rows

    @property
    def n_suppressed_in_latest(self) -> int:
        """How many rows the lists of the highest and the lowest pass over."""
        return int((self.level.is_suppressed & self._periods.is_latest).sum())

    @cached_property
    def extremes(self) -> dict[str, list[dict[str, Any]]]:
        """The highest and the lowest of the areas that are not suppressed."""
        may_lead = self.table["estimate"].notna().to_numpy() & self._periods.is_latest
        may_lead &= ~self.level.is_suppressed
        order = np.argsort(-self.table["estimate"].to_numpy(), kind="stable")
        order = order[may_lead[order]]
        count = min(_EXTREMES, len(order) // 2)
        if count == 0:
            return {}
        return {
            "Highest": [self._rows[position] for position in order[:count]],
            "Lowest": [self._rows[position] for position in order[::-1][:count]],
        }

    def _more_cells(self, position: int, row: dict[Any, Any]) -> list[str]:
        """Return an area's cells under `more_columns`."""
        if self.scale:
            cells = [self.write(row["sd"])]
        elif self._limits.whole is not None:
            cells = [number(100 * (row["upper"] - row["lower"]) / self._limits.whole, 1)]
        else:
            cells = [f"{row['cv']:.1%}" if np.isfinite(row["cv"]) else MISSING]
        if self._direct is not None:
            cells.append(self.write(self._direct["estimate"].iloc[position]))
        if "p_above" in row:
            cells.append(MISSING if pd.isna(row["p_above"]) else f"{row['p_above']:.0%}")
        if "rank" in row:
            rank_interval = f"{number(row['rank_lower'], 0)}–{number(row['rank_upper'], 0)}"
            is_blank = pd.isna(row["rank"])
            cells.append(MISSING if is_blank else f"{number(row['rank'], 0)} ({rank_interval})")
        return cells

    @property
    def size_columns(self) -> dict[str, str]:
        """The headings of the table's sizes. The last is the population that the figures count."""
        population = self.naming.population_name or "population"
        population = population[0].upper() + population[1:]
        if "N_weighted" in self.table:
            return {"n": "Sampled", "N": "Units", "N_weighted": population}
        return {"n": "Sampled", "N": population}

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        """Every area's cells, in the table's order."""
        rows = []
        records = self.table.to_dict("records")
        size_columns = self.size_columns
        for position, (label, row) in enumerate(zip(self.table.index, records, strict=True)):
            flag = self.level.flags.iloc[position]
            parts = list(map(label_text, label if self.table.index.nlevels > 1 else (label,)))
            labels = parts.copy()
            period = self._periods.of_row[position]
            if self._periods.level is not None:
                labels[self._periods.level] = self._periods.heading(period)
                del parts[self._periods.level]
            is_withheld = self._withholds and flag == "suppress"
            rows.append(
                {
                    "label": label_text(joined(parts)),
                    "labels": labels,
                    "order": [*map(natural_sort_key, parts), self._periods.texts.index(period)],
                    "counts": [number(row[name], 0) for name in size_columns],
                    "estimate": [WITHHELD, MISSING] if is_withheld else _cells(row, self.write),
                    "more": self._more_cells(position, row),
                    "flag": "" if pd.isna(flag) else flag,
                }
            )
        return rows

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Every area, in order of name and then of period."""
        return sorted(self._rows, key=lambda row: row["order"])

    @property
    def more_columns(self) -> list[str]:
        """The headings of the cells that follow the interval."""
        headings = ["Width, in points" if self._limits.are_widths else "CV"]
        if self.scale:
            headings = ["Standard error"]
        if self._direct is not None:
            headings.append("Direct")
        if "p_above" in self.table:
            headings.append(f"Chance above {self.write(self.record.threshold)}")
        if "rank" in self.table:
            headings.append("Rank")
        return headings

    @property
    def flag_counts(self) -> dict[str, int]:
        """How many areas have each flag."""
        if self.scale:  # a CV means nothing there
            return {}
        return {flag: int((self.level.flags == flag).sum()) for flag in FLAGS}

    @property
    def flag_note(self) -> str:
        """The rule behind the flags."""
        limits = self._limits
        measure = "The coefficient of variation (CV) is the standard error over the estimate."
        if limits.are_widths:
            measure = f"The width is that of the {self.interval}, in percentage points."
        withheld = " Suppressed estimates are withheld." if self._withholds else ""
        return (
            f"{measure} Above {limits.written(limits.caution)} an estimate is flagged for caution, "
            f"and above {limits.written(limits.suppress)} for suppression.{withheld}"
        )

    @property
    def notes(self) -> list[str]:
        """What a reader of this table needs to know."""
        notes = self.recorded_notes
        if self.target is not None and self.target.is_share_of_some:
            *others, last = self.size_columns.values()
            notes.append(
                f"The columns {', '.join(others)} and {last} count everyone, and not only the "
                "share's denominator."
            )
        if self._periods.forecasts:
            notes.append("A forecast is for a period with no survey, so its best flag is caution.")
        if self._direct is None:
            return notes
        test = compare_tables(self.level.table, self.level.direct, self.level.policy.rule)
        agrees = test.p_value >= COMPARISON_TEST_LEVEL
        verb = "agree with" if agrees else "differ by more than chance from"
        p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
        notes.append("A direct estimate uses the area's own sampled units alone, with no model.")
        if test.df:
            notes[-1] += f" Area by area, the estimates {verb} them (Brown's test, {p_value})."
        return notes

    def _read_out(self, row: dict[str, Any]) -> str:
        """Give the words for an area when the pointer is on it."""
        estimate, interval = row["estimate"]
        figures = estimate if interval == MISSING else f"{estimate} ({interval})"
        sample = {"0": "no sample", MISSING: ""}.get(
            row["counts"][0], f"{row['counts'][0]} sampled"
        )
        return read_out(row["label"], ", ".join(filter(None, [figures, row["flag"], sample])))

    @cached_property
    def maps(self) -> list[dict[str, Any]]:
        """The map, if there are shapes."""
        table = self._latest_table
        if self.outlines is None or table["estimate"].isna().all():
            return []
        is_latest = self._periods.is_latest
        marks = marks_of(table, self.level.is_suppressed[is_latest], self._withholds)
        by = " and ".join(map(self.naming.label, table.index.names))
        caption = f"{self.latest_title}." if self.level.name else f"{self.latest_title}, by {by}."
        texts = [self._read_out(self._rows[position]) for position in np.flatnonzero(is_latest)]
        drawn = draw_map(table, self.outlines, marks, label_of=self.naming.label)
        return [map_picture(drawn, caption, texts)]

    @property
    def _latest_table(self) -> pd.DataFrame:
        return replace(self.record, title=self.latest_title).attach(
            self._periods.in_latest(self.table)
        )

    @property
    def _trend_pictures(self) -> list[dict[str, Any]]:
        if len(self._periods.texts) < 2 or self.record.periods is None:
            return []
        if self.table["estimate"].isna().all():
            return []
        table = replace(self.record, title=self.heading).attach(self.table)
        return [picture(plots.trends(table), "The estimates over time, with their intervals.")]

    @property
    def pictures(self) -> list[dict[str, Any]]:
        """The plots under the table."""
        table = self._latest_table
        direct = None if self._direct is None else self._periods.in_latest(self._direct)
        pictures = self._trend_pictures
        if table["estimate"].count() < 2:
            return pictures
        if self._withholds:
            is_shown = ~self.level.is_suppressed[self._periods.is_latest]
            table = table[is_shown]
            direct = None if direct is None else direct[is_shown]
        caption = "The estimates in order, with their intervals."
        pictures.append(picture(plots.intervals(table), caption))
        if not self.scale:
            caption = "Each estimate's coefficient of variation (CV). Lower is more precise."
            if self._limits.are_widths:
                caption = "The width of each estimate's interval. Lower is more precise."
            pictures.append(picture(draw_imprecision(table, direct, self._limits), caption))
        if direct is not None and direct["estimate"].notna().any():
            caption = "The estimates against direct ones. The model pulls small samples inward."
            pictures.append(picture(draw_model_vs_direct(table, direct), caption))
        return pictures
