"""Direct benchmarks that speak for only a small part of their regions."""

from collections.abc import Iterator

import numpy as np

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae._runtime.text import listing
from pymc_sae.data.design_variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.case import Case
from pymc_sae.estimation.finding import Finding
from pymc_sae.estimation.grouping import Grouping

_MEASURE = "share of a region that its survey misses"
_MOST_MISSED = 0.4  # real surveys leave out many small areas, but not much of the population


def _share_reached(data: Survey, regions: Grouping) -> Floats:
    """Give each region's population in sampled areas, over what its sample should reach.

    A sample of few clusters leaves many areas out by chance, and its standard error shows that.
    """
    region, count = regions.whole_areas("A benchmark"), len(regions.labels)
    stage = None if data.microdata is None else FirstStage.of(data.units)
    if stage is not None:
        drawn = stage.psus_in(regions.of_units(data), count).astype(float)
    elif data.clusters is not None:  # saved without its units, so go by the clusters' mean size
        drawn = regions.n * len(data.clusters) / data.information.n
    else:
        drawn = regions.n.astype(float)
    shares = data.areas.size / regions.size[region]
    chances = 1 - (1 - shares) ** drawn[region]
    expected = sum_by(region, shares * chances, count)
    return sum_by(region, shares * (data.areas.n > 0), count) / np.maximum(expected, 1e-300)


def _share_weighted(data: Survey, regions: Grouping) -> Floats:
    """Give each region's share of the weights over its share of the population, in any scale."""
    if data.microdata is None or data.units.weight is None:
        return np.ones(len(regions.labels))
    weights = sum_by(regions.of_units(data), data.units.weight, len(regions.labels))
    # A few clusters' weights vary widely by chance, so only the clear shortfalls count.
    stage = FirstStage.of(data.units)
    drawn = regions.n if stage is None else stage.psus_in(regions.of_units(data), len(weights))
    allowance = 1 + 3 / np.sqrt(np.maximum(drawn, 1))
    return (
        allowance * (weights / weights.sum()) / (regions.size / regions.size[regions.n > 0].sum())
    )


def benchmark_findings(case: Case) -> Iterator[Finding]:
    """Find regions whose direct estimate is imposed on a population that it does not cover."""
    figures, data = case.answer.figures, case.run.data
    if figures is None or not figures.same_survey or np.isnan(figures.values).all():
        return
    regions = figures.groups
    covered = np.minimum(_share_reached(data, regions), _share_weighted(data, regions))
    missed = np.where(np.isnan(figures.values), 0, 1 - covered.clip(max=1))
    if missed.max() <= _MOST_MISSED:
        yield Finding.passed("benchmark", _MEASURE, missed.max(), _MOST_MISSED)
        return
    labels = regions.labels[missed > _MOST_MISSED]
    where = "the population" if len(missed) == 1 else f"the population of {listing(labels)}"
    yield Finding(
        "benchmark",
        f"The survey's weights cover little of {where}: as little as {1 - missed.max():.0%}.",
        "The direct benchmark is imposed on the rest too, so the estimates may be biased and their "
        "intervals too short.",
        "Leave out the benchmark, or use outside figures. If the areas were themselves sampled, "
        "name their column with cluster= in prepare.",
    ).measured(_MEASURE, missed.max(), _MOST_MISSED)
