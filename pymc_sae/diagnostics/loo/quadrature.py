"""One group's likelihood, with the group's normal effect integrated out."""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.constants.loo import (
    FINEST_QUADRATURE_STEP,
    MOST_QUADRATURE_NODES,
    NEGLIGIBLE_LOG_DENSITY,
    QUADRATURE_STEP,
)
from pymc_sae.diagnostics.loo.quadrature_kernel import (
    mixture_terms,
    normal_terms,
)
from pymc_sae.diagnostics.loo.unit_quadrature_kernel import mixture_unit_terms
from pymc_sae.structure.families.base import Family, FittedRows, Values
from pymc_sae.structure.families.normal import normal_log_density
from pymc_sae.structure.families.normal_mixture import NormalMixture


class Group(NamedTuple):
    """The rows that share one effect, in several draws."""

    family: Family
    rows: FittedRows  # (draw, row), without the effect
    values: Values  # (draw, 1)
    effect_variance: Floats
    drawn_effect: Floats  # the posterior's own draw, where the integrand is large


def _in_draws(values: Floats, draws: Ints) -> Floats:
    return values[draws] if len(values) > 1 else values


def _log_integrands(group: Group, draws: Ints, effect: Floats, by_row: bool) -> Floats:
    """Return the log integrand without each row, if ``by_row``, and last with all of them."""
    rows = group.rows._replace(
        fitted=group.rows.fitted[draws] + effect[:, None],
        log_sd=_in_draws(group.rows.log_sd, draws),
    )
    values = {name: column[draws] for name, column in group.values.items()}
    of_rows = group.family.log_likelihood(rows, values)
    variance = group.effect_variance[draws]
    log_prior = -0.5 * (effect**2 / variance + np.log(2 * np.pi * variance))
    whole = (of_rows.sum(axis=1) + log_prior)[:, None]
    return np.hstack([whole - of_rows, whole]) if by_row else whole


def _steps(group: Group) -> Floats:
    """Space each draw's nodes by the information in rows that are fitted exactly."""
    exact = group.rows._replace(
        y=group.family.expected(group.rows.fitted), rounding_variance=np.zeros(1)
    )
    information = group.family.scores(exact, group.values).information.sum(axis=1)
    step = QUADRATURE_STEP / np.sqrt(1 / group.effect_variance + information)
    finest_step = FINEST_QUADRATURE_STEP * np.sqrt(group.effect_variance) / len(group.rows.y)
    return np.maximum(step, finest_step)


def integrated(group: Group, by_row: bool) -> Floats:
    """Return each row's log density given the others, or else the group's, as (term, draw).

    The trapezoid rule walks out from the drawn effect, both ways, until nothing is left.
    """
    step = _steps(group)
    everyone = np.arange(len(step))
    peak = _log_integrands(group, everyone, group.drawn_effect, by_row)
    mass = np.ones_like(peak)  # the sum over nodes so far, divided by exp(peak)
    for direction in (1, -1):
        walking = everyone
        for node in range(1, MOST_QUADRATURE_NODES):
            effect = group.drawn_effect[walking] + direction * node * step[walking]
            height = _log_integrands(group, walking, effect, by_row)
            old_peak = peak[walking]
            new_peak = np.maximum(old_peak, height)
            mass[walking] = mass[walking] * np.exp(old_peak - new_peak) + np.exp(height - new_peak)
            peak[walking] = new_peak
            walking = walking[(height - new_peak > -NEGLIGIBLE_LOG_DENSITY).any(axis=1)]
            if not walking.size:
                break
    log_integrals = (peak + np.log(mass * step[:, None])).T
    return log_integrals[-1] - log_integrals[:-1] if by_row else log_integrals


def one_normal_row(group: Group, by_row: bool) -> Floats:
    """Return the same as `integrated`, in closed form, for one normal row of known variance."""
    rows = group.rows
    variance = np.exp(2 * rows.log_sd) + group.effect_variance[:, None]
    return normal_log_density((rows.y - rows.fitted) ** 2, variance).T


def integrated_by_kernel(group: Group, by_row: bool) -> Floats:
    """Return the same as `integrated`, much sooner, for errors from one normal or two."""
    family = group.family
    rows = group.rows
    assert isinstance(family, NormalMixture)
    log_sd = np.broadcast_to(rows.log_sd, (len(rows.log_sd), len(rows.y)))
    arguments = (
        rows.y - rows.fitted,
        np.exp(-2 * log_sd),
        np.array(rows.rounding_variance),
        group.effect_variance,
        np.hstack(family.components(group.values)),
    )
    start = np.array(group.drawn_effect)
    if family.is_mixture and by_row:
        return mixture_unit_terms(*arguments, start) - log_sd.T
    if family.is_mixture:
        whole, of_rows = mixture_terms(*arguments, False, start)
    else:
        whole, of_rows = normal_terms(*arguments, by_row)
    return of_rows - log_sd.T if by_row else (whole - log_sd.sum(axis=1))[None]
