"""Which targets have a posterior mean and SD. docs/models.md gives the reasons."""

import numpy as np

from pymc_sae._runtime.arrays import Bools
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.sampling.run import Run
from pymc_sae.structure.blocks import Block

# A count's mean is exp(effect), and a new group's effect has only its prior. With fewer sampled
# groups than this, the SD of the draws changed by over half from one seed to the next.
_FEWEST_GROUPS_FOR_A_MEAN = 10
# At this SD on the log scale, 4,000 draws give the mean of exp(effect) an error of 12%.
_LARGEST_SD_FOR_A_MEAN = 2.0
_PLAUSIBLE_QUANTILE = 0.99


def require_log_response(data: Survey) -> None:
    """Refuse a geometric mean where exp(theta) is not one."""
    if data.response.kind != "log":
        raise DataError(
            'The target "geometric_mean" is exp(theta), so it needs a log response, as in '
            '"log(y) ~ x". For this formula use "theta" or "mean".'
        )


def _new_effects_are_wild(run: Run, effects: list[Block], n_sampled_groups: int) -> bool:
    """Say whether a few draws would decide the average of exp(effect) for a new group."""
    variances = sum(run.draws.flat(block.variance) for block in effects)
    variance = np.quantile(variances, _PLAUSIBLE_QUANTILE)
    is_large = np.sqrt(variance) > _LARGEST_SD_FOR_A_MEAN
    return bool(is_large or n_sampled_groups < _FEWEST_GROUPS_FOR_A_MEAN)


def _areas_with_wild_effects(run: Run) -> Bools:
    """Flag the areas whose means rest on new effects with too long a tail to average."""
    is_sampled = run.data.areas.n > 0
    part = run.structure.main
    if part.clusters and _new_effects_are_wild(run, [part.clusters], part.clusters.size):
        return np.ones_like(is_sampled)  # any area may have unsampled clusters
    is_wild = ~is_sampled & _new_effects_are_wild(run, [part.areas], int(is_sampled.sum()))
    _, place = run.data.sorted_places
    has_sample = np.bincount(place, is_sampled) > 0
    of_places = [part.areas, *(block for block in part if block.term.describes_areas)]
    is_wild |= ~has_sample[place] & _new_effects_are_wild(run, of_places, int(has_sample.sum()))
    periods = run.data.periods
    if periods is not None and len(periods.surveyed) < _FEWEST_GROUPS_FOR_A_MEAN:
        is_wild |= ~periods.is_surveyed[periods.of_area]
    return is_wild


def _estimates_lacking_moments(run: Run, original_scale: bool) -> Bools:
    """Flag them under an area-level model, where an estimate bounds its own area's effect."""
    is_unsampled = run.data.areas.n == 0
    response = run.data.response
    if original_scale and (response.is_of_rates or np.isfinite(run.structure.limits[1])):
        is_heavy = False
    elif original_scale and not run.family.has_errors:
        return _areas_with_wild_effects(run)
    else:
        growth = 1.0
        if original_scale:
            growth = 1 / response.power if response.power > 0 else np.inf
        area_moment_limit, _ = run.variance_moment_limits()
        is_heavy = growth >= area_moment_limit
    return is_unsampled & is_heavy


def areas_lacking_moments(run: Run, *, original_scale: bool, bounded_errors: bool = False) -> Bools:
    """Flag the areas in which a target that grows with y has no posterior variance."""
    if run.data.is_area_level:
        return _estimates_lacking_moments(run, original_scale)
    is_unsampled = run.data.areas.n == 0
    is_bounded = run.structure.is_binary or np.isfinite(run.structure.limits[1])
    if original_scale and run.family.is_count:
        return _areas_with_wild_effects(run)
    if original_scale and (is_bounded or run.family.is_discrete):
        return np.zeros_like(is_unsampled)

    # The target grows like the SDs to this power.
    growth = 1.0
    if original_scale:
        power = run.data.response.power
        growth = 1 / power if power > 0 else np.inf
    area_moment_limit, unit_moment_limit = run.variance_moment_limits()
    has_heavy_errors = run.family.resists_outliers and not bounded_errors
    has_spread_terms = bool(list(run.structure.main.spread))
    has_long_tail = has_heavy_errors or has_spread_terms
    if growth >= unit_moment_limit or (has_long_tail and growth > 1):
        return np.ones_like(is_unsampled)
    if growth >= area_moment_limit:
        return is_unsampled
    return np.zeros_like(is_unsampled)
