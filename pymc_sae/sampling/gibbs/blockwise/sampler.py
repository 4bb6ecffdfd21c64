"""Setting up chains, and naming their draws."""

from functools import partial

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.sampling.contract import Arrays, Settings
from pymc_sae.sampling.gibbs.blockwise.moves import NORMAL_LOG_SD_INFORMATION
from pymc_sae.sampling.gibbs.blockwise.state import (
    AREAS,
    FIRST_LOG_ODDS,
    LOG_VARIANCE_RATIO,
    MEAN_LOG_VARIANCE,
    N_ERROR_PARAMETERS,
    Generator,
    PartData,
    State,
)
from pymc_sae.sampling.gibbs.blockwise.sweep import blockwise_sweep
from pymc_sae.sampling.gibbs.running import chain_runner
from pymc_sae.sampling.parts import PartSampler
from pymc_sae.structure.families.base import FORM_CODES, TWO_NORMALS
from pymc_sae.structure.layout import Layout

# The default priors of a variance, as an inverse gamma's shape and scale.
_FLAT = (-1.0, 0.0)
_FLAT_IN_LOG = (0.0, 0.0)

# A rough figure, which only scales proposals. Heavy tails make it less than a normal error's.
_MIXTURE_LOG_SD_INFORMATION = 1.5

# Area effects can take up what differs between areas, so a ridge is fitted almost wholly within
# them. A little of each area's mean is left, for the columns that are constant within areas.
_AREA_CENTRING = 0.999

# The ranges of uniform starts. They are wide, so that R-hat can see a chain that is stuck.
_START_LOG_ERROR_VARIANCE = (-1, 1)  # about a typical value
_START_LOG_BLOCK_VARIANCE = (-2, 1)  # the same
_START_LOG_ODDS = (-1, 2)
_START_LOG_VARIANCE_RATIO = (0.5, 3)

# A unit's rough cost in a sweep, in the measure that `chain_runner` takes.
_WORK_PER_UNIT = 8
_COLUMNS_PER_EXTRA_WORK = 4


def _n_nested(layout: Layout) -> int:
    """Count the blocks of areas and of clusters."""
    return 2 if layout.has_clusters else 1


def _ridge(layout: Layout, block: int) -> tuple[Floats, Floats]:
    """Return a direction among the coefficients, and how the fitted values change along it.

    It lowers all of a crossed block's effects by 1. The formula and the area effects make up for
    that as well as they can.
    """
    x = layout.x[:, : len(layout.first_beta)]
    multipliers = layout.multipliers[block]
    area = layout.codes[AREAS]
    n_areas = layout.starts[AREAS + 1]
    area_sizes = np.bincount(area, minlength=n_areas).clip(1)

    columns = np.column_stack([x, multipliers])
    area_means = sum_by(area, columns, n_areas) / area_sizes[:, None]
    columns -= _AREA_CENTRING * area_means[area]
    slopes = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0]
    fitted_change = x @ slopes - multipliers
    area_change = -sum_by(area, fitted_change, n_areas) / area_sizes

    direction = np.zeros(len(layout.owner))
    direction[: len(slopes)] = slopes
    effects = direction[len(layout.fixed_precision) :]
    effects[:n_areas] = area_change
    effects[layout.starts[block] : layout.starts[block + 1]] = -1
    return direction, fitted_change + area_change[area]


def _ridges(layout: Layout) -> tuple[Floats, Floats]:
    """Stack the `_ridge` of each of the mean's indexed blocks other than areas and clusters."""
    crossed = range(_n_nested(layout), layout.n_mean_indexed)
    directions = np.zeros((len(crossed), len(layout.owner)))
    fitted_changes = np.zeros((len(crossed), len(layout.y)))
    for row, block in enumerate(crossed):
        directions[row], fitted_changes[row] = _ridge(layout, block)
    return directions, fitted_changes


def _spans(layout: Layout) -> Ints:
    """Return where each variance's coefficients start and stop."""
    spans = []
    for k in range(len(layout.scales)):
        positions = np.flatnonzero(layout.owner == k)
        spans.append((positions[0], positions[-1] + 1))
    return np.array(spans)


def _part_data(layout: Layout, priors: dict[str, tuple[float, float]]) -> PartData:
    """Arrange a part, with any inverse gamma priors."""
    family = layout.part.family
    assert family.form is not None
    within_prior = _FLAT_IN_LOG
    if family.variances:
        within_prior = priors.get(family.variances[0], _FLAT_IN_LOG)
    information = _MIXTURE_LOG_SD_INFORMATION if family.is_mixture else NORMAL_LOG_SD_INFORMATION
    is_weighted = bool((layout.likelihood_weight != 1).any())
    floor, ceiling = layout.variance_bounds
    ridges, ridge_effects = _ridges(layout)
    return PartData(
        y=layout.y - layout.base,
        rounding_variance=layout.rounding_variance,
        likelihood_weight=layout.likelihood_weight,
        x=layout.x,
        z=np.ascontiguousarray(layout.z),
        z_information=information * (layout.z.T * layout.likelihood_weight) @ layout.z,
        codes=layout.codes,
        multipliers=layout.multipliers,
        n_mean_indexed=layout.n_mean_indexed,
        has_clusters=layout.has_clusters,
        n_nested=_n_nested(layout),
        starts=layout.starts,
        parent=layout.parent,
        fixed_precision=layout.fixed_precision,
        owner=layout.owner,
        spans=_spans(layout),
        scales=layout.scales,
        ridges=ridges,
        ridge_effects=ridge_effects,
        between_prior=priors.get(layout.part.variances[AREAS], _FLAT),
        within_prior=within_prior,
        variance_bounds=(float(floor), float(ceiling)),
        form=FORM_CODES[family.form],
        ordered=family.ordered,
        is_weighted_mixture=family.is_mixture and is_weighted,
    )


def _starting_state(layout: Layout, part: PartData, rng: Generator) -> State:
    """Start the coefficients at 0, and the rest at random about typical values."""
    typical_sd = robust_sd(part.y * np.exp(-layout.offset)) or layout.part.scale
    error_variance = typical_sd**2
    error_parameters = np.zeros(N_ERROR_PARAMETERS)
    error_parameters[MEAN_LOG_VARIANCE] = np.log(error_variance)
    error_parameters[MEAN_LOG_VARIANCE] += rng.uniform(*_START_LOG_ERROR_VARIANCE)
    if part.form == TWO_NORMALS:
        error_parameters[FIRST_LOG_ODDS] = rng.uniform(*_START_LOG_ODDS)
        error_parameters[LOG_VARIANCE_RATIO] = rng.uniform(*_START_LOG_VARIANCE_RATIO)

    response_variance = error_variance * np.exp(2 * layout.offset.mean())
    variances = np.where(np.isfinite(layout.scales), layout.scales**2, response_variance)
    variances *= np.exp(rng.uniform(*_START_LOG_BLOCK_VARIANCE, len(variances)))
    n = len(part.y)
    return State(
        coefficients=np.zeros(len(layout.owner)),
        variances=variances,
        error_parameters=error_parameters,
        fitted=np.zeros(n),
        log_sd=layout.offset.copy(),
        log_density=np.empty(n),
        new_fitted=np.empty(n),
        new_log_sd=np.empty(n),
        new_log_density=np.empty(n),
        scratch=np.empty(n),
    )


class BlockChain:
    """One chain of one part."""

    def __init__(self, layout: Layout, part: PartData, rng: Generator) -> None:
        self._problem = part
        self._rng = rng
        self._state = _starting_state(layout, part, rng)

    def advance(self, out: Floats) -> None:
        """Fill each row with one sweep's coefficients, variances and errors' parameters."""
        blockwise_sweep(self._rng, self._problem, self._state, out)


def _named_draws(layout: Layout, rows: Floats) -> dict[str, Floats]:
    """Name what chains wrote."""
    cuts = [len(layout.owner), -N_ERROR_PARAMETERS]
    coefficients, variances, error_parameters = np.split(rows, cuts, axis=-1)
    mean_log_variance = error_parameters[..., MEAN_LOG_VARIANCE]
    log_ratio = error_parameters[..., LOG_VARIANCE_RATIO]
    p = 1 / (1 + np.exp(-error_parameters[..., FIRST_LOG_ODDS]))
    first_variance = np.exp(mean_log_variance - (1 - p) * log_ratio)
    second_variance = np.exp(mean_log_variance + p * log_ratio)
    errors = layout.part.family.named(first_variance, second_variance, p)
    return layout.named(coefficients, variances) | errors


def gibbs_part_sampler(layout: Layout, priors: dict[str, tuple[float, float]]) -> PartSampler:
    """Set up the sampler for one part."""
    part = _part_data(layout, priors)
    width = len(layout.owner) + len(layout.scales) + N_ERROR_PARAMETERS
    n, p = layout.x.shape
    work = n * (_WORK_PER_UNIT + p // _COLUMNS_PER_EXTRA_WORK)
    run = chain_runner(partial(BlockChain, layout, part), width, work)

    def sample(settings: Settings) -> tuple[Arrays, Arrays]:
        return _named_draws(layout, run(settings)), {}  # Gibbs has no sampler statistics

    return sample
