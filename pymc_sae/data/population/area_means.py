"""Reading and checking a table of area means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import listing, notify, quoted
from pymc_sae.data.sample.reading import Sample
from pymc_sae.errors import DataError
from pymc_sae.formulas.covariates import CovariateReader
from pymc_sae.formulas.design import INTERCEPT
from pymc_sae.tables.columns import NumberColumn, describe_gaps, require_positive
from pymc_sae.tables.compound import joined_labels
from pymc_sae.tables.labels import (
    JOINT,
    factorize,
    label_text,
    loose_name,
    refuse_lookalikes,
)
from pymc_sae.tables.source import Source

_AFFINE = ("center", "scale", "standardize")
_TOTALS = (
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


@dataclass(frozen=True)
class MeansTable:
    """One row an area."""

    source: Source
    frame: pd.DataFrame
    labels: list[Any]

    @classmethod
    def read(cls, source: Source, area: list[str]) -> "MeansTable":
        """Read the table, and check that it names each area once."""
        own, name = list(map(source.find, area)), JOINT.join(area)
        frame = source.read(source.unique_names())
        codes, labels = joined_labels(frame, own, source.title)
        if not labels:
            raise DataError(f"There are no rows in {source.title}.")
        if len(labels) < len(frame):
            repeated = [labels[code] for code in np.flatnonzero(np.bincount(codes) > 1)]
            raise DataError(
                f"Column {quoted(name)} of {source.title} has an area more than once: "
                f"{listing(repeated)}. It needs one row an area; a table of units goes in census=. "
                "If the codes restart in each larger region, name both columns, as in "
                f"area={['province', *area]}."
            )
        refuse_lookalikes(labels, name, source.title)
        return cls(source, frame, labels)

    def _numbers(self, name: str) -> Floats:
        return NumberColumn.of(self.source, name).read(self.frame)

    def sizes(self, size: str | None) -> Floats:
        """Give the population sizes, or NaN if no column was named."""
        if size is None:
            return np.full(len(self.frame), np.nan)
        sizes = self._numbers(size)
        require_positive(sizes, pd.Index(self.labels), size, self.source.title, "area")
        return sizes

    def notice_total_row(self, sizes: Floats, n: Ints) -> None:
        """Warn of a spreadsheet's row of totals, which would count as an unsampled area."""
        # Each level of subtotals counts the population once more, and tables are rounded.
        copies = sizes.sum() / sizes
        sums_the_rest = (np.abs(copies / np.round(copies).clip(2, 4) - 1) < 0.005) & (
            sizes > 0.99 * sizes[n > 0].sum()
        )
        named = [loose_name(label_text(label)).rstrip(":") in _TOTALS for label in self.labels]
        if (rows := np.flatnonzero((sums_the_rest | named) & (n == 0))).size:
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
        if lacking := [name for name, column in columns.items() if column is None]:
            needed = [name for name in design.names if name != INTERCEPT]
            raise DataError(
                f"There is no column {listing(lacking, 20)} in {self.source.title}. It needs each "
                f"area's population mean of {listing(needed, 20)}, under those names. The mean of "
                "a transformed covariate cannot be had from the covariate's mean, and for a "
                f"category it is the share. Its columns are {listing(self.source.names, 20)}."
            )
        means = np.column_stack([np.asarray(column) for column in columns.values()])
        if not np.isfinite(means).all():
            rows = self.frame.index
            gaps = {name: list(rows[~np.isfinite(means[:, k])]) for k, name in enumerate(columns)}
            areas = [self.labels[row] for row in np.flatnonzero(~np.isfinite(means).all(axis=1))]
            raise DataError(
                f"In {self.source.title}, {describe_gaps(gaps)}. Fill them in for {listing(areas)}."
            )
        return means

    def _design_column(self, name: str, sample: Sample, area: Ints) -> Floats | None:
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
        if name.replace("`", "") in (f"{function}({sources[0]})" for function in _AFFINE):
            plain = sample.typed[sources[0]].to_numpy()
            slope = values.std() / plain.std()
            return values.mean() + slope * (self._numbers(sources[0]) - plain.mean())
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
        own = reader.read(self.frame)
        if not own.iloc[area].reset_index(drop=True).equals(sampled):
            raise DataError(
                f"The sample and {self.source.title} disagree on some areas' {listing(sampled)}."
            )
        value_of = dict(zip(sampled.itertuples(index=False), values, strict=True))
        return np.array([value_of.get(row, np.nan) for row in own.itertuples(index=False)])
