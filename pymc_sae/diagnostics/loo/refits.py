"""Exact leave-out terms, by fitting again without the rows."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_sae._runtime.arrays import Ints, child_seed
from pymc_sae._runtime.workers import map_in_order, single_threaded_blas
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.loo.pointwise import Pointwise, log_jacobians
from pymc_sae.errors import DataError
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws, Sampler
from pymc_sae.sampling.escalation import first_settings
from pymc_sae.sampling.exact import ExactSampler
from pymc_sae.sampling.mixing import mixing_measures
from pymc_sae.sampling.run import Run, make_sampler, priors_beyond_gibbs

_QUICK_ROWS = 1000
_PRECISION = 0.02  # of a log density
_MOST_RHAT, _MOST_DIVERGING = 1.05, 0.02
_MOST_ROUNDS = {"gibbs": 8, "nuts": 2}


def _has_settled(spec: ModelSpec, draws: Draws) -> bool:
    """Check a refit's chains. One density needs less of them than a table of intervals does."""
    if draws.stats and draws.stats["diverging"].mean() > _MOST_DIVERGING:
        return False
    watched = [draws.variables[name] for name in spec.scalars]
    watched += list(np.moveaxis(draws.variables["beta"], -1, 0))
    measures = mixing_measures(np.array(watched, float))
    return bool((measures[:, 0] < _MOST_RHAT).all())


def _predictive(
    data: Survey, spec: ModelSpec, sampler: Sampler, name: str, seed: int, rows: Ints, kind: str
) -> float:
    """Average the held-out density over draws, in rounds: a surprising term's mean is noisy.

    The result is NaN if the chains do not converge.
    """
    terms = np.empty(0)
    for round_number in range(_MOST_ROUNDS[name]):
        own_seed = child_seed(seed, "refit", int(rows[0]), round_number)
        settings = first_settings(data, spec, name, None, None, 4, own_seed, False)
        if not spec.structure.is_plain:  # its draws cost far more
            settings = replace(settings, chains=2, draws=settings.draws // 2)
        draws = sampler(settings)
        if not _has_settled(spec, draws):
            return np.nan
        pointwise = Pointwise(data, spec, draws, held_out=True)
        new = (pointwise.of_units(rows) if kind == "unit" else pointwise.of_group(rows)).density
        terms = np.append(terms, new)
        densities = np.exp(terms - terms.max())
        if densities.std() < _PRECISION * densities.mean() * np.sqrt(terms.size):
            break
    return float(terms.max() + np.log(densities.mean()))


def _without(data: Survey, spec: ModelSpec, rows: Ints) -> tuple[Survey, ModelSpec]:
    structure, rest = spec.structure.on_rows(data, np.delete(np.arange(len(data.units.y)), rows))
    return rest, replace(spec, structure=structure)


def _log_marginal(data: Survey) -> float:
    with single_threaded_blas:
        return ExactSampler(data).log_marginal()


def _exact_refit(data: Survey, spec: ModelSpec, whole: float, rows: Ints) -> float:
    """Under DG it is a ratio of marginal densities, with the rows (``whole``) and without."""
    try:
        rest, spec = _without(data, spec, rows)
    except DataError:
        return np.nan
    if spec.structure.problem({}):
        return np.nan
    return whole - _log_marginal(rest) + float(log_jacobians(data, rows).sum())


def _sampled_refit(
    data: Survey, spec: ModelSpec, name: str, seed: int, kind: str, rows: Ints
) -> float:
    try:
        sampler = make_sampler(name, *_without(data, spec, rows))
    except DataError:
        return np.nan
    return _predictive(data, spec, sampler, name, seed, rows, kind)


def _quickest_sampler(run: Run) -> str:
    if priors_beyond_gibbs(run.spec):
        return "nuts"
    if not run.structure.is_plain:
        return run.sampler  # which is compiled already
    return "gibbs" if run.law.is_mixture or run.spec.priors else "exact"


def refits_are_quick(run: Run) -> bool:
    """Tell whether a refit takes about a second at most."""
    has_quick_sampler = run.structure.is_plain and _quickest_sampler(run) != "nuts"
    return has_quick_sampler and not run.spec.altered and run.data.information.n <= _QUICK_ROWS


def can_refit(run: Run) -> bool:
    """Tell whether the model is at hand. A loaded fit has neither edits nor PyMC priors."""
    spec = run.spec
    if spec.altered:
        return spec.pymc_model is not None and not (
            run.structure.weighted or run.structure.presence
        )
    return all(spec.priors[name].distribution is not None for name in priors_beyond_gibbs(spec))


def refit_terms(
    run: Run, kind: str, held_out: Sequence[Ints], executor: Executor | None
) -> Iterator[float]:
    """Yield the log predictive density of each set of rows, given all the others.

    It is NaN where the posterior does not exist without the rows.
    """
    data, spec, seed = run.data, run.spec, run.settings.seed
    if not held_out:
        return
    if spec.altered:
        from pymc_sae.sampling.nuts.custom import HoldOutSampler

        sampler = HoldOutSampler(spec.pymc_model)
        for rows in held_out:
            yield _predictive(data, spec, partial(sampler, rows), "nuts", seed, rows, kind)
        return
    light = replace(data, census=None, sample_source=None)
    unedited, name = ModelSpec(spec.structure, spec.priors), _quickest_sampler(run)
    if name == "exact":
        refit = partial(_exact_refit, light, unedited, _log_marginal(light))
    else:
        refit = partial(_sampled_refit, light, unedited, name, seed, kind)
    yield from map_in_order(refit, held_out, executor)
