"""Running nutpie, and reading its trace."""

from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

import numpy as np
import nutpie
from packaging.version import Version

from pymc_sae._runtime.arrays import child_seed
from pymc_sae._runtime.workers import available_cores
from pymc_sae.errors import SAEError
from pymc_sae.sampling.contract import Arrays, Settings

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


# Leapfrog steps must shrink as the areas grow in number. This integrator follows the normal part
# of a posterior exactly, so its steps need not. Python 3.11 has no nutpie that offers it.
_HAS_NORMAL_INTEGRATOR = Version(version("nutpie")) >= Version("0.16.11")
# Uncapped, its steps grow to pi, which only mirrors each draw about the mean.
_NORMAL_INTEGRATOR = {"exact_normal_trajectory": True, "max_step_size": 1.2}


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


def run_nutpie(compiled: Any, names: Iterable[str], settings: Settings) -> tuple[Arrays, Arrays]:
    """Sample, and give the named variables and the sampler's statistics."""
    normal = settings.near_normal and _HAS_NORMAL_INTEGRATOR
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
        return_raw_trace=True,
        blocking=False,
        **(_NORMAL_INTEGRATOR if normal else {}),
    )
    try:
        draws, stats = sampler.wait().get_arrow_trace()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    except RuntimeError as error:
        raise SAEError(
            "NUTS could not sample the model. Check that any priors and added terms give a finite "
            f"log density near the data's values. nutpie said: {error}"
        ) from error
    return (
        {name: _stacked(draws, name, compiled.shapes[name], settings) for name in names},
        {ours: _stacked(stats, theirs, (), settings) for theirs, ours in _STATS.items()},
    )
