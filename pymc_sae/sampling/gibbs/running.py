"""Running Gibbs chains in parallel."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Protocol

import numpy as np

from pymc_sae._runtime.arrays import Floats, slices, stream
from pymc_sae._runtime.present.progress import progress
from pymc_sae._runtime.workers import available_cores
from pymc_sae.sampling.contract import Settings

# Work is measured in rows: one is what a row adds to a sweep of the paper's sampler.
_WORK_PER_CALL = 3_000_000  # between calls, the bar moves and Ctrl-C is heard
_FIXED_WORK_PER_SWEEP = 200  # what a sweep costs however few the rows are


class Chain(Protocol):
    """A chain that can carry on."""

    def advance(self, out: Floats) -> None:
        """Fill each row with the result of one sweep."""


def _run(chains: Sequence[Chain], width: int, work: int, settings: Settings) -> Floats:
    """Return (chain, draw, width) values after warm-up. A sweep costs as much as ``work`` rows."""
    n_sweeps = settings.tune + settings.draws
    sweeps_per_call = _WORK_PER_CALL // (work + _FIXED_WORK_PER_SWEEP)
    out = np.empty((len(chains), n_sweeps, width))
    with (
        progress("Gibbs sampling", n_sweeps, settings.progressbar) as advance_bar,
        ThreadPoolExecutor(min(len(chains), available_cores())) as threads,
    ):
        for sweeps in slices(n_sweeps, sweeps_per_call):
            calls = threads.map(lambda chain, rows: chain.advance(rows), chains, out[:, sweeps])
            list(calls)  # waits for them, and raises what they raise
            advance_bar(sweeps.stop - sweeps.start)
    return out[:, settings.tune :]


def _new_chains(start: Callable[[np.random.Generator], Chain], settings: Settings) -> list[Chain]:
    """Start each chain on a separate random stream."""
    seeds = [stream(settings.seed, "gibbs", number) for number in range(settings.chains)]
    return [start(np.random.default_rng(seed)) for seed in seeds]


def chain_runner(
    start: Callable[[np.random.Generator], Chain], width: int, work: int
) -> Callable[[Settings], Floats]:
    """Return a function that runs chains. A longer run carries on a shorter one that it repeats."""
    latest: dict[Settings, tuple[list[Chain], Floats]] = {}  # holds at most one run

    def run(settings: Settings) -> Floats:
        other_settings = replace(settings, draws=0)
        no_draws = np.empty((settings.chains, 0, width))
        chains, draws = latest.pop(other_settings, ([], no_draws))
        latest.clear()
        n_missing = settings.draws - draws.shape[1]
        if chains and n_missing > 0:
            further = _run(chains, width, work, replace(settings, tune=0, draws=n_missing))
            draws = np.concatenate([draws, further], axis=1)
        else:
            chains = _new_chains(start, settings)
            draws = _run(chains, width, work, settings)
        latest[other_settings] = (chains, draws)
        return draws

    return run
