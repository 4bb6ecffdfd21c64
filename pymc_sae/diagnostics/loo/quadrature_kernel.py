"""One group's likelihood with its effect v integrated out.

Each function gives, for every draw, the log density of the group's residuals, and optionally each
unit's log density given the other units. ``inverse`` is exp(-2 log SD), in one row or one a draw,
and its Jacobian is left to the caller.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import VECTORISE, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp

_LOG_2PI = math.log(2 * math.pi)
STEP = 1.3  # of the narrowest bump's SD: the trapezoid rule is then good to 2e-5
NEGLIGIBLE = 18.0  # log density below the highest seen
_MOST_NODES = 100_000


@kernel(fastmath=VECTORISE)
def normal_terms(
    residuals: Floats,
    inverse: Floats,
    blur: Floats,
    sigma2_v: Floats,
    errors: Floats,
    by_unit: bool,
) -> tuple[Floats, Floats]:
    """Integrate in closed form, for normal errors."""
    n_draws, n = residuals.shape
    whole, units = np.empty(n_draws), np.empty((n if by_unit else 0, n_draws))
    for s in range(n_draws):
        r, w, between, within = residuals[s], inverse[s % len(inverse)], sigma2_v[s], errors[s, 0]
        mass = total = squares = 0.0
        for j in range(n):
            mass, total = mass + w[j], total + w[j] * r[j]
        for j in range(n):
            squares += w[j] * ((r[j] - total / mass) ** 2 + blur[j])
        whole[s] = -0.5 * (
            n * (_LOG_2PI + math.log(within))
            + math.log1p(mass * between / within)
            + squares / within
            + total**2 / (mass * (within + mass * between))
        )
        for j in range(len(units)):
            c = 1 / (1 / between + max(mass - w[j], 0.0) / within)
            error, variance = r[j] - c * (total - w[j] * r[j]) / within, within + c * w[j]
            squared = w[j] * (error**2 / variance + blur[j] / within)
            units[j, s] = -0.5 * (_LOG_2PI + math.log(variance) + squared)
    return whole, units


@kernel(fastmath=VECTORISE, forceinline=True)
def _unit_densities(
    r: Floats,
    w: Floats,
    blur: Floats,
    v: float,
    logs: tuple[float, float],
    slopes: tuple[float, float],
    larger: Floats,
    factor: Floats,
) -> float:
    """Write each unit's density as exp(larger) * factor, and give the log of their product."""
    total = 0.0
    for start in range(0, r.size, 512):
        product = 1.0
        for j in range(np.uint64(start), np.uint64(min(start + 512, r.size))):
            square = ((r[j] - v) ** 2 + blur[j]) * w[j]
            a, b = logs[0] - slopes[0] * square, logs[1] - slopes[1] * square
            larger[j] = a if a > b else b
            factor[j] = 1 + vector_exp(-abs(a - b))
            total += larger[j]
            product *= factor[j]
        total += math.log(product)
    return total


@kernel(fastmath=VECTORISE)
def mixture_terms(
    residuals: Floats,
    inverse: Floats,
    blur: Floats,
    sigma2_v: Floats,
    errors: Floats,
    by_unit: bool,
    start: Floats,
) -> tuple[Floats, Floats]:
    """Integrate by the trapezoid rule, walking out from ``start`` until nothing is left.

    The integrand is a sum of normal curves, on which that rule converges very fast.
    """
    n_draws, n = residuals.shape
    n_out = n if by_unit else 0
    whole, units = np.empty(n_draws), np.empty((n_out, n_draws))
    # Entry j leaves out unit j, and the last leaves out none.
    larger, factor = np.zeros(n + 1), np.ones(n + 1)
    peak, mass = np.empty(n + 1), np.empty(n + 1)
    for s in range(n_draws):
        r, w = residuals[s], inverse[s % len(inverse)]
        narrow, wide, p = errors[s, 0], errors[s, 1], errors[s, 2]
        logs = math.log(p) - 0.5 * math.log(narrow), math.log1p(-p) - 0.5 * math.log(wide)
        slopes = 0.5 / narrow, 0.5 / wide
        step = STEP / math.sqrt(1 / sigma2_v[s] + w.sum() / narrow)
        step = max(step, 1e-3 / math.sqrt(1 / sigma2_v[s] + w.sum() / wide))
        peak[:], mass[:] = -1e300, 0.0
        for direction in (1, -1):
            for node in range(direction < 0, _MOST_NODES):
                v = start[s] + direction * node * step
                level = (
                    _unit_densities(r, w, blur, v, logs, slopes, larger, factor)
                    - 0.5 * v * v / sigma2_v[s]
                )
                alive = 0
                for j in range(np.uint64(n - n_out), np.uint64(n + 1)):
                    rise = level - larger[j] - peak[j]
                    ratio = vector_exp(-abs(rise))
                    mass[j] = (
                        mass[j] * ratio + 1 / factor[j] if rise > 0 else mass[j] + ratio / factor[j]
                    )
                    peak[j] = level - larger[j] if rise > 0 else peak[j]
                    alive += rise > -NEGLIGIBLE
                if not alive:
                    break
        log_mass = peak[n] + math.log(mass[n])
        whole[s] = log_mass + math.log(step) - 0.5 * ((n + 1) * _LOG_2PI + math.log(sigma2_v[s]))
        for j in range(n_out):
            units[j, s] = log_mass - peak[j] - math.log(mass[j]) - 0.5 * _LOG_2PI
    return whole, units
