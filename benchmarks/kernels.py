"""``python -m benchmarks.kernels``: the fused gradient, and exact DG's cost against the rows."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt

from benchmarks.cases import Case, load_case
from benchmarks.measuring import heading, row
from pymc_sae.models.nested_error.likelihood import FusedMixture, plain_mixture_logp
from pymc_sae.models.nested_error.whitening import model_arrays
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.exact import ExactSampler
from pymc_sae.structure.families import FAMILIES


def _seconds(calls: list[Callable[[], object]], number: int, rounds: int) -> np.ndarray:
    """Return each call's median time. They take turns, so that a noisy spell falls on all alike."""
    times = [[timeit.timeit(call, number=number) for call in calls] for _ in range(rounds)]
    return np.median(times, axis=0) / number


def _gradients() -> None:
    heading("One gradient", "rows", "plain graph, ns a row", "fused, ns a row", "ratio")
    for name in ("5k", "100k"):
        arrays = model_arrays(load_case(name).prepared()._survey, FAMILIES["gdm"])
        free = [pt.dvector() for _ in range(3)]
        data = arrays.y, arrays.area, arrays.design
        inputs = [*(pt.tensor(dtype=x.dtype, shape=(None,) * x.ndim) for x in data), *free]
        point = arrays.coef_maps[0], np.zeros(len(arrays.area_sums)), np.array([1.0, 25.0, 2.0])
        calls = []
        for logp in (plain_mixture_logp(*inputs).sum(), FusedMixture()(*inputs)[0]):
            function = pytensor.function(inputs, [logp, *pt.grad(logp, free)], mode="NUMBA")
            # The sampler calls the machine code, not PyTensor's Python wrapper.
            calls.append(partial(function.vm.jit_fn, *data, *point))
        n = len(arrays.y)
        plain, fused = 1e9 * _seconds(calls, number=20, rounds=10_000_000 // n) / n
        row(f"{n:,}", plain, fused, plain / fused)


def _tabulate_and_draw(sampler: ExactSampler) -> None:
    sampler._tabulate()
    sampler(Settings(1000, 0, 4, 1))


def _exact() -> None:
    heading(
        "Exact DG after its pass over the data, 100 areas",
        "rows",
        "seconds for 4,000 draws",
        "ratio",
    )
    case = load_case("10k")
    sizes = (10_000, 1_000_000)
    calls = []
    for rows in sizes:
        sample = case.sample.iloc[np.arange(rows) % len(case.sample)]
        sample = sample.assign(y=sample["y"] + np.random.default_rng(0).normal(size=rows))
        sampler = ExactSampler(Case(sample, case.means).prepared()._survey)
        calls.append(partial(_tabulate_and_draw, sampler))
    times = _seconds(calls, number=1, rounds=20)
    for rows, seconds in zip(sizes, times, strict=True):
        row(f"{rows:,}", seconds, seconds / times[0])


if __name__ == "__main__":
    _gradients()
    _exact()
