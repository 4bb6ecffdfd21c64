"""Running nutpie, and reading its trace."""

import threading
from collections.abc import Iterable
from typing import Any

import numpy as np
import nutpie

from pymc_sae._runtime.arrays import child_seed
from pymc_sae._runtime.compile.fallback_notice import notice_public_path
from pymc_sae._runtime.workers import available_cores
from pymc_sae.errors import SAEError
from pymc_sae.sampling.contract import Arrays, Settings
from pymc_sae.sampling.nuts.choosing import HAS_NORMAL_INTEGRATOR

# nutpie's names, and ArviZ's.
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


# Uncapped, its steps grow to pi, which only mirrors each draw about the mean.
_NORMAL_INTEGRATOR = {"exact_normal_trajectory": True, "max_step_size": 1.2}
# A normal path turns after a time of pi, and so ends near its start's mirror image. With terms a
# step is about 0.45, so seven cost half as much as such a path, and tell more about the tails.
_SHORT_PATHS = {"maxdepth": 3}

_raw_trace_failed = threading.Event()


def _stacked(batches: Iterable[Any], name: str, shape: tuple[int, ...], settings: Settings) -> Any:
    import pyarrow as pa

    chains = []
    for batch in batches:
        column = pa.array(batch.column(name))[settings.tune :]
        if len(column) != settings.draws:
            raise KeyboardInterrupt  # the only way that nutpie ends a chain early without error
        values = column.flatten() if hasattr(column, "flatten") else column
        chains.append(values.to_numpy(zero_copy_only=False).reshape(settings.draws, *shape))
    return np.stack(chains)


def _trace(compiled: Any, settings: Settings, **options: Any) -> Any:
    normal = settings.near_normal and HAS_NORMAL_INTEGRATOR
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
        **(_NORMAL_INTEGRATOR if normal else {}),
        **(_SHORT_PATHS if settings.short_paths else {}),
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
    draws, stats = _trace(compiled, settings, return_raw_trace=True).get_arrow_trace()
    return (
        {name: _stacked(draws, name, compiled.shapes[name], settings) for name in names},
        {ours: _stacked(stats, theirs, (), settings) for theirs, ours in _STATS.items()},
    )


def _from_arviz(compiled: Any, names: list[str], settings: Settings) -> tuple[Arrays, Arrays]:
    trace = _trace(compiled, settings, save_warmup=False)
    energy = trace.sample_stats["energy"].to_numpy()
    if energy.shape[1] != settings.draws or np.isnan(energy).any():
        raise KeyboardInterrupt
    return (
        {name: trace.posterior[name].to_numpy() for name in names},
        {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in _STATS.items()},
    )


def run_nutpie(compiled: Any, names: list[str], settings: Settings) -> tuple[Arrays, Arrays]:
    """Sample, and give the named variables and the sampler's statistics."""
    if _raw_trace_failed.is_set():
        return _from_arviz(compiled, names, settings)
    try:
        return _from_raw_trace(compiled, names, settings)
    except (AttributeError, TypeError, LookupError, ValueError) as error:
        result = _from_arviz(compiled, names, settings)
        _raw_trace_failed.set()
        notice_public_path("nutpie", error)
        return result
