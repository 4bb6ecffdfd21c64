"""Reading and checking a table of area means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.data_checks import (
    TOTAL_ROW_FEWEST_COPIES,
    TOTAL_ROW_LEAST_SHARE,
    TOTAL_ROW_MOST_COPIES,
    TOTAL_ROW_TOLERANCE,
)
from pymc_sae.data.periods.panel import AreaPeriods
from pymc_sae.data.periods.timeline import Timeline
from pymc_sae.data.sample.reading import Sample
from pymc_sae.errors import DataError
from pymc_sae.formulas.covariates import CovariateReader
from pymc_sae.formulas.design import INTERCEPT
from pymc_sae.tables.columns import NumberColumn, describe_gaps, require_positive
from pymc_sae.tables.compound import joined_labels, label_parts
from pymc_sae.tables.labels import (
    JOINT,
    factorize,
    label_text,
    loose_name,
    refuse_lookalikes,
)
from pymc_sae.tables.source import Source

_AFFINE_FUNCTIONS = ("center", "scale", "standardize")
_NAMES_OF_TOTALS = (
    "total",
    "totals",
    "grandtotal",
    "sum",
    "subtotal",
    "all",
    "allareas",
    "overall",
    "national",
)


def is_named_as_total(label: Any) -> bool:
    """Tell whether a label is what a spreadsheet calls its row of totals."""
    return loose_name(label_text(label)).rstrip(":") in _NAMES_OF_TOTALS


@dataclass(frozen=True)
class MeansTable:
    """One row an area."""

    source: Source
    frame: pd.DataFrame
    labels: list[Any]

    @classmethod
    def read(
        cls, source: Source, area: list[str], for_units: str = "a table of units goes in census="
    ) -> "MeansTable":
        """Read the table, and check that it names each area once."""
        area_columns = list(map(source.find, area))
        name = JOINT.join(area)
        frame = source.read(source.unique_names())
        codes, labels = joined_labels(frame, area_columns, source.title)
        if not labels:
            raise DataError(f"There are no rows in {source.title}.")
        if len(labels) < len(frame):
            repeated = [labels[code] for code in np.flatnonzero(np.bincount(codes) > 1)]
            raise DataError(
                f"Column {quoted(name)} of {source.title} has an area more than once: "
                f"{listing(repeated)}. It needs one row an area; {for_units}. "
                "If the codes restart in each larger region, name both columns, as in "
                f"area={['province', *area]}. For several rounds, name their column with period=."
            )
        refuse_lookalikes(labels, name, source.title)
        return cls(source, frame, labels)

    def in_time(self, area: list[str], timeline: Timeline) -> tuple["MeansTable", AreaPeriods]:
        """Sort the rows by place and period. ``area`` ends with the column of periods."""
        _, parts = label_parts(self.frame, list(map(self.source.find, area)), self.source.title)
        in_time = AreaPeriods(self.source, timeline, area, parts)
        order = in_time.order
        labels = [self.labels[row] for row in order]
        return MeansTable(self.source, self.frame.iloc[order], labels), in_time

    def _numbers(self, name: str) -> Floats:
        return NumberColumn.of(self.source, name).read(self.frame)

    def sizes(self, size: str | None) -> Floats:
        """Return the population sizes, or NaN if no column was named."""
        if size is None:
            return np.full(len(self.frame), np.nan)
        sizes = self._numbers(size)
        require_positive(sizes, pd.Index(self.labels), size, self.source.title, "area")
        return sizes

    def notice_total_row(self, sizes: Floats, n: Ints) -> None:
        """Warn of a spreadsheet's row of totals, which would count as an unsampled area."""
        # A total goes into the sum of all rows a whole number of times.
        copies = sizes.sum() / sizes
        whole_copies = np.round(copies).clip(TOTAL_ROW_FEWEST_COPIES, TOTAL_ROW_MOST_COPIES)
        divides_the_sum = np.abs(copies / whole_copies - 1) < TOTAL_ROW_TOLERANCE
        covers_sampled_areas = sizes > TOTAL_ROW_LEAST_SHARE * sizes[n > 0].sum()
        is_named_total = [is_named_as_total(label) for label in self.labels]
        is_total = (divides_the_sum & covers_sampled_areas) | is_named_total
        rows = np.flatnonzero(is_total & (n == 0))
        if rows.size:
            notify(
                f"The area {listing(self.labels[row] for row in rows)} in {self.source.title} "
                "looks like a row of totals. If it is, remove it: it would count as an unsampled "
                "area, and make totals, benchmarks and overall figures wrong."
            )

    def groupings(self) -> dict[str, list[Any]]:
        """Keep every column as labels, since any may be asked for as ``by``."""
        columns = {}
        for name, column in self.frame.items():
            try:
                codes, labels = factorize(column)
            except DataError:
                continue
            labels = self.source.as_plain_labels(labels)
            columns[str(name)] = [labels[code] if code >= 0 else None for code in codes]
        return columns

    def design_means(self, sample: Sample, area: Ints) -> Floats:
        """Find each design column's population means, by its name."""
        design = sample.design
        columns = {name: self._design_column(name, sample, area) for name in design.names}
        lacking = [name for name, column in columns.items() if column is None]
        if lacking:
            needed = [name for name in design.names if name != INTERCEPT]
            raise DataError(
                f"There is no column {listing(lacking, 20)} in {self.source.title}. It needs each "
                f"area's population mean of {listing(needed, 20)}, under those names. The mean of "
                "a transformed covariate cannot be had from the covariate's mean, and for a "
                f"category it is the share. Its columns are {listing(self.source.names, 20)}."
            )
        means = np.column_stack([np.asarray(column) for column in columns.values()])
        is_missing = ~np.isfinite(means)
        if is_missing.any():
            rows = self.frame.index
            gaps = {name: list(rows[is_missing[:, k]]) for k, name in enumerate(columns)}
            areas = [self.labels[row] for row in np.flatnonzero(is_missing.any(axis=1))]
            raise DataError(
                f"In {self.source.title}, {describe_gaps(gaps)}. Fill them in for {listing(areas)}."
            )
        return means

    def _design_column(self, name: str, sample: Sample, area: Ints) -> Floats | None:
        """Read or derive one design column's means, or return None if the table cannot."""
        if name == INTERCEPT:
            return np.ones(len(self.frame))
        for spelling in (name, name.replace("`", ""), name.replace("**", "^")):
            if self.source.has(spelling):
                return self._numbers(spelling)

        design = sample.design
        sources = design.sources()[name]
        if not sources or not all(map(self.source.has, sources)):
            return None
        values = sample.x[:, design.names.index(name)]
        affine_names = [f"{function}({sources[0]})" for function in _AFFINE_FUNCTIONS]
        if name.replace("`", "") in affine_names:
            # The mean of an affine function is that function of the mean.
            covariate = sample.typed[sources[0]].to_numpy()
            slope = values.std() / covariate.std()
            return values.mean() + slope * (self._numbers(sources[0]) - covariate.mean())
        if all(source in design.levels for source in sources):
            return self._area_level_category(sources, values, sample, area)
        return None

    def _area_level_category(
        self, sources: list[str], values: Floats, sample: Sample, area: Ints
    ) -> Floats | None:
        """Encode a category that each area has one of, such as its province."""
        sampled = sample.typed[list(dict.fromkeys(sources))]
        if (sampled.groupby(area).nunique() > 1).to_numpy().any():
            return None
        reader = CovariateReader(self.source, list(sampled), sample.design.levels, sample.source)
        by_area = reader.read(self.frame)
        if not by_area.iloc[area].reset_index(drop=True).equals(sampled):
            raise DataError(
                f"The sample and {self.source.title} disagree on some areas' {listing(sampled)}."
            )
        value_of = dict(zip(sampled.itertuples(index=False), values, strict=True))
        return np.array([value_of.get(row, np.nan) for row in by_area.itertuples(index=False)])
