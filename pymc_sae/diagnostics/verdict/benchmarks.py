"""Direct benchmarks that speak for only a small part of their regions."""

from collections.abc import Iterator

import numpy as np

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae._runtime.present.text import listing
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.verdict.case import Case
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.results.finding import Finding

_MEASURE = "share of a region that its survey misses"
_MOST_MISSED = 0.4  # real surveys leave out many small areas, but not much of the population
# A few clusters' weights vary widely by chance, so only a shortfall of so many SEs counts.
_CHANCE_ERRORS = 3


def _first_stage_units(data: Survey, regions: Grouping) -> Floats:
    """Count the clusters that were drawn in each region, or the units if there are none."""
    stage = None if data.microdata is None else FirstStage.of(data.units)
    if stage is not None:
        return stage.psus_in(regions.of_units(data), len(regions.labels)).astype(float)
    if data.clusters is not None:  # saved without its units, so go by the clusters' mean size
        return regions.n * len(data.clusters) / data.information.n
    return regions.n.astype(float)


def _share_reached(data: Survey, regions: Grouping) -> Floats:
    """Give each region's population in sampled areas, over what its sample should reach.

    A sample of few clusters leaves many areas out by chance, and its standard error shows that.
    """
    region, count = regions.whole_areas("A benchmark"), len(regions.labels)
    drawn = _first_stage_units(data, regions)
    shares = data.areas.size / regions.size[region]
    chances = 1 - (1 - shares) ** drawn[region]
    expected = sum_by(region, shares * chances, count)
    return sum_by(region, shares * (data.areas.n > 0), count) / np.maximum(expected, 1e-300)


def _share_weighted(data: Survey, regions: Grouping) -> Floats:
    """Give each region's share of the weights over its share of the population, in any scale."""
    if data.microdata is None or data.units.weight is None:
        return np.ones(len(regions.labels))
    weights = sum_by(regions.of_units(data), data.units.weight, len(regions.labels))
    allowance = 1 + _CHANCE_ERRORS / np.sqrt(np.maximum(_first_stage_units(data, regions), 1))
    share_of_weights = weights / weights.sum()
    share_of_population = regions.size / regions.size[regions.n > 0].sum()
    return allowance * share_of_weights / share_of_population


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
