"""Exact leave-out terms, by fitting again without the rows."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_sae._runtime.arrays import Ints, child_seed
from pymc_sae._runtime.workers import map_in_order, single_threaded_blas
from pymc_sae.constants.loo import (
    MOST_REFIT_DIVERGENT_SHARE,
    MOST_REFIT_RHAT,
    MOST_REFIT_ROUNDS,
    QUICK_REFIT_ROWS,
    REFIT_STANDARD_ERROR,
)
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.loo.pointwise import Pointwise, log_jacobians
from pymc_sae.errors import DataError
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws, Sampler
from pymc_sae.sampling.dispatch import has_gibbs, make_sampler, priors_beyond_gibbs
from pymc_sae.sampling.escalation import first_settings
from pymc_sae.sampling.exact import ExactSampler
from pymc_sae.sampling.mixing import mixing_measures
from pymc_sae.sampling.run import Run

_CHAINS = 4
_CHAINS_OF_COSTLY_MODEL = 2


def _has_converged(spec: ModelSpec, draws: Draws) -> bool:
    """Check a refit's chains by their divergences, and the R-hat of scalars and coefficients."""
    if draws.stats and draws.stats["diverging"].mean() > MOST_REFIT_DIVERGENT_SHARE:
        return False
    watched = [draws.variables[name] for name in spec.scalars]
    watched += list(np.moveaxis(draws.variables[spec.structure.main.regression.name], -1, 0))
    r_hat = mixing_measures(np.array(watched, float))[:, 0]
    return bool((r_hat < MOST_REFIT_RHAT).all())


def _log_predictive(
    data: Survey,
    spec: ModelSpec,
    sampler: Sampler,
    sampler_name: str,
    seed: int,
    rows: Ints,
    kind: str,
) -> float:
    """Average the held-out density over draws, in rounds: a surprising term's mean is noisy.

    The result is its log, or NaN if the chains do not converge.
    """
    log_densities = np.empty(0)
    for round_number in range(MOST_REFIT_ROUNDS[sampler_name]):
        round_seed = child_seed(seed, "refit", int(rows[0]), round_number)
        settings = first_settings(data, spec, sampler_name, None, None, _CHAINS, round_seed, False)
        if not spec.structure.is_nested_error:  # its draws cost far more
            settings = replace(settings, chains=_CHAINS_OF_COSTLY_MODEL, draws=settings.draws // 2)
        draws = sampler(settings)
        if not _has_converged(spec, draws):
            return np.nan
        pointwise = Pointwise(data, spec, draws, held_out=True)
        terms = pointwise.of_units(rows) if kind == "unit" else pointwise.of_group(rows)
        log_densities = np.append(log_densities, terms.density)
        densities = np.exp(log_densities - log_densities.max())
        # The mean's relative error is the error of its log.
        if densities.std() < REFIT_STANDARD_ERROR * densities.mean() * np.sqrt(densities.size):
            break
    return float(log_densities.max() + np.log(densities.mean()))


def _without(data: Survey, spec: ModelSpec, rows: Ints) -> tuple[Survey, ModelSpec]:
    """Give the data and the model without some rows."""
    kept_rows = np.delete(np.arange(len(data.observations.y)), rows)
    structure, kept_data = spec.structure.on_rows(data, kept_rows)
    return kept_data, replace(spec, structure=structure)


def _log_marginal(data: Survey) -> float:
    with single_threaded_blas:
        return ExactSampler(data).log_marginal()


def _exact_refit(data: Survey, spec: ModelSpec, full_log_marginal: float, rows: Ints) -> float:
    """Give DG's log predictive density: the ratio of the marginals with the rows and without."""
    try:
        kept_data, spec = _without(data, spec, rows)
    except DataError:
        return np.nan
    if spec.structure.problem({}):
        return np.nan
    return full_log_marginal - _log_marginal(kept_data) + float(log_jacobians(data, rows).sum())


def _sampled_refit(
    data: Survey, spec: ModelSpec, sampler_name: str, seed: int, kind: str, rows: Ints
) -> float:
    try:
        sampler = make_sampler(sampler_name, *_without(data, spec, rows))
    except DataError:
        return np.nan
    return _log_predictive(data, spec, sampler, sampler_name, seed, rows, kind)


def _quickest_sampler(run: Run) -> str:
    if priors_beyond_gibbs(run.spec) or not has_gibbs(run.spec):
        return "nuts"
    if not run.structure.is_nested_error:
        return run.sampler  # which is compiled already
    return "gibbs" if run.family.is_mixture or run.spec.priors else "exact"


def refits_are_quick(run: Run) -> bool:
    """Tell whether a refit takes about a second at most."""
    has_quick_sampler = run.structure.is_nested_error and _quickest_sampler(run) != "nuts"
    is_small = run.data.information.n <= QUICK_REFIT_ROWS
    return has_quick_sampler and is_small and not run.spec.altered


def can_refit(run: Run) -> bool:
    """Tell whether the model is at hand. A loaded fit has neither edits nor PyMC priors."""
    spec = run.spec
    if spec.altered:
        if spec.pymc_model is None or run.structure.binary_part:
            return False
        # A row cannot be taken out of the Potential that weights the likelihood.
        return not (run.structure.weighted or "y_weights" in spec.pymc_model.named_vars)
    pymc_priors = priors_beyond_gibbs(spec) if has_gibbs(spec) else spec.priors
    return all(spec.priors[name].distribution is not None for name in pymc_priors)


def refit_terms(
    run: Run, kind: str, held_out: Sequence[Ints], executor: Executor | None
) -> Iterator[float]:
    """Yield the log predictive density of each set of rows, given all the others.

    It is NaN where the posterior does not exist without the rows.
    """
    if not held_out:
        return
    data = run.data
    spec = run.spec
    seed = run.settings.seed
    if spec.altered:
        from pymc_sae.sampling.nuts.custom import HoldOutSampler

        sampler = HoldOutSampler(spec.pymc_model, spec.structure)
        for rows in held_out:
            yield _log_predictive(data, spec, partial(sampler, rows), "nuts", seed, rows, kind)
        return
    sample_only = replace(data, census=None, sample_source=None)  # cheap to send to workers
    unedited = ModelSpec(spec.structure, spec.priors)
    sampler_name = _quickest_sampler(run)
    if sampler_name == "exact" and spec.structure.is_nested_error:
        refit = partial(_exact_refit, sample_only, unedited, _log_marginal(sample_only))
    else:
        refit = partial(_sampled_refit, sample_only, unedited, sampler_name, seed, kind)
    yield from map_in_order(refit, held_out, executor)
