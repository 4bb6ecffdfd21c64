"""Sampling again, longer or more carefully, until the convergence checks pass."""

import math
from dataclasses import replace

from pymc_sae._runtime.arrays import child_seed
from pymc_sae._runtime.limits import MAX_DRAW_BYTES, check_draw_memory
from pymc_sae._runtime.present.progress import progress
from pymc_sae.data.survey import Survey
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.convergence import Diagnostics, diagnose, has_collapsed, is_unmixed
from pymc_sae.sampling.nuts.choosing import HAS_NORMAL_INTEGRATOR
from pymc_sae.sampling.run import Run, make_sampler

MAX_DRAWS = 16_000  # a chain, when the user has not said how many
_SMALL_SAMPLE = 1000  # rows; such posteriors have heavy tails, and their draws are cheap
_TINY_SAMPLE = 60  # a mixture's narrow component then visits spikes, which need small steps
_LARGE_SAMPLE = 5000  # beyond which even the variances of terms are nearly normal
_TARGET_ACCEPTS = (0.85, 0.95, 0.99, 0.998)


def _draws_for_areas(count: int) -> int:
    """Give NUTS draws at which a good run fails about 3% of the time, by one R-hat's chance.

    The largest R-hat exceeds 1 in proportion to log(count) / draws.
    """
    return max(1000, 100 * math.ceil(1.7 * math.log(count)))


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
    small = data.information.n <= _SMALL_SAMPLE
    proper = spec.automatic  # so a small sample has light tails
    spiky = spec.law.is_mixture and data.information.n <= _TINY_SAMPLE
    if draws is None and small and proper:
        draws = 2500 if sampler == "gibbs" else 1200
    elif draws is None and small:
        draws = 4000 if sampler == "gibbs" else 2500
    elif draws is None:
        draws = _draws_for_areas(len(data.areas.n)) if sampler == "nuts" else 1000
    if tune is None:
        tune = 500 if small else 300
    target_accept = _TARGET_ACCEPTS[2 if spiky and not proper else 1 if small else 0]
    tune = 0 if sampler == "exact" else tune
    # Two surveys that share a seed must not share random numbers, or their draws would correlate.
    survey_seed = child_seed(seed, "survey", data.fingerprint)
    settings = Settings(
        draws,
        tune,
        chains,
        survey_seed,
        progressbar,
        target_accept,
        near_normal=not small,
        random_seed=seed,
    )
    if spec.structure.is_plain or spec.pymc_model is not None:
        return settings
    can_shorten = sampler == "nuts" and HAS_NORMAL_INTEGRATOR
    return replace(settings, short_paths=can_shorten and data.information.n > _LARGE_SAMPLE)


def _stored_values(spec: ModelSpec, settings: Settings) -> int:
    structure = spec.structure
    own = sum(block.size for block in structure.blocks) + structure.main.mean.indexed[0].size
    per_draw = own + 30  # with the sampler's own statistics
    return settings.chains * (settings.draws + settings.tune) * per_draw


def _next_settings(run: Run, diagnostics: Diagnostics, may_lengthen: bool) -> Settings:
    settings = run.settings
    if has_collapsed(run):
        return settings
    stricter = [target for target in _TARGET_ACCEPTS if target > settings.target_accept]
    if diagnostics.divergences and stricter:
        return replace(settings, target_accept=stricter[0], near_normal=False, short_paths=False)
    if settings.short_paths and is_unmixed(run, diagnostics):
        return replace(settings, short_paths=False)
    if may_lengthen and is_unmixed(run, diagnostics):
        longer = replace(settings, draws=min(2 * settings.draws, MAX_DRAWS))
        if 8 * _stored_values(run.spec, longer) <= MAX_DRAW_BYTES:
            return longer
    return settings


def sample_until_converged(
    data: Survey, spec: ModelSpec, sampler_name: str, settings: Settings, *, may_lengthen: bool
) -> tuple[Run, Diagnostics]:
    """Give the first run that passes, or the last that the caps allow."""
    check_draw_memory(_stored_values(spec, settings), "draws=, tune= or chains=")
    shown = settings.progressbar and sampler_name == "nuts"
    with progress("Compiling the model, unless it is cached", 1, shown) as advance:
        advance(0)
        sampler = make_sampler(sampler_name, data, spec)
    while True:
        run = Run(data, spec, sampler_name, settings, sampler(settings))
        diagnostics = diagnose(run)
        settings = _next_settings(run, diagnostics, may_lengthen)
        if settings == run.settings:
            return run, diagnostics
