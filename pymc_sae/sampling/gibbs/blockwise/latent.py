"""The latent variables that make the mean's coefficients normal.

Given them, each unit is a normal observation of its fitted value. It is described by its precision
and its canonical mean, which is that precision times its working response.
"""

import math

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log1p
from pymc_sae.sampling.gibbs.blockwise.densities import (
    mixture_components,
    standardised_square,
    two_normal_density,
    two_normals,
)
from pymc_sae.sampling.gibbs.blockwise.state import (
    MEAN_LOG_VARIANCE,
    Generator,
    PartData,
    State,
    helper,
)
from pymc_sae.structure.families.base import LOGISTIC, TWO_NORMALS

_EXACT_TERMS = 3  # of the Pólya-Gamma series. The rest hold under 1e-4 of the variance at tilt 0
_LEAST_TILT = 1e-3  # the formulas for the moments are 0/0 at a tilt of 0


@helper
def polya_gamma(rng: Generator, shape: float, tilt: float) -> float:
    """Draw from PG(shape, tilt), which is an infinite weighted sum of gamma variables.

    One gamma stands for all but the first few, and keeps the mean and variance exact.
    """
    c = max(abs(tilt), _LEAST_TILT)
    tanh = math.tanh(c / 2)
    # The moments of the terms not yet drawn, for a shape of 1.
    mean = tanh / (2 * c)
    variance = (2 * tanh - c * (1 - tanh**2)) / (4 * c**3)
    total = 0.0
    for k in range(_EXACT_TERMS):
        weight = 1 / (2 * math.pi**2 * (k + 0.5) ** 2 + c * c / 2)
        total += weight * rng.standard_gamma(shape)
        mean -= weight
        variance -= weight**2
    return total + variance / mean * rng.standard_gamma(shape * mean**2 / variance)


@helper
def _first_component_log_odds(part: PartData, state: State, fitted: Floats, out: Floats) -> None:
    """Write each unit's log odds of the first component, given its error."""
    mixture = two_normals(state.error_parameters)
    for j in range(out.size):
        square = standardised_square(part, fitted, state.log_sd, j)
        _, log_odds, _ = two_normal_density(mixture, square)
        out[j] = log_odds


@helper
def _draw_components(rng: Generator, part: PartData, state: State, out: Floats) -> None:
    """Draw each unit's component, and write that component's log variance.

    A unit's odds are raised to the power of its likelihood weight.
    """
    first_log_variance, second_log_variance, _ = mixture_components(state.error_parameters)
    log_odds = state.scratch
    _first_component_log_odds(part, state, state.fitted, log_odds)
    uniforms = out  # drawn beforehand, so that the loop which uses them is vectorised
    for j in range(out.size):
        uniforms[j] = rng.random()
    for j in range(out.size):
        odds_against = vector_exp(-part.likelihood_weight[j] * log_odds[j])
        is_first = uniforms[j] * (1 + odds_against) < 1
        out[j] = first_log_variance if is_first else second_log_variance


@helper
def draw_latent(
    rng: Generator, part: PartData, state: State, precisions: Floats, canonical_means: Floats
) -> None:
    """Draw the latent variables, and write each unit's precision and canonical mean."""
    y = part.y
    weight = part.likelihood_weight
    if part.form == LOGISTIC:
        for j in range(y.size):
            precisions[j] = polya_gamma(rng, weight[j], state.fitted[j])
            canonical_means[j] = weight[j] * (y[j] - 0.5)
        return

    log_variances = precisions  # each is overwritten after its one use
    if part.form == TWO_NORMALS:
        _draw_components(rng, part, state, log_variances)
    else:
        for j in range(y.size):
            log_variances[j] = state.error_parameters[MEAN_LOG_VARIANCE]
    for j in range(y.size):
        precisions[j] = weight[j] * vector_exp(-2 * state.log_sd[j] - log_variances[j])
        canonical_means[j] = precisions[j] * y[j]


@helper
def weighting_correction(part: PartData, state: State, fitted: Floats, out: Floats) -> float:
    """Write what the latent variables leave out of each unit's log likelihood; return the sum.

    With components' densities a and b and likelihood weight w, a unit's likelihood is (a + b)**w.
    The latent variables give a**w + b**w. So in a weighted mixture a normal draw is a proposal,
    which the log of the ratio of those two accepts or rejects.
    """
    log_odds = out  # each is overwritten after its one use
    _first_component_log_odds(part, state, fitted, log_odds)
    weight = part.likelihood_weight
    total = 0.0
    for j in range(out.size):
        # Both are divided by the larger of a**w and b**w.
        smaller_log_odds = -abs(log_odds[j])
        exact = weight[j] * vector_log1p(vector_exp(smaller_log_odds))
        augmented = vector_log1p(vector_exp(weight[j] * smaller_log_odds))
        out[j] = exact - augmented
        total += out[j]
    return total
