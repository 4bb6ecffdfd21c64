"""What the report shows of each target: its summary, its table and its pictures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae import plots
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae.constants.convergence import REPORT_OVERALL_DRAWS
from pymc_sae.constants.publication import COMPARISON_TEST_LEVEL, FALLBACK_CI_PROB
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.errors import DataError
from pymc_sae.estimation.answers import Request, answer
from pymc_sae.estimation.direct.estimates import overall_direct
from pymc_sae.estimation.estimates import as_table
from pymc_sae.estimation.grouping import OVERALL
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.results.flags import FLAGS, FlagRule, publication_flags
from pymc_sae.estimation.results.publication import compare_tables
from pymc_sae.plots.areas import draw_cvs, draw_model_vs_direct
from pymc_sae.plots.maps import draw_map
from pymc_sae.publishing.tables import direct_beside, has_direct_estimates
from pymc_sae.report.numbers import MISSING, natural_sort_key, number, number_writer, picture
from pymc_sae.report.table_periods import TablePeriods
from pymc_sae.report.target_table import TargetTable
from pymc_sae.tables.compound import joined
from pymc_sae.tables.labels import label_text
from pymc_sae.tables.shapes.outlines import Outlines

_EXTREMES = 5
_MOST_GATHERED_UNITS = 1_000_000  # an overall Gini or quantile holds every unit in memory


@dataclass(frozen=True)
class Section(TargetTable):
    """One target's part of the report."""

    microdata: bool
    thresholds: tuple[float, float]
    outlines: Outlines | None

    @cached_property
    def write(self) -> Callable[[Any], str]:
        """The format of this target's values."""
        return number_writer(self.table, self.is_share)

    @cached_property
    def _direct(self) -> pd.DataFrame | None:
        # The direct estimate of an area with one unit is that unit's response.
        return direct_beside(self.run, self.name, self.table) if self.microdata else None

    @cached_property
    def _flags(self) -> pd.Series:
        caution, suppress = self.thresholds
        return publication_flags(self.table, caution=caution, suppress=suppress)

    @property
    def _ci_prob(self) -> float:
        return self.record.ci_prob or FALLBACK_CI_PROB

    @cached_property
    def _periods(self) -> TablePeriods:
        return TablePeriods.of(self.table, self.run.data.periods)

    @property
    def latest_title(self) -> str:
        """The heading of what shows one period."""
        latest = self._periods.latest
        return f"{self.words[0]} in {latest}" if latest else self.words[0]

    def _by_period(self, overall: pd.DataFrame | None) -> dict[str, Any]:
        """Key the rows of a table for the whole population by period, or by "" for one round."""
        if overall is None:
            return {}
        has_periods = self.run.data.periods is not None
        return {period_text(label) if has_periods else "": row for label, row in overall.iterrows()}

    def _model_overall(self) -> pd.DataFrame | None:
        """Return the model's estimates for the whole population, or None if they cannot be had."""
        recorded = self.record.overall.get(self.name)
        if recorded:
            return pd.DataFrame(recorded if self.run.data.periods else [recorded])
        if self.target is None or self.run.data.areas.size.sum() > _MOST_GATHERED_UNITS:
            return None
        predictor = Predictor(self.run, cut=self.record.error_cut)
        request = Request([self.target], by=OVERALL, max_draws=REPORT_OVERALL_DRAWS)
        try:
            with without_notices():
                table, _ = as_table(self.run, answer(predictor, request, self._ci_prob))
            return table
        except DataError:  # the areas have no sizes, or a loaded fit has no census
            return None

    def _direct_overall(self) -> pd.DataFrame | None:
        """Return the direct estimates for the whole population, or None if it has none."""
        if self.target is None or not has_direct_estimates(self.run, self.target.definition):
            return None
        return overall_direct(self.run.data, self.target, self._ci_prob)

    def _cells(self, row: Any) -> list[str]:
        """Return the cells of an estimate and of its interval."""
        if row is None or pd.isna(row["estimate"]):
            return [MISSING, MISSING]
        interval = f"{self.write(row['lower'])} to {self.write(row['upper'])}"
        return [self.write(row["estimate"]), MISSING if pd.isna(row["lower"]) else interval]

    @cached_property
    def overall(self) -> dict[str, list[str]]:
        """The model's overall figure and interval, and then the survey's, under each heading."""
        model = self._by_period(self._model_overall())
        survey = self._by_period(self._direct_overall())
        rows = {}
        for period in self._periods.texts or [""]:
            heading = (
                f"{self.words[0]}, {self._periods.heading(period)}" if period else self.words[0]
            )
            rows[heading] = [*self._cells(model.get(period)), *self._cells(survey.get(period))]
        return rows

    @property
    def extremes(self) -> dict[str, list[dict[str, Any]]]:
        """The highest and the lowest areas."""
        order = np.argsort(-self.table["estimate"].to_numpy(), kind="stable")
        order = order[(self.table["estimate"].notna().to_numpy() & self._periods.is_latest)[order]]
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
        else:
            cells = [f"{row['cv']:.1%}" if np.isfinite(row["cv"]) else MISSING]
        if self._direct is not None:
            cells.append(self.write(self._direct["estimate"].iloc[position]))
        if "p_above" in row:
            cells.append(MISSING if pd.isna(row["p_above"]) else f"{row['p_above']:.0%}")
        if "rank" in row:
            rank_interval = f"{number(row['rank_lower'], 0)}–{number(row['rank_upper'], 0)}"
            cells.append(f"{number(row['rank'], 0)} ({rank_interval})")
        return cells

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        """Every area's cells, in the table's order."""
        rows = []
        records = self.table.to_dict("records")
        for position, (label, row) in enumerate(zip(self.table.index, records, strict=True)):
            flag = self._flags.iloc[position]
            parts = list(map(label_text, label if self.table.index.nlevels > 1 else (label,)))
            labels = parts.copy()
            period = self._periods.of_row[position]
            if self._periods.level is not None:
                labels[self._periods.level] = self._periods.heading(period)
                del parts[self._periods.level]
            rows.append(
                {
                    "label": label_text(joined(parts)),
                    "labels": labels,
                    "order": [*map(natural_sort_key, parts), self._periods.texts.index(period)],
                    "counts": [number(row["n"], 0), number(row["N"], 0)],
                    "estimate": self._cells(row),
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
        headings = ["Standard error" if self.scale else "CV"]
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
        return {flag: int((self._flags == flag).sum()) for flag in FLAGS}

    @property
    def notes(self) -> list[str]:
        """What a reader of this table needs to know."""
        notes = list(self.record.notes.get(self.name, ()))
        if self.target is not None and self.target.is_share_of_some:
            notes.append(
                "The columns Sampled and Population count everyone, and not only the share's "
                "denominator."
            )
        if self._periods.forecasts:
            notes.append("A forecast is for a period with no survey, so its best flag is caution.")
        if self._direct is None:
            return notes
        test = compare_tables(self.table, self._direct, FlagRule("cv", *self.thresholds))
        agrees = test.p_value >= COMPARISON_TEST_LEVEL
        verb = "agree with" if agrees else "differ by more than chance from"
        p_value = "p < 0.001" if test.p_value < 0.001 else f"p = {test.p_value:.3f}"
        notes.append("A direct estimate uses the area's own sampled units alone, with no model.")
        if test.df:
            notes[-1] += f" Area by area, the estimates {verb} them (Brown's test, {p_value})."
        return notes

    @cached_property
    def maps(self) -> list[dict[str, Any]]:
        """The map, if there are shapes."""
        table = self._latest_table
        if self.outlines is None or list(table.index) in (["overall"], [self._periods.latest]):
            return []
        if table["estimate"].isna().all():
            return []
        by = " and ".join(map(str, table.index.names))
        return [picture(draw_map(table, self.outlines), f"{self.latest_title}, by {by}.")]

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
        table = replace(self.record, title=self.words[0]).attach(self.table)
        return [picture(plots.trends(table), "The estimates over time, with their intervals.")]

    @property
    def pictures(self) -> list[dict[str, Any]]:
        """The plots under the table."""
        table = self._latest_table
        direct = None if self._direct is None else self._periods.in_latest(self._direct)
        pictures = self._trend_pictures
        if table["estimate"].count() < 2:
            return pictures
        caption = "The estimates in order, with their intervals."
        pictures.append(picture(plots.intervals(table), caption))
        if not self.scale:
            caption = "Each estimate's coefficient of variation (CV). Lower is more precise."
            pictures.append(picture(draw_cvs(table, direct, *self.thresholds), caption))
        if direct is not None and direct["estimate"].notna().any():
            caption = "The estimates against direct ones. The model pulls small samples inward."
            pictures.append(picture(draw_model_vs_direct(table, direct), caption))
        return pictures
