"""Matching a sample's periods with the population table's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.periods.timeline import PeriodColumn, Timeline, find_periods, period_text
from pymc_sae.data.sample.reading import Sample
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import factorize, loose_name
from pymc_sae.tables.repeated import RepeatedSource
from pymc_sae.tables.source import Source


def check_period_argument(period: object, area: list[str]) -> None:
    """Refuse what is not the name of a further column."""
    if not isinstance(period, str):
        raise DataError(f"period takes one column by its name, not {quoted(period)}.")
    if loose_name(period) in map(loose_name, area):
        raise DataError(f"Column {quoted(period)} names the periods, so take it out of area=.")


def with_periods(sample: Sample, population: Source, name: str) -> tuple[Sample, Source, Timeline]:
    """Give the two tables with the same periods, spelt alike, and those periods in order."""
    column = sample.source.find(name)
    codes, sampled = factorize(sample.frame[column])
    stated_order = PeriodColumn.read(sample.source, name).stated_order
    if not population.has(name):
        timeline = Timeline.of(PeriodColumn(sampled, stated_order), name, sample.source.title)
        return sample, RepeatedSource(population, name, timeline.labels), timeline

    in_population = PeriodColumn.read(population, name)
    positions = find_periods(in_population.labels, sampled, sample.source.title)
    if (positions < 0).any():
        absent = [period_text(sampled[k]) for k in np.flatnonzero(positions < 0)]
        raise DataError(
            f"Column {quoted(name)} of {sample.source.title} has periods that {population.title} "
            f"lacks: {listing(absent)}. Its own are "
            f"{listing(map(period_text, in_population.labels))}. Add rows for those periods, or "
            "remove the column there, so that its rows serve every period."
        )
    in_population = in_population._replace(stated_order=in_population.stated_order or stated_order)
    timeline = Timeline.of(in_population, name, population.title)
    frame = sample.frame.copy(deep=False)
    frame[column] = pd.Series(in_population.labels, dtype=object).to_numpy()[positions[codes]]
    return replace(sample, frame=frame), population, timeline
