"""A design-based study: repeated samples from a real population, whose truth is known."""

import functools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints, child_seed, members, stream
from pymc_sae._runtime.output import PathLike
from pymc_sae._runtime.text import listing, whole_number, without_notices
from pymc_sae.data.preparation import prepare
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct_estimates import direct
from pymc_sae.estimation.targets import as_target
from pymc_sae.formulas.covariates import find_levels
from pymc_sae.formulas.formula import parse_formula
from pymc_sae.simulation.checkpoint import Checkpoint
from pymc_sae.simulation.replicating import Record, attempt_fit, check_methods, run_tasks, tabulated
from pymc_sae.simulation.scoring import Study, score
from pymc_sae.tables.columns import NumberColumn
from pymc_sae.tables.labels import LabelMatcher
from pymc_sae.tables.reading import open_table

_KEY, _WEIGHT = "pymc_sae unit", "pymc_sae weight"
_PREDICTED_DRAWS = 2000


@dataclass(frozen=True)
class _Design:
    population: pd.DataFrame
    area: str
    census_weights: str | None
    formulas: list[str]
    target: Any
    models: list[str]
    sampler: str

    def prepared(self, formula: str, sample: pd.DataFrame, check_propriety: bool = True) -> SAEData:
        with without_notices():
            return prepare(
                formula,
                sample,
                area=self.area,
                census=self.population,
                unit=_KEY,
                weights=_WEIGHT,
                census_weights=self.census_weights,
                check_propriety=check_propriety,
            )

    @property
    def plain_formula(self) -> str:
        return f"`{parse_formula(self.formulas[0]).response.column}` ~ 1"


def _replicate(
    design: _Design, strata: list[tuple[Ints, int]], truth: list[float], seed: int, replication: int
) -> list[Record]:
    rng = np.random.default_rng(stream(seed, "sample", replication))
    parts = [
        design.population.iloc[rng.choice(rows, n, replace=False)].assign(
            **{_WEIGHT: len(rows) / n}
        )
        for rows, n in strata
        if n
    ]
    sample = pd.concat(parts)
    shared = {"replication": replication, "truth": truth}
    plain = design.prepared(design.plain_formula, sample, check_propriety=False)
    survey = tabulated(lambda p: direct(plain, design.target, ci_prob=p))
    records = [{**shared, "case": "none", "model": "direct", "status": "ok", **survey}]
    for formula in design.formulas:
        data = functools.cache(functools.partial(design.prepared, formula, sample))
        for model in design.models:
            fit_seed = child_seed(seed, "fit", replication)
            outcome = attempt_fit(
                data, model, design.sampler, fit_seed, design.target, _PREDICTED_DRAWS
            )
            records.append({**shared, "case": formula, "model": model, **outcome})
    return records


def _read_population(
    table: Any, formulas: list[str], area: str, census_weights: str | None
) -> pd.DataFrame:
    """Read the columns that are needed, with numbers as numbers, and give each unit a key."""
    source, parsed = (
        open_table(table, "population"),
        [parse_formula(formula) for formula in formulas],
    )
    responses = list(dict.fromkeys(formula.response.column for formula in parsed))
    if len(responses) != 1:
        raise DataError(f"The formulas must model one response column, not [{listing(responses)}].")
    names = [
        *responses,
        *(name for formula in parsed for name in formula.columns),
        *filter(None, [census_weights]),
    ]
    frame = source.read(list(dict.fromkeys(map(source.find, [area, *names]))))
    declared = frozenset({area}.union(*(formula.declared_categories for formula in parsed)))
    levels = find_levels(source, frame, names, declared)
    numbers = {
        source.find(name): NumberColumn.of(source, name).read(frame)
        for name in names
        if name not in levels
    }
    return frame.assign(**numbers, **{_KEY: np.arange(len(frame))})


def _strata(sample_size: Any, whole: Survey) -> list[tuple[Ints, int]]:
    areas, area = whole.areas, whole.units.area
    if not isinstance(sample_size, Mapping | pd.Series):
        strata: list[tuple[Ints, int]] = [
            (np.arange(len(area)), whole_number("sample_size", sample_size, 2))
        ]
    else:
        sizes = dict(sample_size.items())
        positions = LabelMatcher(areas.labels).positions(sizes, "sample_size")
        if unknown := [label for label, at in zip(sizes, positions, strict=True) if at < 0]:
            raise DataError(f"sample_size has areas that the population lacks: {listing(unknown)}.")
        rows = members(area, len(areas.labels))
        strata = [
            (rows[at], whole_number("sample_size", n, 0))
            for at, n in zip(positions, sizes.values(), strict=True)
        ]
    if any(n > len(rows) for rows, n in strata) or sum(n for _, n in strata) < 2:
        raise DataError(
            "sample_size must be at least 2 in all, and no more than the units that there are."
        )
    return strata


def design_based(
    population: Any,
    formulas: str | Sequence[str],
    *,
    area: str,
    sample_size: int | Mapping[Any, int] | pd.Series,
    models: str | Sequence[str] = ("dg", "gdm"),
    target: Any = "mean",
    census_weights: str | None = None,
    replications: int = 100,
    sampler: str = "nuts",
    random_seed: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progressbar: bool = True,
) -> Study:
    """Sample a real population again and again, and score each candidate against its truth.

    This is how to choose a method from the last census. The direct estimator is scored too, under
    the formula ``"none"``. It exists in sampled areas alone, so compare it on ``rmse_sampled``.

    Parameters
    ----------
    population : table
        One row a unit, with the response. It is read whole.
    formulas : str or sequence of str
        Candidates for one response column.
    area : str
        The column of area labels.
    sample_size : int, dict or pandas.Series
        One number for simple random samples, or a number for each area for stratified ones.
    models : str or sequence of str
        The models to fit with each formula.
    target : str, Indicator or callable
        ``"mean"``, ``"total"`` or an indicator, as in `Fit.estimates`.
    census_weights : str, optional
        As in `prepare`.
    replications : int
        The number of samples.
    sampler, random_seed, executor, checkpoint, progressbar
        As in `model_based`.

    Returns
    -------
    Study
        With ``summary``, ``by_area``, ``results`` and ``problems``.
    """
    formulas = [formulas] if isinstance(formulas, str) else list(dict.fromkeys(formulas))
    if as_target(target).kind in ("theta", "geometric_mean"):
        raise DataError('A real population has no theta. Use "mean", "total" or an indicator.')
    table = _read_population(population, formulas, area, census_weights)
    design = _Design(table, area, census_weights, formulas, target, *check_methods(models, sampler))
    # A formula that fails on the whole population is an error now, not a hundred failed fits.
    wholes = [design.prepared(formula, table.assign(**{_WEIGHT: 1.0})) for formula in formulas]
    truth, strata = (
        direct(wholes[0], target)["estimate"].tolist(),
        _strata(sample_size, survey_of(wholes[0])),
    )
    settings = {
        "study": "design_based",
        "formulas": formulas,
        "population": [survey_of(whole).digest for whole in wholes],
        "target": [f"{value:.9g}" for value in truth],
        "sample_size": [[int(rows[0]), n] for rows, n in strata],
        "models": design.models,
        "sampler": design.sampler,
    }
    tasks = {str(number): number for number in range(whole_number("replications", replications, 1))}
    store = Checkpoint(checkpoint, settings, random_seed)
    records = run_tasks(
        functools.partial(_replicate, design, strata, truth, store.seed),
        tasks,
        store,
        executor,
        progressbar,
    )
    return score(records, "formula", wholes[0].areas, store.seed)
