"""A design-based study: repeated samples from a real population, whose truth is known."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arguments import whole_number
from pymc_sae._runtime.arrays import Ints, child_seed, stream
from pymc_sae._runtime.output import PathLike
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.text import listing
from pymc_sae.data.preparation import prepare
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.estimates import direct
from pymc_sae.estimation.targets.for_data import check_suits_response
from pymc_sae.estimation.targets.measures import PER_EXPOSURE
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.estimation.targets.target import Target
from pymc_sae.formulas.covariates import find_levels
from pymc_sae.formulas.formula import parse_formula
from pymc_sae.models.spec import AUTOMATIC
from pymc_sae.simulation.checkpoint import Checkpoint
from pymc_sae.simulation.replicating import Record, attempt_fit, check_methods, run_tasks, tabulated
from pymc_sae.simulation.sample_designs import CustomDesign, StagedDesign, allocate
from pymc_sae.simulation.scoring import Study, score
from pymc_sae.structure.families import FAMILIES
from pymc_sae.structure.suiting import suited_to
from pymc_sae.tables.columns import NumberColumn, require_positive
from pymc_sae.tables.compound import column_names, joined_labels
from pymc_sae.tables.reading import open_table
from pymc_sae.tables.source import FrameSource

# The columns that the study adds, under names that no user's column will have.
_KEY = "pymc_sae unit"
_WEIGHT = "pymc_sae weight"
_CLUSTER = "pymc_sae cluster"
_STRATUM = "pymc_sae stratum"

_PER_CLUSTER = 10  # the default that `design_based` documents
_PREDICTED_DRAWS = 2000  # a cap for speed: a study averages the Monte Carlo error away


@dataclass(frozen=True)
class _PopulationStudySettings:
    """What every replication shares: the population, and the candidates to score on it."""

    population: pd.DataFrame
    area: list[str]
    census_weights: str | None
    formulas: list[str]
    target: Any
    models: list[str]
    sampler: str

    def prepared(
        self, formula: str, sample: pd.DataFrame, check_propriety: bool = False
    ) -> SAEData:
        """Prepare a sample, with the population as its census."""
        with without_notices():
            return prepare(
                formula,
                sample,
                area=self.area,
                census=self.population,
                unit=_KEY,
                weights=_WEIGHT,
                cluster=[_CLUSTER] if _CLUSTER in sample else None,
                strata=_STRATUM if _STRATUM in sample else None,
                census_weights=self.census_weights,
                check_propriety=check_propriety,
            )

    def draw_sample(
        self, design: StagedDesign | CustomDesign, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Draw one weighted sample. The design does not see the columns that the study added."""
        added = [name for name in (_KEY, _CLUSTER, _STRATUM) if name in self.population]
        rows, weights = design(self.population.drop(columns=added), rng)
        codes = {name: self.population[name].to_numpy()[rows.index] for name in added}
        return rows.assign(**codes, **{_WEIGHT: weights})

    @property
    def intercept_formula(self) -> str:
        """The response with no transform or covariate."""
        return f"`{parse_formula(self.formulas[0]).response.column}` ~ 1"


def _replicate(
    settings: _PopulationStudySettings,
    design: StagedDesign | CustomDesign,
    truth: list[float],
    seed: int,
    replication: int,
) -> list[Record]:
    """Draw one sample, and estimate from it directly and with each formula and model."""
    rng = np.random.default_rng(stream(seed, "sample", replication))
    sample = settings.draw_sample(design, rng)
    shared = {"replication": replication, "truth": truth}
    direct_data = settings.prepared(settings.intercept_formula, sample)
    outcome = tabulated(lambda ci_prob: direct(direct_data, settings.target, ci_prob=ci_prob))
    records = [{**shared, "case": "none", "model": "direct", "status": "ok", **outcome}]
    fit_seed = child_seed(seed, "fit", replication)
    for formula in settings.formulas:
        # Prepared inside the fit, so that data which are refused count as a failed fit.
        data = functools.cache(functools.partial(settings.prepared, formula, sample))
        for model in settings.models:
            outcome = attempt_fit(
                data, model, settings.sampler, fit_seed, settings.target, _PREDICTED_DRAWS
            )
            records.append({**shared, "case": formula, "model": model, **outcome})
    return records


def _read_population(
    table: Any,
    formulas: list[str],
    area: list[str],
    weight_columns: list[str],
    label_columns: list[str] | None,
) -> pd.DataFrame:
    """Read the columns that are needed, with numbers as numbers, and give each unit a key.

    If ``label_columns`` is None, every column is read.
    """
    source = open_table(table, "population")
    parsed = [parse_formula(formula) for formula in formulas]
    responses = list(dict.fromkeys(formula.response.column for formula in parsed))
    if len(responses) != 1:
        raise DataError(f"The formulas must model one response column, not [{listing(responses)}].")
    covariates = [name for formula in parsed for name in formula.columns]
    names = [*responses, *covariates, *weight_columns]
    if label_columns is None:
        label_columns = [name for name in source.names if source.names.count(name) == 1]
    frame = source.read(list(dict.fromkeys(map(source.find, [*area, *names, *label_columns]))))
    categories = set(area)
    for formula in parsed:
        categories.update(formula.declared_categories)
    levels = find_levels(source, frame, names, frozenset(categories))
    numbers = {
        source.find(name): NumberColumn.of(source, name).read(frame)
        for name in names
        if name not in levels
    }
    return frame.assign(**numbers, **{_KEY: np.arange(len(frame))})


def _with_design_codes(
    settings: _PopulationStudySettings, cluster: Any, strata: list[str]
) -> pd.DataFrame:
    """Number the population's strata and clusters, so that no sample has to infer them."""
    table = settings.population
    source = FrameSource(table, "the population")
    codes: dict[str, Any] = {}
    if strata:
        codes[_STRATUM] = joined_labels(table, list(map(source.find, strata)), source.title)[0]
    if cluster is not None:
        population_data = prepare(
            settings.intercept_formula,
            table,
            area=settings.area,
            census=table[list(map(source.find, settings.area))],
            cluster=cluster,
            strata=strata or None,
        )
        codes[_CLUSTER] = survey_of(population_data).units.psu
    return table.assign(**codes)


def _staged_design(
    table: pd.DataFrame,
    population: Survey,
    sample_size: Any,
    strata: list[str],
    per_cluster: int,
    chances: str | None,
) -> StagedDesign:
    """Build the design that the arguments of `design_based` describe."""
    source = FrameSource(table, "the population")
    stratum: Ints = np.zeros(len(table), dtype=int)
    labels: list[Any] = [""]
    if strata:
        stratum, labels = joined_labels(table, list(map(source.find, strata)), source.title)
    elif isinstance(sample_size, Mapping | pd.Series):
        stratum = population.units.area
        labels = list(population.areas.labels)
    sizes = None
    if chances is not None:
        sizes = NumberColumn.of(source, chances).read(table)
        require_positive(sizes, table.index, chances, source.title, "row")
    noun = "areas" if not strata or strata == population.design["area"] else "strata"
    return StagedDesign(
        allocate(sample_size, stratum, labels, noun),
        table[_CLUSTER].to_numpy() if _CLUSTER in table else None,
        per_cluster,
        sizes,
    )


def _fingerprint(sample: pd.DataFrame, population: Survey) -> str:
    """Identify a design by a sample that it gives, since a function cannot be compared."""
    source = FrameSource(sample, "the sample that was drawn")
    names = [name for name in (_KEY, _WEIGHT, _CLUSTER, _STRATUM) if name in sample]
    columns = [NumberColumn.of(source, name).read(sample) for name in names]
    response = population.response.column
    words = []
    if population.is_categorical or population.yes:
        words = list(map(str, sample[source.find(response)]))
    else:
        columns.append(NumberColumn.of(source, response).read(sample))
    text = " ".join([*names, *(f"{value:.9g}" for value in np.concatenate(columns)), *words])
    return hashlib.sha256(text.encode()).hexdigest()


def _allocation(design: StagedDesign | CustomDesign) -> list[list[int]] | None:
    """Identify a staged design's allocation by each stratum's first row and sample size."""
    if isinstance(design, CustomDesign):
        return None
    return [[int(rows[0]), n] for rows, n in design.strata]


def _prepared_populations(settings: _PopulationStudySettings) -> list[SAEData]:
    """Prepare the whole population as a sample, under each formula.

    A formula that fails on it is then an error at once, and not a hundred failed fits.
    """
    everyone = settings.population.assign(**{_WEIGHT: 1.0})
    check_propriety = all(
        model in FAMILIES and FAMILIES[model].has_errors for model in settings.models
    )
    return [settings.prepared(formula, everyone, check_propriety) for formula in settings.formulas]


def _check_models_suit(population: Survey, models: list[str], target: Target) -> None:
    """Refuse a model or a target that every fit would refuse."""
    check_suits_response(population, target)
    for model in models:
        if model != AUTOMATIC:
            check_suits_response(suited_to(FAMILIES[model], population), target)


def _check_design_arguments(cluster: Any, per_cluster: Any, chances: Any, draw: Any) -> None:
    if per_cluster is not None and cluster is None:
        raise DataError("per_cluster= goes with cluster=, the column of clusters to draw.")
    if draw is not None and not callable(draw):
        raise DataError("draw must be a function draw(population, sample_size, rng).")
    if draw is not None and (per_cluster is not None or chances is not None):
        raise DataError("draw= chooses the units itself, so leave out per_cluster= and chances=.")


def design_based(
    population: Any,
    formulas: str | Sequence[str],
    *,
    area: str | Sequence[str],
    sample_size: int | Mapping[Any, int] | pd.Series,
    strata: str | Sequence[str] | None = None,
    cluster: str | Sequence[str] | None = None,
    per_cluster: int | None = None,
    chances: str | None = None,
    draw: Callable[[pd.DataFrame, Any, np.random.Generator], Any] | None = None,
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
    area : str or list of str
        As in `prepare`.
    sample_size : int, dict or pandas.Series
        The number of units in all, or a number for each stratum. Without ``strata``, the areas are
        the strata of a dict or Series. One number is shared among strata by their sizes.
    strata : str or list of str, optional
        The column of strata. Each is sampled on its own.
    cluster : str or list of str, optional
        The column of clusters, for two stages: clusters first, then units in each. A stratum gets
        its sample size over ``per_cluster`` clusters, and at least 2.
    per_cluster : int, optional
        The units to draw in each cluster, or all that a smaller one has. By default, 10.
    chances : str, optional
        A positive column that each unit's chance is in proportion to. A cluster's chance follows
        its sum, so a constant column draws clusters by their size. By default, chances are equal.
    draw : callable, optional
        Your own design: ``draw(population, sample_size, rng)`` returns the sampled rows, under the
        index that it was given, and their weights. ``strata`` and ``cluster`` then only describe
        the sample to `prepare`.
    models : str or sequence of str
        The models to fit with each formula. ``"auto"`` may be among them.
    target : str, Indicator or callable
        ``"mean"``, ``"total"`` or an indicator, as in `Fit.estimates`. For categories, it is
        one `indicators.share`.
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
    if as_target(target).kind == PER_EXPOSURE:
        raise DataError(
            'A study has no exposures, so it cannot score a rate. Use "mean" or "total".'
        )
    _check_design_arguments(cluster, per_cluster, chances, draw)
    if per_cluster is None:
        per_cluster = _PER_CLUSTER
    per_cluster = whole_number("per_cluster", per_cluster, 1)
    area_columns = column_names("area", area)
    cluster_columns = [] if cluster is None else column_names("cluster", cluster)
    strata_columns = [] if strata is None else column_names("strata", strata)
    is_simple = not (cluster_columns or strata_columns or chances or draw)
    has_sizes_by_area = not strata_columns and isinstance(sample_size, Mapping | pd.Series)
    if has_sizes_by_area and not is_simple and not draw:
        strata_columns = area_columns

    weight_columns = [name for name in (census_weights, chances) if name is not None]
    label_columns = None if draw else cluster_columns + strata_columns
    table = _read_population(population, formulas, area_columns, weight_columns, label_columns)
    models, sampler = check_methods(models, sampler)
    settings = _PopulationStudySettings(
        table, area_columns, census_weights, formulas, target, models, sampler
    )
    populations = _prepared_populations(settings)
    population_survey = survey_of(populations[0])
    _check_models_suit(population_survey, models, as_target(target))
    truth = direct(populations[0], target)["estimate"].tolist()

    with without_notices():
        table = _with_design_codes(settings, cluster, strata_columns)
    settings = replace(settings, population=table.reset_index(drop=True))
    design: StagedDesign | CustomDesign
    if draw is None:
        design = _staged_design(
            table, population_survey, sample_size, strata_columns, per_cluster, chances
        )
    else:
        design = CustomDesign(draw, sample_size)

    trial_sample = settings.draw_sample(design, np.random.default_rng(0))
    # None also matches a checkpoint that lacks the key, as those of simple designs may.
    fingerprint = None
    if not is_simple:
        fingerprint = _fingerprint(trial_sample, population_survey)
    header = {
        "study": "design_based",
        "formulas": formulas,
        "population": [survey_of(data).digest for data in populations],
        "target": [f"{value:.9g}" for value in truth],
        "sample_size": _allocation(design),
        "design": fingerprint,
        "models": models,
        "sampler": sampler,
    }
    tasks = {str(number): number for number in range(whole_number("replications", replications, 1))}
    store = Checkpoint(checkpoint, header, random_seed)
    replicate = functools.partial(_replicate, settings, design, truth, store.seed)
    records = run_tasks(replicate, tasks, store, executor, progressbar)
    return score(records, "formula", populations[0].areas, store.seed)
