"""Pareto-smoothed importance sampling (Vehtari et al., 2024).

ArviZ gives the same numbers, and the tests hold these to it. But it takes longer over a sample's
terms than the sampler takes to make them.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp

_FACTORS = 16  # multiplied before one log is taken


@helper()
def _least(values: Floats, cutoff: float, at: Ints) -> None:
    """Write the positions of the least values, of which ``cutoff`` is the next, largest first."""
    count = 0
    for tied in range(2):
        for s in range(values.size):
            if count < at.size and (values[s] == cutoff if tied else values[s] < cutoff):
                place = count
                while place and values[at[place - 1]] < values[s]:
                    at[place] = at[place - 1]
                    place -= 1
                at[place], count = s, count + 1


@helper(fastmath=VECTORISE)
def _pareto_fit(excess: Floats) -> tuple[float, float]:
    """Give the shape and scale of sorted values, by the method of Zhang and Stephens (2009)."""
    n, quartile = excess.size, excess[int(excess.size / 4 - 0.5)]
    if not quartile > excess[0]:  # a continuous law cannot describe so many ties
        return math.inf, math.nan
    work = np.zeros((3, 30 + int(math.sqrt(n))))
    rates, products, logs = work[0], work[1], work[2]
    for g in range(rates.size):
        rates[g] = 1 / excess[n - 1] + (1 - math.sqrt(rates.size / (g + 0.5))) / (3 * quartile)
        products[g] = 1
    for i in range(n):
        value = excess[i]
        for g in range(rates.size):
            products[g] *= 1 - rates[g] * value
        if i % _FACTORS == _FACTORS - 1 or i == n - 1:
            for g in range(rates.size):
                logs[g], products[g] = logs[g] + math.log(products[g]), 1
    top, rate, mass, shape = -math.inf, 0.0, 0.0, 0.0
    for g in range(rates.size):  # the profile likelihood
        logs[g] = n * (math.log(-n * rates[g] / logs[g]) - 1) - logs[g]
        top = max(top, logs[g])
    for g in range(rates.size):
        weight = math.exp(logs[g] - top)
        rate, mass = rate + weight * rates[g], mass + weight
    for i in range(n):
        shape += math.log1p(-rate / mass * excess[i]) / n
    return (n * shape + 5) / (n + 10), -shape * mass / rate


@kernel(fastmath=VECTORISE)
def _smoothed(density: Floats, powered: Floats, cutoffs: Floats, tail: Floats) -> Floats:
    """``tail`` holds the logs of the tail's survival probabilities."""
    out, at = np.empty((len(density), 3)), np.empty(tail.size, np.int64)
    weights, excess = np.empty(density.shape[1]), np.empty(tail.size)
    for row in range(len(density)):
        terms, own = density[row], powered[row]
        _least(own, cutoffs[row], at)
        least, top, bottom = own[at[-1]], terms[0], terms[0]
        for s in range(own.size):
            weights[s] = vector_exp(least - own[s])
        for s in range(own.size):
            top, bottom = max(top, terms[s]), min(bottom, terms[s])
        floor = math.exp(least - cutoffs[row])
        for i in range(at.size):
            excess[i] = weights[at[i]] - floor
        k, scale = _pareto_fit(excess)
        for i in range(at.size if math.isfinite(k) else 0):
            weights[at[i]] = min(floor + scale * math.expm1(-k * tail[i]) / k, 1.0)
        mass = left_out = within = 0.0
        for s in range(own.size):
            value = vector_exp(terms[s] - top)
            mass += weights[s]
            left_out += weights[s] * value
            within += value
        out[row, 0] = top + math.log(left_out / mass)
        out[row, 1] = top + math.log(within / own.size)
        out[row, 2] = k
        if top - bottom > 600:  # the exponentials are cut off, and one draw has all the weight
            out[row, 0], out[row, 2] = bottom, math.inf
    return out


def importance_sample(density: Floats, powered: Floats) -> Floats:
    """Give each term's leave-out log density, its within-sample one and its Pareto k.

    The arguments are (term, draw). Leaving a term out weights a draw by exp(-``powered``).
    """
    count = density.shape[1]
    size = int(min(count / 5, 3 * math.sqrt(count)))
    results, known = np.full((len(density), 3), np.nan), np.isfinite(powered).all(axis=1)
    if not known.all():
        density, powered = density[known], powered[known]
    results[known] = _smoothed(
        np.ascontiguousarray(density),
        np.ascontiguousarray(powered),
        np.partition(powered, size, axis=1)[:, size].copy(),
        np.log1p(-(np.arange(size) + 0.5) / size),
    )
    return results
