"""Running nutpie, and reading its trace."""

import threading
from typing import Any

import numpy as np
import nutpie

from pymc_sae._runtime.arrays import child_seed
from pymc_sae._runtime.compile.fallback_notice import notice_public_path
from pymc_sae._runtime.workers import available_cores
from pymc_sae.constants.convergence import NORMAL_INTEGRATOR_MAX_STEP, SHORT_PATH_DEPTH
from pymc_sae.errors import SAEError
from pymc_sae.sampling.contract import Arrays, Settings
from pymc_sae.sampling.nuts.choosing import HAS_NORMAL_INTEGRATOR

# From nutpie's names for the sampler's statistics to ArviZ's.
_STATS = {
    "diverging": "diverging",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "energy": "energy",
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
}

_raw_trace_failed = threading.Event()


def _after_warm_up(batch: Any, name: str, settings: Settings) -> Any:
    """Return a column of one chain's Arrow batch as a flat array, without the warm-up."""
    import pyarrow as pa

    column = pa.array(batch.column(name))[settings.tune :]
    if len(column) != settings.draws:
        raise KeyboardInterrupt  # the only way that nutpie ends a chain early without error
    values = column.flatten() if hasattr(column, "flatten") else column
    return values.to_numpy(zero_copy_only=False)


def _stacked(batches: list[Any], shapes: dict[str, tuple[int, ...]], settings: Settings) -> Arrays:
    """Return some columns as (chain, draw, ...). Each chain's batch is freed once it is read."""
    stacked: Arrays = {}
    n_chains = len(batches)
    for chain in range(n_chains):
        batch = batches.pop(0)
        for name, shape in shapes.items():
            values = _after_warm_up(batch, name, settings).reshape(settings.draws, *shape)
            if chain == 0:
                stacked[name] = np.empty((n_chains, *values.shape), values.dtype)
            stacked[name][chain] = values
    return stacked


def _path_options(settings: Settings) -> dict[str, Any]:
    """Return nutpie's options for the integrator and for the length of its paths."""
    options: dict[str, Any] = {}
    if settings.near_normal and HAS_NORMAL_INTEGRATOR:
        options["exact_normal_trajectory"] = True
        options["max_step_size"] = NORMAL_INTEGRATOR_MAX_STEP
    if settings.short_paths:
        options["maxdepth"] = SHORT_PATH_DEPTH
    return options


def _trace(compiled: Any, settings: Settings, **options: Any) -> Any:
    """Run nutpie to the end, and return its trace."""
    # A blocking call would swallow Ctrl-C and return a trace padded with NaN.
    sampler = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=min(settings.chains, available_cores()),
        seed=child_seed(settings.seed, "nuts"),
        target_accept=settings.target_accept,
        progress_bar=settings.progressbar,
        blocking=False,
        **_path_options(settings),
        **options,
    )
    try:
        return sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        raise SAEError(
            "NUTS could not sample the model. Check that any priors and added terms give a finite "
            f"log density near the data's values. nutpie said: {error}"
        ) from error


def _from_raw_trace(compiled: Any, names: list[str], settings: Settings) -> tuple[Arrays, Arrays]:
    """Sample, and read nutpie's private trace, which is quicker than its ArviZ one."""
    draw_batches, stat_batches = _trace(compiled, settings, return_raw_trace=True).get_arrow_trace()
    variables = _stacked(draw_batches, {name: compiled.shapes[name] for name in names}, settings)
    by_nutpie_name = _stacked(stat_batches, dict.fromkeys(_STATS, ()), settings)
    stats = {_STATS[name]: values for name, values in by_nutpie_name.items()}
    return variables, stats


def _from_arviz(compiled: Any, names: list[str], settings: Settings) -> tuple[Arrays, Arrays]:
    """Sample, and read nutpie's public trace."""
    trace = _trace(compiled, settings, save_warmup=False)
    energy = trace.sample_stats["energy"].to_numpy()
    if energy.shape[1] != settings.draws or np.isnan(energy).any():
        raise KeyboardInterrupt  # the only way that nutpie ends a chain early without error
    variables = {name: trace.posterior[name].to_numpy() for name in names}
    stats = {
        arviz_name: trace.sample_stats[nutpie_name].to_numpy()
        for nutpie_name, arviz_name in _STATS.items()
    }
    return variables, stats


def run_nutpie(compiled: Any, names: list[str], settings: Settings) -> tuple[Arrays, Arrays]:
    """Sample, and return the named variables and the sampler's statistics."""
    if _raw_trace_failed.is_set():
        return _from_arviz(compiled, names, settings)
    try:
        return _from_raw_trace(compiled, names, settings)
    except (AttributeError, TypeError, LookupError, ValueError) as error:
        result = _from_arviz(compiled, names, settings)
        _raw_trace_failed.set()
        notice_public_path("nutpie", error)
        return result
