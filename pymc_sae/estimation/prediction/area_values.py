"""Each area's value on the direct estimates' own scale, from an area-level model."""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, stream
from pymc_sae.constants.area_models import MOST_EXPLAINED_TURNOVER
from pymc_sae.estimation.prediction.streamed import Streamed, Values, in_pieces, kept_if_small
from pymc_sae.sampling.run import Run
from pymc_sae.structure.area_level.turnover import MOVES
from pymc_sae.structure.families.of_estimates import EstimateFamily
from pymc_sae.structure.terms.sampling_errors import SamplingErrors


def _unit_dispersion(run: Run) -> float:
    """Give one unit's dispersion, or 0 if the value is not that of a finite population."""
    family = run.family
    assert isinstance(family, EstimateFamily)
    if not family.has_finite_population or np.isnan(run.data.areas.size).any():
        return 0.0
    return SamplingErrors.unit_dispersion(run.structure.main.spread.blocks[0])


def is_of_finite_populations(run: Run) -> bool:
    """Tell whether an area's value allows for the chance variation among its units."""
    return _unit_dispersion(run) > 0


def _explained_share(run: Run) -> float:
    """Give the share of a finite population's chance variation that moving covariates follow."""
    part = run.structure.main
    turnover = SamplingErrors.turnover(part.spread.blocks[0])
    if not turnover:
        return 0.0
    carried_through = 1 + run.draws.mean_of(part.regression.name)[0, run.data.coefs.index(MOVES)]
    return min(max(carried_through, 0) ** 2 * turnover, MOST_EXPLAINED_TURNOVER)


def _finite_values(run: Run, areas: Ints, means: Floats, rng: np.random.Generator) -> Floats:
    """Give the sampled units their estimate, and draw the mean of the others."""
    data = run.data
    family = run.family
    assert isinstance(family, EstimateFamily) and data.area_table is not None
    size = data.areas.size[areas]
    n = np.nan_to_num(data.area_table.n[areas])  # a sample of unknown size is taken as separate
    # What the covariates leave of the chance variation is that of a larger population.
    explained = _explained_share(run)
    size = size + (size - n) * explained / (1 - explained)
    of_others = family.draw(rng, means, _unit_dispersion(run) / np.maximum(size - n, 1))
    sampled_share = n / size
    estimate = np.nan_to_num(data.published.estimate[areas])
    return sampled_share * estimate + (1 - sampled_share) * of_others


def area_values(run: Run, *, as_unsampled: bool = False) -> Values:
    """Return (draw, area) values, or what they would be expected to be with no sampled unit."""
    n_draws = math.prod(run.draws.shape)
    pieces = in_pieces(run.data.areas.by_label, n_draws)

    def of_piece(number: int) -> Floats:
        areas = pieces[number]
        values = run.data.response.inverse(run.family.expected(run.draws.theta(areas)))
        if is_of_finite_populations(run) and not as_unsampled:
            rng = np.random.default_rng(stream(run.settings.seed, "finite values", number))
            values = _finite_values(run, areas, values, rng)
        return np.clip(values, *run.structure.limits)

    return kept_if_small(Streamed(n_draws, pieces, of_piece))
