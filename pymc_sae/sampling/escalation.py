"""Sampling again, longer or more carefully, until the convergence checks pass."""

import math
from dataclasses import replace

from pymc_sae._runtime.arrays import child_seed
from pymc_sae._runtime.limits import MAX_DRAW_BYTES, check_draw_memory
from pymc_sae._runtime.present.progress import progress
from pymc_sae.constants.convergence import (
    FEW_DIRECT_ESTIMATES,
    HUNDREDS_OF_DRAWS_PER_LOG_AREAS,
    LARGE_SAMPLE_UNITS,
    MAX_DRAWS,
    MOST_AREA_LEVEL_FIRST_DRAWS,
    SMALL_AUTOMATIC_DRAWS,
    SMALL_AUTOMATIC_GIBBS_DRAWS,
    SMALL_SAMPLE_DRAWS,
    SMALL_SAMPLE_GIBBS_DRAWS,
    SMALL_SAMPLE_TARGET_ACCEPT,
    SMALL_SAMPLE_TUNE,
    SMALL_SAMPLE_UNITS,
    TARGET_ACCEPTS,
    TINY_MIXTURE_TARGET_ACCEPT,
    TINY_SAMPLE_UNITS,
    USUAL_DRAWS,
    USUAL_TARGET_ACCEPT,
    USUAL_TUNE,
)
from pymc_sae.data.survey import Survey
from pymc_sae.models.engines import Engine, engine_of
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.convergence import Diagnostics, diagnose, has_collapsed, is_unmixed
from pymc_sae.sampling.dispatch import make_sampler
from pymc_sae.sampling.nuts.choosing import HAS_NORMAL_INTEGRATOR
from pymc_sae.sampling.parts import single_precision_blocks
from pymc_sae.sampling.run import Run

_BYTES_PER_VALUE = 8
_OTHER_VALUES_PER_DRAW = 30  # an allowance for the scalars and the sampler's statistics


def _is_small(data: Survey) -> bool:
    return data.information.n <= (
        FEW_DIRECT_ESTIMATES if data.is_area_level else SMALL_SAMPLE_UNITS
    )


def _first_draws(data: Survey, spec: ModelSpec, sampler: str) -> int:
    """Return the number of draws in each chain of the first run."""
    if _is_small(data) and spec.automatic:
        return SMALL_AUTOMATIC_GIBBS_DRAWS if sampler == "gibbs" else SMALL_AUTOMATIC_DRAWS
    if _is_small(data):
        return SMALL_SAMPLE_GIBBS_DRAWS if sampler == "gibbs" else SMALL_SAMPLE_DRAWS
    if sampler == "nuts":
        hundreds = math.ceil(HUNDREDS_OF_DRAWS_PER_LOG_AREAS * math.log(len(data.areas.n)))
        draws = max(USUAL_DRAWS, 100 * hundreds)
        is_capped = data.is_area_level and _starts_with_short_paths(data, spec, sampler)
        return min(draws, MOST_AREA_LEVEL_FIRST_DRAWS) if is_capped else draws
    return USUAL_DRAWS


def _first_target_accept(data: Survey, spec: ModelSpec) -> float:
    """Return the target acceptance rate of the first run."""
    # The automatic model's proper priors keep its mixture from spikes.
    may_visit_spikes = spec.family.is_mixture and not spec.automatic
    if may_visit_spikes and data.information.n <= TINY_SAMPLE_UNITS:
        return TINY_MIXTURE_TARGET_ACCEPT
    if _is_small(data):
        return SMALL_SAMPLE_TARGET_ACCEPT
    return USUAL_TARGET_ACCEPT


def _starts_with_short_paths(data: Survey, spec: ModelSpec, sampler: str) -> bool:
    """Tell whether the first run is NUTS on a large sample, for a model with terms or of areas."""
    is_blockwise = engine_of(spec) in (Engine.BLOCKWISE, Engine.DISCRETE)
    if not (is_blockwise or data.is_area_level) or spec.pymc_model is not None:
        return False
    return sampler == "nuts" and HAS_NORMAL_INTEGRATOR and data.information.n > LARGE_SAMPLE_UNITS


def first_settings(
    data: Survey,
    spec: ModelSpec,
    sampler: str,
    draws: int | None,
    tune: int | None,
    chains: int,
    seed: int,
    progressbar: bool,
) -> Settings:
    """Choose what the user left open."""
    if draws is None:
        draws = _first_draws(data, spec, sampler)
    if sampler == "exact":
        tune = 0
    elif tune is None:
        tune = SMALL_SAMPLE_TUNE if _is_small(data) else USUAL_TUNE
    # Two surveys that share a seed must not share random numbers, or their draws would correlate.
    survey_seed = child_seed(seed, "survey", data.fingerprint)
    return Settings(
        draws=draws,
        tune=tune,
        chains=chains,
        seed=survey_seed,
        progressbar=progressbar,
        target_accept=_first_target_accept(data, spec),
        near_normal=not _is_small(data),
        short_paths=_starts_with_short_paths(data, spec, sampler),
        random_seed=seed,
    )


def _stored_values(spec: ModelSpec, settings: Settings) -> int:
    """Return about how many numbers a run holds, with its warm-up."""
    n_coefficients = sum(block.size for block in spec.structure.blocks)
    n_areas = spec.structure.main.mean.indexed[0].size
    per_draw = n_coefficients + n_areas + _OTHER_VALUES_PER_DRAW
    if singles := single_precision_blocks(spec.structure.main):
        per_draw -= (n_areas + sum(block.size for block in singles)) // 2
    return settings.chains * (settings.draws + settings.tune) * per_draw


def _next_settings(run: Run, diagnostics: Diagnostics, may_lengthen: bool) -> Settings:
    """Return the settings to try next, or the run's if it passed or nothing is left to try."""
    settings = run.settings
    if has_collapsed(run):
        return settings
    stricter = [target for target in TARGET_ACCEPTS if target > settings.target_accept]
    if diagnostics.divergences and stricter:
        return replace(settings, target_accept=stricter[0], near_normal=False, short_paths=False)
    if settings.short_paths and is_unmixed(run, diagnostics):
        return replace(settings, short_paths=False)
    if may_lengthen and is_unmixed(run, diagnostics):
        longer = replace(settings, draws=min(2 * settings.draws, MAX_DRAWS))
        if _BYTES_PER_VALUE * _stored_values(run.spec, longer) <= MAX_DRAW_BYTES:
            return longer
    return settings


def sample_until_converged(
    data: Survey, spec: ModelSpec, sampler_name: str, settings: Settings, *, may_lengthen: bool
) -> tuple[Run, Diagnostics]:
    """Return the first run that passes, or the last that the caps allow."""
    check_draw_memory(_stored_values(spec, settings), "draws=, tune= or chains=")
    show_progress = settings.progressbar and sampler_name == "nuts"
    with progress("Compiling the model, unless it is cached", 1, show_progress) as advance:
        advance(0)
        sampler = make_sampler(sampler_name, data, spec)
    while True:
        run = Run(data, spec, sampler_name, settings, sampler(settings))
        diagnostics = diagnose(run)
        settings = _next_settings(run, diagnostics, may_lengthen)
        if settings == run.settings:
            return run, diagnostics
        del run  # or its draws would be held beside the next run's
