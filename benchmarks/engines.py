"""``python -m benchmarks.engines``: the paper's models on each engine, and each plain path."""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import pymc_sae as sae
from benchmarks import surveys
from benchmarks.cases import load_case
from benchmarks.measuring import heading, row
from pymc_sae.models.engines import Engine

_ENGINES = (Engine.NESTED_ERROR, Engine.BLOCKWISE, Engine.ORDINARY)
_SEEDS = (1, 2, 3)


def _cost(data: sae.SAEData, model: str, engine: Engine, seed: int) -> float:
    """Return core-seconds for 1,000 effective draws of the worst theta, over the whole fit."""
    with (
        mock.patch("pymc_sae.sampling.nuts.precompiled.engine_of", return_value=engine),
        mock.patch("pymc_sae.sampling.escalation.engine_of", return_value=engine),
    ):
        start = time.process_time()
        fit = sae.fit(data, model, random_seed=seed, progressbar=False)
        seconds = time.process_time() - start
    table = fit.diagnostics.table
    return 1000 * seconds / table.loc[table.index.str.startswith("theta"), "ess_bulk"].min()


def _engines() -> None:
    heading(
        "Core-seconds for 1,000 effective draws, the median of three seeds",
        "model",
        "case",
        "nested-error kernels",
        "blockwise kernels, times that",
        "ordinary graph, times that",
    )
    for model in ("dg", "gdm"):
        for engine in _ENGINES:  # compiles
            _cost(load_case("corn").prepared(), model, engine, 0)
        for case in ("corn", "5k", "10k"):
            data = load_case(case).prepared()
            costs = [[_cost(data, model, engine, seed) for engine in _ENGINES] for seed in _SEEDS]
            quickest, *others = np.median(costs, axis=0)
            row(model, case, quickest, *(cost / quickest for cost in others))


def _core_seconds(job: Callable[[sae.Fit], Any], fit: sae.Fit) -> float:
    fresh = sae.Fit(fit._run.thinned(1000), fit.diagnostics)  # which remembers no result
    start = time.process_time()
    job(fresh)
    return time.process_time() - start


def _plain_paths() -> None:
    heading("After a fit of GDM, with 1,000 draws", "job", "kernel, core s", "NumPy, times that")
    survey = surveys.simulated(10_000)
    census = survey.population.drop(columns="y")
    data = sae.prepare(f"log(y) ~ {survey.right_side}", survey.sample, area="area", census=census)
    of_census = sae.fit(data, "gdm", random_seed=1, progressbar=False)
    of_small_areas = sae.fit(load_case("2400").prepared(), "gdm", random_seed=1, progressbar=False)
    jobs: dict[str, tuple[str, sae.Fit, Callable[[sae.Fit], Any]]] = {
        "means in a census of 20,000": (
            "estimation.prediction.predictor",
            of_census,
            lambda fit: fit.estimates("mean", progressbar=False),
        ),
        "LOO of 2,400 units": (
            "diagnostics.loo.pointwise",
            of_small_areas,
            lambda fit: fit.loo(max_refits=0, progressbar=False),
        ),
        "outliers of 10,000 units": ("diagnostics.checks.outliers", of_census, sae.Fit.outliers),
    }
    for title, (module, fit, job) in jobs.items():
        compiled = min(_core_seconds(job, fit) for _ in range(3))
        with mock.patch(f"pymc_sae.{module}.has_kernels", return_value=False):
            plain = min(_core_seconds(job, fit) for _ in range(2))
        row(title, compiled, plain / compiled)


if __name__ == "__main__":
    _engines()
    _plain_paths()
