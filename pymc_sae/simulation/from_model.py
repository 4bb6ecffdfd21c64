"""The paper's Section 5 study: populations generated from the nested-error model."""

import functools
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arguments import choose, whole_number
from pymc_sae._runtime.arrays import Floats, Ints, child_seed, stream
from pymc_sae._runtime.output import PathLike
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.preparation import prepare
from pymc_sae.errors import DataError
from pymc_sae.models.spec import KINDS
from pymc_sae.simulation.checkpoint import Checkpoint
from pymc_sae.simulation.replicating import Record, attempt_fit, check_methods, run_tasks
from pymc_sae.simulation.scoring import Study, score
from pymc_sae.structure.families import FAMILIES

ErrorSampler = Callable[[np.random.Generator, int], Floats]

_TRIAL_SIZE = 1000  # of the draw that identifies a scenario in a checkpoint


def _contaminated(share: float, shift: float, rng: np.random.Generator, size: int) -> Floats:
    """Draw N(0, 1) errors, of which a share is N(shift, 25) instead."""
    z = rng.standard_normal(size)
    is_contaminated = rng.random(size) < share
    return np.where(is_contaminated, shift + 5 * z, z)


def _student(rng: np.random.Generator, size: int) -> Floats:
    return rng.standard_t(4, size)


_PAPER_ERRORS: dict[str, ErrorSampler] = {
    "normal": functools.partial(_contaminated, 0.0, 0.0),
    "mix10": functools.partial(_contaminated, 0.1, 0.0),
    "mix40": functools.partial(_contaminated, 0.4, 0.0),
    "t4": _student,
    "shift3": functools.partial(_contaminated, 0.03, 5.0),
}

SCENARIOS = tuple(_PAPER_ERRORS)
"""The paper's errors: N(0, 1); with 10% or 40% of N(0, 25); t with 4 df; with 3% of N(5, 25)."""


@dataclass(frozen=True)
class _ModelStudySettings:
    """What every replication shares. The fields' names are keys in a checkpoint's header."""

    sizes: list[int]
    sample_sizes: list[int]
    area_sd: float
    truth: str
    models: list[str]
    sampler: str


class _Replication(NamedTuple):
    """One population of one scenario."""

    scenario: str
    draw_errors: ErrorSampler
    number: int


def _sampled_rows(settings: _ModelStudySettings, rng: np.random.Generator) -> Ints:
    """Draw a simple random sample in each area, from a population that is sorted by area."""
    rows = []
    start = 0
    for size, n in zip(settings.sizes, settings.sample_sizes, strict=True):
        rows.append(start + rng.choice(size, n, replace=False))
        start += size
    return np.concatenate(rows)


def _replicate(settings: _ModelStudySettings, seed: int, task: _Replication) -> list[Record]:
    """Generate one population, sample it, and fit each model."""
    sizes = np.array(settings.sizes)
    m = len(sizes)
    area = np.repeat(np.arange(m), sizes)
    x = np.random.default_rng(stream(seed, "covariate")).normal(1, 1, len(area))  # fixed throughout
    rng = np.random.default_rng(stream(seed, f"population {task.scenario}", task.number))
    area_effects = rng.normal(0, settings.area_sd, m)
    y = 1 + x + area_effects[area] + task.draw_errors(rng, len(area))
    rows = _sampled_rows(settings, rng)

    x_means = np.bincount(area, x) / sizes
    if settings.truth == "theta":
        truth = 1 + x_means + area_effects
    else:
        truth = np.bincount(area, y) / sizes
    means = pd.DataFrame({"area": np.arange(m), "x": x_means})
    sample = pd.DataFrame({"area": area[rows], "x": x[rows], "y": y[rows]})
    # Prepared inside the fit, so that data which are refused count as a failed fit.
    data = functools.cache(lambda: prepare("y ~ x", sample, area="area", means=means))
    fit_seed = child_seed(seed, f"fit {task.scenario}", task.number)
    shared = {"case": task.scenario, "replication": task.number, "truth": truth.tolist()}
    records = []
    with without_notices():
        for model in settings.models:
            outcome = attempt_fit(data, model, settings.sampler, fit_seed, "theta", None)
            records.append({**shared, "model": model, **outcome})
    return records


def _error_samplers(scenarios: Any) -> dict[str, ErrorSampler]:
    """Return the function that draws each scenario's errors, by the scenario's name."""
    if isinstance(scenarios, Mapping):
        samplers = {str(name): draw_errors for name, draw_errors in scenarios.items()}
    else:
        requested = [scenarios] if isinstance(scenarios, str) else scenarios
        names = [choose("scenarios", name, SCENARIOS) for name in requested]
        samplers = {name: _PAPER_ERRORS[name] for name in names}
    if not samplers:
        raise DataError("A study needs at least one scenario.")
    return samplers


def _signature(name: str, draw_errors: ErrorSampler) -> str:
    """Check a scenario's function, and identify it by what it draws."""
    values = np.empty(0)
    if callable(draw_errors):
        values = np.asarray(draw_errors(np.random.default_rng(0), _TRIAL_SIZE))
    if values.shape != (_TRIAL_SIZE,) or not np.isfinite(values).all():
        raise DataError(
            f"Scenario {quoted(name)} must be a function f(rng, size) that returns size finite "
            "numbers."
        )
    if not np.array_equal(values, draw_errors(np.random.default_rng(0), _TRIAL_SIZE)):
        raise DataError(
            f"Scenario {quoted(name)} must draw from the rng that it is given, or no seed can "
            "reproduce the study."
        )
    return f"{np.abs(values).sum():.9g}"


def _per_area(argument: str, value: int | Sequence[int], areas: int, least: int) -> list[int]:
    """Check an argument that is one count or one for each area, and return one for each."""
    counts = [value for _ in range(areas)] if np.ndim(value) == 0 else list(np.asarray(value))
    if len(counts) != areas:
        raise DataError(f"{argument} must be one number, or one for each of the {areas} areas.")
    return [whole_number(argument, count, least) for count in counts]


def model_based(
    scenarios: str | Sequence[str] | Mapping[str, ErrorSampler] = SCENARIOS,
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
        Names from `SCENARIOS`, or your own error distributions as ``{name: f(rng, size)}``.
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
    error_samplers = _error_samplers(scenarios)
    areas = whole_number("areas", areas, 4)
    sizes = _per_area("population_size", population_size, areas, 1)
    sample_sizes = _per_area("sample_size", sample_size, areas, 0)
    if (np.array(sample_sizes) > sizes).any() or not 0 <= area_sd < np.inf:
        raise DataError(
            "A study needs sample_size <= population_size in every area, and area_sd >= 0."
        )
    truth = choose("truth", truth, ("theta", "finite_mean"))
    models, sampler = check_methods(models, sampler)
    discrete = [name for name in models if name in FAMILIES and FAMILIES[name].is_discrete]
    if discrete:
        raise DataError(
            f"These populations have a continuous response, which {listing(discrete)} cannot "
            "describe. Make a population of your own, and use simulation.design_based."
        )
    settings = _ModelStudySettings(sizes, sample_sizes, float(area_sd), truth, models, sampler)
    signatures = {name: _signature(name, function) for name, function in error_samplers.items()}
    replications = whole_number("replications", replications, 1)
    tasks = {
        json.dumps([name, signatures[name], number]): _Replication(name, function, number)
        for name, function in error_samplers.items()
        for number in range(replications)
    }
    store = Checkpoint(checkpoint, {"study": "model_based", **vars(settings)}, random_seed)
    replicate = functools.partial(_replicate, settings, store.seed)
    records = run_tasks(replicate, tasks, store, executor, progressbar)
    return score(records, "scenario", pd.RangeIndex(areas), store.seed)
