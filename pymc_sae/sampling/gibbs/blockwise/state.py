"""What a chain knows and holds."""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile import jit

Generator = np.random.Generator

# Counting references to all of a chain's arrays costs as much as a small move does. So only a
# function that makes an array does it, and no other may return one. The options are spelled out,
# since numba would take them from a caller.
helper = jit.helper(fastmath=jit.VECTORISE, _nrt=False, forceinline=False)
allocating = jit.helper(fastmath=jit.VECTORISE, _nrt=True)
inlined = jit.helper(fastmath=jit.VECTORISE, _nrt=False, forceinline=True)  # for use inside loops

# Positions in `State.error_parameters`. Only a mixture moves the last two from 0.
MEAN_LOG_VARIANCE = 0  # of the two components, weighted by their probabilities
FIRST_LOG_ODDS = 1  # the prior log odds of the first component
LOG_VARIANCE_RATIO = 2  # log(second variance / first variance)
N_ERROR_PARAMETERS = 3

# Positions both among the indexed blocks and among the variances.
AREAS = 0
CLUSTERS = 1  # if the part has any


class PartData(NamedTuple):
    """A part and its priors. Fields not described here are as in `Layout`."""

    y: Floats  # less the layout's base
    rounding_variance: Floats
    likelihood_weight: Floats
    x: Floats
    z: Floats
    z_information: Floats  # Fisher's, on the coefficients of z
    codes: Ints
    multipliers: Floats
    n_mean_indexed: int
    has_clusters: bool
    n_nested: int  # the nested blocks are the areas, or the areas and their clusters
    starts: Ints
    parent: Ints
    fixed_precision: Floats
    owner: Ints
    spans: Ints  # by variance: where its coefficients start and stop
    scales: Floats
    ridges: Floats  # (direction, coefficient): along each, the fitted values hardly change
    ridge_effects: Floats  # (direction, row): how they do
    between_prior: tuple[float, float]  # inverse gamma's, for a variance whose scale is infinite
    within_prior: tuple[float, float]  # the same for the errors' narrow variance
    variance_bounds: tuple[float, float]
    form: int  # from FORM_CODES
    ordered: bool  # whether the second component must be the wider
    is_weighted_mixture: bool  # if so, no latent variable makes the mean exactly normal


class State(NamedTuple):
    """One chain's position. The ``new_`` arrays hold a proposal's values."""

    coefficients: Floats
    variances: Floats
    error_parameters: Floats
    fitted: Floats
    log_sd: Floats
    log_density: Floats  # each unit's term in the present move's acceptance ratio
    new_fitted: Floats
    new_log_sd: Floats
    new_log_density: Floats
    scratch: Floats  # a value for each unit, which any move may overwrite
