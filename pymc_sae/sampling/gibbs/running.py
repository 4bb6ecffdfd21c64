"""Running Gibbs chains in parallel."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import numpy as np

from pymc_sae._runtime.arrays import Floats, blocks
from pymc_sae._runtime.progress import progress
from pymc_sae._runtime.workers import available_cores
from pymc_sae.sampling.contract import Settings

_WORK_PER_CALL = 3_000_000  # between calls, the bar moves and Ctrl-C is heard


class Chain(Protocol):
    """A chain that can carry on."""

    def advance(self, out: Floats) -> None:
        """Fill each row with the result of one sweep."""


def run_chains(chains: Sequence[Chain], width: int, work: int, settings: Settings) -> Floats:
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
