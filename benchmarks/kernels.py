"""``python -m benchmarks.kernels``: the fused gradient, and exact DG's cost against the rows."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt

from benchmarks.cases import Case, load_case
from benchmarks.measuring import heading, row
from pymc_sae.models.likelihood import FusedMixture, plain_mixture_logp
from pymc_sae.models.whitening import model_arrays
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.exact import ExactSampler


def _seconds(call: Callable[[], object], number: int) -> float:
    call()
    return min(timeit.repeat(call, number=number, repeat=9)) / number


def _gradients() -> None:
    heading("One gradient", "rows", "plain graph, ns a row", "fused, ns a row", "ratio")
    for name in ("5k", "100k"):
        arrays = model_arrays(load_case(name).prepared(), "gdm")
        free = [pt.dvector() for _ in range(3)]
        inputs = [*map(pytensor.shared, (arrays.y, arrays.area, arrays.design)), *free]
        point = arrays.coef_maps[0], np.zeros(len(arrays.area_sums)), np.array([1.0, 25.0, 2.0])
        times = []
        for logp in (plain_mixture_logp(*inputs).sum(), FusedMixture()(*inputs)[0]):
            function = pytensor.function(
                free, [logp, *pt.grad(logp, free)], mode="NUMBA", trust_input=True
            )
            times.append(1e9 * _seconds(partial(function, *point), 30) / len(arrays.y))
        row(f"{len(arrays.y):,}", *times, times[0] / times[1])


def _exact() -> None:
    heading(
        "Exact DG after its pass over the data, 100 areas",
        "rows",
        "seconds for 4,000 draws",
        "ratio",
    )
    case, times = load_case("10k"), []
    for copies in (1, 100):
        sample = case.sample.iloc[np.tile(np.arange(10_000), copies)]
        sample = sample.assign(y=sample["y"] + np.random.default_rng(0).normal(size=len(sample)))
        sampler = ExactSampler(Case(sample, case.means).prepared())
        times.append(
            _seconds(lambda own=sampler: (own._tabulate(), own(Settings(1000, 0, 4, 1))), 1)
        )
        row(f"{len(sample):,}", times[-1], times[-1] / times[0])


if __name__ == "__main__":
    _gradients()
    _exact()
