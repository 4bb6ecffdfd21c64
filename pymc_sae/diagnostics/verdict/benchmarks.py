"""Direct benchmarks that speak for only a small part of their regions."""

from collections.abc import Iterator

import numpy as np

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae._runtime.present.text import listing
from pymc_sae.constants.verdict import MOST_MISSED_SHARE, WEIGHT_SHORTFALL_ERRORS
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.verdict.case import Case
from pymc_sae.estimation.direct.from_areas import sampled_shares
from pymc_sae.estimation.direct.from_units import domain_sizes
from pymc_sae.estimation.grouping import Grouping, resolve_grouping
from pymc_sae.estimation.overlaps import overlaps
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.targets.target import MEAN

_MEASURE = "share of a region that its survey misses"


def _first_stage_units(data: Survey, regions: Grouping) -> Floats:
    """Count the clusters that were drawn in each region, or the units if there are none."""
    if data.has_units and data.units.replicates is not None and data.clusters is None:
        return domain_sizes(data, None, MEAN, regions).n_psus.astype(float)
    stage = FirstStage.of(data.units) if data.has_units else None
    if stage is not None:
        return stage.psus_in(regions.of_units(data), len(regions.labels)).astype(float)
    if data.clusters is not None:  # saved without its units, so go by the clusters' mean size
        return regions.n * len(data.clusters) / data.information.n
    return regions.n.astype(float)


def _coverage_by_areas(data: Survey, regions: Grouping) -> Floats:
    """Give each region's population in sampled areas, over what its sample should cover.

    A sample of few clusters leaves many areas out by chance, and its standard error shows that.
    """
    if data.is_area_level:  # its standard errors do not allow for the unsampled areas
        return sampled_shares(data, regions, "A benchmark")
    parts = overlaps(data, resolve_grouping(data, None), regions)  # each area's, in each region
    region = parts.second
    n_regions = len(regions.labels)
    n_drawn = _first_stage_units(data, regions)
    shares = parts.size / regions.size[region]
    inclusion_probabilities = 1 - (1 - shares) ** n_drawn[region]
    expected = sum_by(region, shares * inclusion_probabilities, n_regions)
    observed = sum_by(region, np.where(parts.n > 0, shares, 0.0), n_regions)
    return observed / np.maximum(expected, 1e-300)


def _coverage_by_weights(data: Survey, regions: Grouping) -> Floats:
    """Give each region's share of the weights over its share of the population, in any scale."""
    if not data.has_units or data.units.weight is None:
        return np.ones(len(regions.labels))
    weights = sum_by(regions.of_units(data), data.units.weight, len(regions.labels))
    n_drawn = np.maximum(_first_stage_units(data, regions), 1)
    allowance = 1 + WEIGHT_SHORTFALL_ERRORS / np.sqrt(n_drawn)
    share_of_weights = weights / weights.sum()
    share_of_population = regions.size / regions.size[regions.n > 0].sum()
    return allowance * share_of_weights / share_of_population


def benchmark_findings(case: Case) -> Iterator[Finding]:
    """Find regions whose direct estimate is imposed on a population that it does not cover."""
    figures = case.answer.figures
    if figures is None or not figures.same_survey or np.isnan(figures.values).all():
        return
    if figures.covered is not None:  # they were not imposed on the rest
        return
    data = case.run.data
    regions = figures.groups
    covered = np.minimum(_coverage_by_areas(data, regions), _coverage_by_weights(data, regions))
    missed = np.where(np.isnan(figures.values), 0, 1 - covered.clip(max=1))
    if missed.max() <= MOST_MISSED_SHARE:
        yield Finding.passed("benchmark", _MEASURE, missed.max(), MOST_MISSED_SHARE)
        return
    labels = regions.labels[missed > MOST_MISSED_SHARE]
    where = "the population" if len(missed) == 1 else f"the population of {listing(labels)}"
    cover = "sampled areas" if data.is_area_level else "survey's weights"
    advice = "Leave out the benchmark, or use outside figures."
    if not data.is_area_level:
        advice += (
            " If the areas were themselves sampled, name their column with cluster= in prepare."
        )
    yield Finding(
        "benchmark",
        f"The {cover} cover little of {where}: as little as {1 - missed.max():.0%}.",
        "The direct benchmark is imposed on the rest too, so the estimates may be biased and their "
        "intervals too short.",
        advice,
    ).measured(_MEASURE, missed.max(), MOST_MISSED_SHARE)
