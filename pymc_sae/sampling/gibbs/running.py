"""Running Gibbs chains in parallel."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Protocol

import numpy as np

from pymc_sae._runtime.arrays import Floats, blocks, stream
from pymc_sae._runtime.present.progress import progress
from pymc_sae._runtime.workers import available_cores
from pymc_sae.sampling.contract import Settings

_WORK_PER_CALL = 3_000_000  # between calls, the bar moves and Ctrl-C is heard


class Chain(Protocol):
    """A chain that can carry on."""

    def advance(self, out: Floats) -> None:
        """Fill each row with the result of one sweep."""


def _run(chains: Sequence[Chain], width: int, work: int, settings: Settings) -> Floats:
    """Give (chain, draw, width) values after warm-up. A sweep costs as much as ``work`` rows."""
    length = settings.tune + settings.draws
    out = np.empty((len(chains), length, width))
    with (
        progress("Gibbs sampling", length, settings.progressbar) as advance,
        ThreadPoolExecutor(min(len(chains), available_cores())) as threads,
    ):
        for block in blocks(length, _WORK_PER_CALL // (work + 200)):
            list(threads.map(lambda chain, rows: chain.advance(rows), chains, out[:, block]))
            advance(block.stop - block.start)
    return out[:, settings.tune :]


def chain_runner(
    start: Callable[[np.random.Generator], Chain], width: int, work: int
) -> Callable[[Settings], Floats]:
    """Give a function that runs chains. A longer run carries on a shorter one that it repeats."""
    latest: dict[Settings, tuple[list[Chain], Floats]] = {}

    def run(settings: Settings) -> Floats:
        key = replace(settings, draws=0)
        chains, out = latest.pop(key, ([], np.empty((settings.chains, 0, width))))
        latest.clear()
        if chains and out.shape[1] < settings.draws:
            further = replace(settings, tune=0, draws=settings.draws - out.shape[1])
            out = np.concatenate([out, _run(chains, width, work, further)], axis=1)
        else:
            streams = (stream(settings.seed, "gibbs", number) for number in range(settings.chains))
            chains = [start(np.random.default_rng(own)) for own in streams]
            out = _run(chains, width, work, settings)
        latest[key] = chains, out
        return out

    return run
