"""The paper's Section 5 study: populations generated from the nested-error model."""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, child_seed, stream
from pymc_sae._runtime.output import PathLike
from pymc_sae._runtime.present.text import choose, quoted, whole_number, without_notices
from pymc_sae.data.preparation import prepare
from pymc_sae.errors import DataError
from pymc_sae.models.spec import KINDS
from pymc_sae.simulation.checkpoint import Checkpoint
from pymc_sae.simulation.replicating import Record, attempt_fit, check_methods, run_tasks
from pymc_sae.simulation.scoring import Study, score

Errors = Callable[[np.random.Generator, int], Floats]


def _contaminated(share: float, shift: float, rng: np.random.Generator, size: int) -> Floats:
    z = rng.standard_normal(size)
    return np.where(rng.random(size) < share, shift + 5 * z, z)


def _student(rng: np.random.Generator, size: int) -> Floats:
    return rng.standard_t(4, size)


_ERRORS: dict[str, Errors] = {
    "normal": functools.partial(_contaminated, 0.0, 0.0),
    "mix10": functools.partial(_contaminated, 0.1, 0.0),
    "mix40": functools.partial(_contaminated, 0.4, 0.0),
    "t4": _student,
    "shift3": functools.partial(_contaminated, 0.03, 5.0),
}

SCENARIOS = tuple(_ERRORS)
"""The paper's errors: N(0, 1); with 10% or 40% of N(0, 25); t with 4 df; with 3% of N(5, 25)."""


@dataclass(frozen=True)
class _Design:
    sizes: list[int]
    sample_sizes: list[int]
    area_sd: float
    truth: str
    models: list[str]
    sampler: str


def _replicate(design: _Design, seed: int, task: tuple[str, Errors, int]) -> list[Record]:
    scenario, errors, replication = task
    sizes, m = np.array(design.sizes), len(design.sizes)
    area = np.repeat(np.arange(m), sizes)
    x = np.random.default_rng(stream(seed, "covariate")).normal(1, 1, len(area))  # fixed throughout
    rng = np.random.default_rng(stream(seed, f"population {scenario}", replication))
    v = rng.normal(0, design.area_sd, m)
    y = 1 + x + v[area] + errors(rng, len(area))
    starts = np.cumsum(sizes) - sizes
    rows = np.concatenate(
        [
            start + rng.choice(size, n, replace=False)
            for start, size, n in zip(starts, sizes, design.sample_sizes, strict=True)
        ]
    )

    means = pd.DataFrame({"area": np.arange(m), "x": np.bincount(area, x) / sizes})
    truth = (
        1 + means["x"].to_numpy() + v if design.truth == "theta" else np.bincount(area, y) / sizes
    )
    sample = pd.DataFrame({"area": area[rows], "x": x[rows], "y": y[rows]})
    data = functools.cache(lambda: prepare("y ~ x", sample, area="area", means=means))
    fit_seed = child_seed(seed, f"fit {scenario}", replication)
    shared = {"case": scenario, "replication": replication, "truth": truth.tolist()}
    with without_notices():
        return [
            {
                **shared,
                "model": model,
                **attempt_fit(data, model, design.sampler, fit_seed, "theta", None),
            }
            for model in design.models
        ]


def _error_laws(scenarios: Any) -> dict[str, Errors]:
    if isinstance(scenarios, Mapping):
        laws = {str(name): law for name, law in scenarios.items()}
    else:
        names = [
            choose("scenarios", name, SCENARIOS)
            for name in ([scenarios] if isinstance(scenarios, str) else scenarios)
        ]
        laws = {name: _ERRORS[name] for name in names}
    if not laws:
        raise DataError("A study needs at least one scenario.")
    return laws


def _signature(name: str, law: Errors) -> str:
    """Check an error law, and identify it by what it gives."""
    values = np.asarray(law(np.random.default_rng(0), 1000)) if callable(law) else np.empty(0)
    if values.shape != (1000,) or not np.isfinite(values).all():
        raise DataError(
            f"Scenario {quoted(name)} must be a function f(rng, size) that returns size finite "
            "numbers."
        )
    if not np.array_equal(values, law(np.random.default_rng(0), 1000)):
        raise DataError(
            f"Scenario {quoted(name)} must draw from the rng that it is given, or no seed can "
            "reproduce the study."
        )
    return f"{np.abs(values).sum():.9g}"


def _per_area(argument: str, value: int | Sequence[int], areas: int, least: int) -> list[int]:
    values = [value] * areas if np.ndim(value) == 0 else list(np.asarray(value))
    if len(values) != areas:
        raise DataError(f"{argument} must be one number, or one for each of the {areas} areas.")
    return [whole_number(argument, own, least) for own in values]


def model_based(
    scenarios: str | Sequence[str] | Mapping[str, Errors] = SCENARIOS,
    *,
    models: str | Sequence[str] = KINDS,
    replications: int = 100,
    areas: int = 40,
    population_size: int | Sequence[int] = 200,
    sample_size: int | Sequence[int] = 4,
    area_sd: float = 1.0,
    truth: str = "theta",
    sampler: str = "nuts",
    random_seed: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
) -> Study:
    """Generate populations from ``y = 1 + x + v + e``, sample them, and score each model's theta.

    The defaults are the paper's. The covariate is N(1, 1), and is the same in every population.

    Parameters
    ----------
    scenarios : str, sequence of str, or dict
        Names from `SCENARIOS`, or your own error laws as ``{name: f(rng, size)}``.
    models : str or sequence of str
        The models to fit to each sample.
    replications : int
        The number of populations in each scenario.
    areas : int
        The number of areas.
    population_size, sample_size : int or sequence of int
        The units in each area, and how many of them are sampled.
    area_sd : float
        The SD of the area effects.
    truth : {"theta", "finite_mean"}
        What the estimates of theta are scored against.
    sampler : {"nuts", "gibbs", "exact"}
        ``"gibbs"`` is several times quicker. A seed gives the same populations for each.
    random_seed : int, optional
        The same seed gives the same result, on any executor.
    executor : concurrent.futures.Executor, optional
        Where to run the replications. By default, one after another here.
    checkpoint : str or path-like, optional
        A file for finished replications. Run the same study again to carry on from it.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    Study
        With ``summary``, ``by_area``, ``results`` and ``problems``.
    """
    laws, areas = _error_laws(scenarios), whole_number("areas", areas, 4)
    sizes = _per_area("population_size", population_size, areas, 1)
    sample_sizes = _per_area("sample_size", sample_size, areas, 0)
    if (np.array(sample_sizes) > sizes).any() or not 0 <= area_sd < np.inf:
        raise DataError(
            "A study needs sample_size <= population_size in every area, and area_sd >= 0."
        )
    truth = choose("truth", truth, ("theta", "finite_mean"))
    design = _Design(sizes, sample_sizes, float(area_sd), truth, *check_methods(models, sampler))
    signatures = {name: _signature(name, law) for name, law in laws.items()}
    tasks = {
        json.dumps([name, signatures[name], replication]): (name, law, replication)
        for name, law in laws.items()
        for replication in range(whole_number("replications", replications, 1))
    }
    store = Checkpoint(checkpoint, {"study": "model_based", **vars(design)}, random_seed)
    records = run_tasks(
        functools.partial(_replicate, design, store.seed), tasks, store, executor, progressbar
    )
    return score(records, "scenario", pd.RangeIndex(areas), store.seed)
