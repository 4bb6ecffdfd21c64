"""The commands. Each returns its exit status."""

from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from pymc_sae._runtime.arguments import probability, resolve_seed
from pymc_sae._runtime.present.text import quoted
from pymc_sae._runtime.workers import available_cores
from pymc_sae.cli.arguments import NOT_CONVERGED, was_given
from pymc_sae.cli.foresight import foreseen
from pymc_sae.cli.inputs import (
    check_outputs,
    named_targets,
    planned,
    prepared,
    wants_microdata,
)
from pymc_sae.cli.jobs.reading import job_options
from pymc_sae.cli.jobs.writing import digested_inputs, recorded
from pymc_sae.cli.levels import named_levels
from pymc_sae.cli.printing import emit, notice
from pymc_sae.cli.releasing import publish
from pymc_sae.cli.term_flags import named_terms
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.diagnostics.loo.ranking import compare
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.estimates import direct
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.fitting import Fit, fit, load
from pymc_sae.models.spec import AREA_MODELS, AUTOMATIC, KINDS
from pymc_sae.publishing.repeating import fit_inputs, fit_statements
from pymc_sae.publishing.stacking import as_one_table
from pymc_sae.sampling.run import require_fit
from pymc_sae.simulation import SCENARIOS, model_based
from pymc_sae.tables.labels import JOINT, loose_name


def _check_family(options: Namespace, models: list[str]) -> None:
    if options.family is not None and AUTOMATIC not in models:
        raise DataError("--family goes with --model auto. Any other model has its own family.")


def _fitted(options: Namespace, data: SAEData, model: str, seed: int) -> Fit:
    return fit(
        data,
        model,
        sampler=options.sampler,
        random_seed=seed,
        progressbar=not options.quiet,
        terms=named_terms(options),
        weighted=options.weighted,
        family=options.family if model == AUTOMATIC else None,
        draws=options.draws,
        tune=options.tune,
        chains=options.chains,
    )


def _fit(options: Namespace) -> int:
    check_outputs(options)
    model = AUTOMATIC if options.table and not was_given(options, "model") else options.model
    _check_family(options, [model])
    data = prepared(options, options.formula, options.area)
    survey, is_count = foreseen(survey_of(data), model, options.family, options.sampler)
    plan = planned(options, survey, model, is_count)
    options.model, options.seed = model, resolve_seed(options.seed)
    read = digested_inputs(options)  # now, since a file may be changed during a long fit
    result = _fitted(options, data, model, options.seed)
    converged = result.diagnostics.verdict if result.diagnostics.ok else ""
    title = result.model.upper() if result.model in KINDS else result.model
    notice(options, f"Fitted {title} with --seed {result.random_seed}. {converged}")
    if len(result.choices.table):
        notice(options, repr(result.choices))
    if options.save is not None:  # first, so that a failure later does not lose the draws
        result.save(options.save, microdata=wants_microdata(options))
    return publish(options, result, plan, recorded(options, read))


def _saved_formula(options: Namespace, saved: SAEData) -> str:
    """Return the formula for the data. One from a file is used only if it cannot be code."""
    if options.formula is not None:
        return str(options.formula)
    if set(saved.formula.partition("~")[2]) & set("(){}[]"):
        raise DataError(
            "A formula is code, so one with functions is not run from a saved file. If you trust "
            f"it, pass it as --formula. It is {saved.formula!r}."
        )
    return saved.formula


def _saved_area(saved: SAEData) -> list[str]:
    """Return the area's columns. Those of a compound area are among the fit's groupings."""
    name = str(survey_of(saved).places.name)
    grouping_names = set(map(loose_name, survey_of(saved).areas.groupings))
    parts = name.split(JOINT)
    return parts if grouping_names.issuperset(map(loose_name, parts)) else [name]


def _estimate(options: Namespace) -> int:
    check_outputs(options)
    result = load(options.saved)
    if options.sample or options.means or options.census or options.table:
        has_units = options.sample and (options.means or options.census)
        if not (has_units or options.table):
            raise DataError(
                "Give --sample with --census or --means, as for the fit in "
                f"{quoted(options.saved)}."
            )
        area = options.area or _saved_area(result.data)
        periods = survey_of(result.data).periods
        if options.period is None and periods is not None:
            options.period = periods.column
        data = prepared(options, _saved_formula(options, result.data), area)
        result = load(options.saved, data=data)
    run = require_fit(result)
    survey = run.data if run.family.is_categorical else survey_of(result.data)
    plan = planned(options, survey, result.model, run.family.is_count)
    repetition = recorded(options, digested_inputs(options))
    when_fitted = [each._replace(role=f"{each.role}, when fitted") for each in fit_inputs(run)]
    python = "\n".join(fit_statements(run))
    repetition = repetition._replace(python=python, inputs=[*repetition.inputs, *when_fitted])
    return publish(options, result, plan, repetition)


def _direct(options: Namespace) -> int:
    needed = ("formula", "table" if options.table else "sample", "area")
    lacking = [f"--{flag}" for flag in needed if not getattr(options, flag)]
    if lacking:
        raise DataError(f"direct needs {', '.join(lacking)}. See 'pymc-sae direct --help'.")
    check_outputs(options)
    options.target = options.target or ["mean"]
    target = named_targets(options)
    as_targets(target)  # refused before the files are read
    data = prepared(options, options.formula, options.area)
    ci_prob = probability("--ci-prob", options.ci_prob)
    arguments = {"ci_prob": ci_prob, "threshold": options.threshold, "ranks": options.ranks}
    levels = named_levels(options, survey_of(data)).by
    tables = {level: direct(data, target, by=by, **arguments) for level, by in levels.items()}
    repetition = recorded(options, digested_inputs(options))
    emit(options.output, as_one_table(tables), "Direct estimates", repetition)
    return 0


def _compare(options: Namespace) -> int:
    check_outputs(options)
    models = list(dict.fromkeys(options.model or (AREA_MODELS if options.table else KINDS)))
    _check_family(options, models)
    seed = resolve_seed(options.seed)
    data_by_formula = {
        formula: prepared(options, formula, options.area) for formula in options.formula
    }
    if len(models) * len(data_by_formula) < 2:
        raise DataError("There is one fit to compare. Give a second --model or --formula.")
    read = digested_inputs(options)
    fits = {}
    for formula, data in data_by_formula.items():
        for model in models:
            label = f"{model}: {formula}" if len(data_by_formula) > 1 else model
            fits[label] = _fitted(options, data, model, seed)
    table = compare(fits, kind=options.kind, progressbar=not options.quiet)
    notice(options, f"Fitted {len(fits)} models with --seed {seed}.")
    options.model, options.seed = models, seed
    emit(options.output, table, "Comparison", recorded(options, read))
    return 0 if all(result.diagnostics.ok for result in fits.values()) else NOT_CONVERGED


def _simulate(options: Namespace) -> int:
    check_outputs(options)
    default_models = ["dg"] if options.sampler == "exact" else list(KINDS)
    options.model = options.model or default_models
    options.scenario = options.scenario or list(SCENARIOS)
    # The samplers release the GIL, so a second fit fills the gaps that the first leaves.
    with ThreadPoolExecutor(max(available_cores() // 2, 2)) as threads:
        study = model_based(
            options.scenario,
            models=options.model,
            replications=options.replications,
            truth=options.truth,
            sampler=options.sampler,
            random_seed=options.seed,
            executor=threads,
            checkpoint=options.checkpoint,
            progressbar=not options.quiet,
        )
    notice(options, f"Simulated with --seed {study.random_seed}.")
    options.seed = study.random_seed
    emit(options.output, study.summary, "Simulation", recorded(options, {}))
    return 0 if study.problems.empty else NOT_CONVERGED


def _run(options: Namespace) -> int:
    of_job = job_options(options)
    return COMMANDS[of_job.command](of_job)


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "fit": _fit,
    "estimate": _estimate,
    "direct": _direct,
    "compare": _compare,
    "simulate": _simulate,
    "run": _run,
}
