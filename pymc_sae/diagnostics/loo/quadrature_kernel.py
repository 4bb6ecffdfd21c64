"""One group's likelihood with its effect v integrated out.

Each function returns, for every draw, the log density of the group's residuals, and optionally each
unit's log density given the other units. They take these arguments:

- ``residuals``, by (draw, unit), with the effect still in them.
- ``relative_precision``, which is exp(-2 log SD), in one row for all draws or in one row a draw.
  Its Jacobian is left to the caller.
- ``errors``, by draw: the narrow variance, the wide variance and the narrow component's weight.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp
from pymc_sae.constants.loo import (
    FINEST_QUADRATURE_STEP,
    MIXTURE_QUADRATURE_STEP,
    MOST_QUADRATURE_NODES,
    NEGLIGIBLE_LOG_DENSITY,
)
from pymc_sae.structure.families.two_normals_kernel import two_normal_terms

_LOG_2PI = math.log(2 * math.pi)
_FACTORS_PER_LOG = 512  # each is at most 2, so their product cannot overflow
_NO_PEAK = -1e300  # finite, so that differences from it are too

_inner = helper(fastmath=VECTORISE, forceinline=True, _nrt=False)


@kernel(fastmath=VECTORISE)
def normal_terms(
    residuals: Floats,
    relative_precision: Floats,
    rounding_variance: Floats,
    sigma2_v: Floats,
    errors: Floats,
    by_unit: bool,
) -> tuple[Floats, Floats]:
    """Integrate in closed form, for normal errors."""
    n_draws, n = residuals.shape
    of_group = np.empty(n_draws)
    of_units = np.empty((n if by_unit else 0, n_draws))
    for draw in range(n_draws):
        r = residuals[draw]
        w = relative_precision[draw % len(relative_precision)]
        between = sigma2_v[draw]
        within = errors[draw, 0]
        sum_w = sum_wr = squares = 0.0
        for j in range(n):
            sum_w += w[j]
            sum_wr += w[j] * r[j]
        for j in range(n):
            squares += w[j] * ((r[j] - sum_wr / sum_w) ** 2 + rounding_variance[j])
        of_group[draw] = -0.5 * (
            n * (_LOG_2PI + math.log(within))
            + math.log1p(sum_w * between / within)
            + squares / within
            + sum_wr**2 / (sum_w * (within + sum_w * between))
        )
        if by_unit:
            for j in range(n):
                # The effect's posterior given the other units.
                effect_variance = 1 / (1 / between + max(sum_w - w[j], 0.0) / within)
                effect_mean = effect_variance * (sum_wr - w[j] * r[j]) / within
                error = r[j] - effect_mean
                variance = within + effect_variance * w[j]
                square = w[j] * (error**2 / variance + rounding_variance[j] / within)
                of_units[j, draw] = -0.5 * (_LOG_2PI + math.log(variance) + square)
    return of_group, of_units


class _Mixture(NamedTuple):
    """One draw's errors, as `two_normal_terms` takes them."""

    log_odds_at_zero: float
    narrow_precision: float
    wide_precision: float
    log_wide_height: float  # of the wide component's weighted density at 0


@_inner
def _mixture(narrow: float, wide: float, narrow_weight: float) -> _Mixture:
    if narrow_weight == 1:  # densities are relative to the wide component, which needs some weight
        wide = narrow
        narrow_weight = 0.0
    log_narrow_height = math.log(narrow_weight) - 0.5 * (_LOG_2PI + math.log(narrow))
    log_wide_height = math.log1p(-narrow_weight) - 0.5 * (_LOG_2PI + math.log(wide))
    return _Mixture(log_narrow_height - log_wide_height, 1 / narrow, 1 / wide, log_wide_height)


@_inner
def _unit_densities(
    r: Floats,
    w: Floats,
    rounding_variance: Floats,
    v: float,
    mixture: _Mixture,
    exponents: Floats,
    factors: Floats,
) -> float:
    """Write each unit's density as exp(exponent) * factor, and return the log of their product.

    The densities are relative to the wide component's height.
    """
    log_product = 0.0
    for first in range(0, r.size, _FACTORS_PER_LOG):
        product = 1.0
        for j in range(np.uint64(first), np.uint64(min(first + _FACTORS_PER_LOG, r.size))):
            square = ((r[j] - v) ** 2 + rounding_variance[j]) * w[j]
            terms = two_normal_terms(
                square, mixture.log_odds_at_zero, mixture.narrow_precision, mixture.wide_precision
            )
            exponents[j] = terms.exponent
            factors[j] = 1 + terms.excess
            log_product += terms.exponent
            product *= 1 + terms.excess
        log_product += math.log(product)
    return log_product


@_inner
def _add_node(
    log_integrand: float, exponents: Floats, factors: Floats, first: int, peak: Floats, mass: Floats
) -> bool:
    """Add a node to the integrals from ``first`` on, and tell whether it mattered to any.

    Integral j is exp(peak[j]) * mass[j]. Its integrand is the whole one over density j.
    """
    n_growing = 0
    for j in range(np.uint64(first), np.uint64(peak.size)):
        height = log_integrand - exponents[j]
        rise = height - peak[j]
        ratio = vector_exp(-abs(rise))
        mass[j] = mass[j] * ratio + 1 / factors[j] if rise > 0 else mass[j] + ratio / factors[j]
        peak[j] = height if rise > 0 else peak[j]
        n_growing += rise > -NEGLIGIBLE_LOG_DENSITY
    return n_growing > 0


@kernel(fastmath=VECTORISE)
def mixture_terms(
    residuals: Floats,
    relative_precision: Floats,
    rounding_variance: Floats,
    sigma2_v: Floats,
    errors: Floats,
    by_unit: bool,
    start: Floats,
) -> tuple[Floats, Floats]:
    """Integrate by the trapezoid rule, walking out from ``start`` until nothing is left.

    The integrand is a sum of normal curves, on which that rule converges very fast.
    """
    n_draws, n = residuals.shape
    of_group = np.empty(n_draws)
    of_units = np.empty((n if by_unit else 0, n_draws))
    # Integral j leaves out unit j. The last leaves out a density of 1, and so is the whole.
    first_integral = 0 if by_unit else n
    exponents = np.zeros(n + 1)
    factors = np.ones(n + 1)
    peak = np.empty(n + 1)
    mass = np.empty(n + 1)
    for draw in range(n_draws):
        r = residuals[draw]
        w = relative_precision[draw % len(relative_precision)]
        between = sigma2_v[draw]
        narrow = errors[draw, 0]
        wide = errors[draw, 1]
        mixture = _mixture(narrow, wide, errors[draw, 2])
        sum_w = w.sum()
        step = MIXTURE_QUADRATURE_STEP / math.sqrt(1 / between + sum_w / narrow)
        step = max(step, FINEST_QUADRATURE_STEP / math.sqrt(1 / between + sum_w / wide))
        peak[:] = _NO_PEAK
        mass[:] = 0.0
        for direction in (1, -1):
            first_node = 0 if direction > 0 else 1  # the start is counted once
            for node in range(first_node, MOST_QUADRATURE_NODES):
                v = start[draw] + direction * node * step
                log_integrand = _unit_densities(
                    r, w, rounding_variance, v, mixture, exponents, factors
                )
                log_integrand -= 0.5 * v * v / between
                if not _add_node(log_integrand, exponents, factors, first_integral, peak, mass):
                    break
        log_whole = peak[n] + math.log(mass[n])
        log_constant = n * mixture.log_wide_height - 0.5 * (_LOG_2PI + math.log(between))
        of_group[draw] = log_whole + math.log(step) + log_constant
        if by_unit:
            for j in range(n):
                log_without_unit = peak[j] + math.log(mass[j])
                of_units[j, draw] = log_whole - log_without_unit + mixture.log_wide_height
    return of_group, of_units
