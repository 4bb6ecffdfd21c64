"""The commands. Each returns its exit status."""

import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_sae._runtime.arguments import probability, resolve_seed
from pymc_sae._runtime.present.text import printable, quoted
from pymc_sae._runtime.workers import available_cores
from pymc_sae.cli.arguments import FAILED_VERDICT, NOT_CONVERGED, was_given
from pymc_sae.cli.foresight import foreseen
from pymc_sae.cli.inputs import (
    change_arguments,
    check_outputs,
    estimate_arguments,
    is_workbook,
    named_targets,
    prepared,
)
from pymc_sae.cli.spelling import for_the_command
from pymc_sae.cli.term_flags import named_terms
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.diagnostics.loo.ranking import compare
from pymc_sae.diagnostics.verdict.reading import verdict
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.estimates import direct
from pymc_sae.estimation.grouping import OVERALL
from pymc_sae.estimation.results.flags import with_flags
from pymc_sae.estimation.results.record import record_of, stored_record
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.exporting.tables import csv_text, export, write_table
from pymc_sae.fitting import Fit, fit, load
from pymc_sae.models.spec import AREA_MODELS, AUTOMATIC, KINDS
from pymc_sae.sampling.run import require_fit
from pymc_sae.simulation import SCENARIOS, model_based
from pymc_sae.tables.labels import JOINT, loose_name

_OF_LEVELS_ALONE = ("threshold", "ranks")


def _notice(options: Namespace, text: str) -> None:
    if text and not options.quiet:
        print(printable(for_the_command(text)), file=sys.stderr)


def _print(table: pd.DataFrame) -> None:
    text = csv_text(table)
    if sys.stdout.isatty():
        text = printable(text)
    unwritten = memoryview(text.encode())
    while unwritten:  # an unbuffered stream may take only a part, as when the disk fills
        n_written = sys.stdout.buffer.write(unwritten)
        unwritten = unwritten[n_written:]
    sys.stdout.buffer.flush()


def _emit(options: Namespace, table: pd.DataFrame, sheet: str) -> None:
    if options.output is None:
        _print(table)
    else:
        write_table(table, options.output, sheet)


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


def _with_the_commands_advice(table: pd.DataFrame) -> pd.DataFrame:
    """Respell a table's note and advice, which go into the files that the command writes."""
    record = record_of(table)
    findings = tuple(
        replace(finding, advice=for_the_command(finding.advice))
        for finding in record.findings or ()
    )
    return replace(record, note=for_the_command(record.note), findings=findings).attach(table)


def _wants_microdata(options: Namespace) -> bool | None:
    """Return what the flags say, or None to follow a saved fit."""
    if options.no_microdata:
        return False
    if options.microdata:
        return True
    return None


def _changes(
    options: Namespace, result: Fit, arguments: dict[str, Any], span: dict[str, Any]
) -> pd.DataFrame:
    """Estimate the changes in what ``arguments`` estimate."""
    shared = {name: value for name, value in arguments.items() if name not in _OF_LEVELS_ALONE}
    table = _with_the_commands_advice(result.changes(**shared, **span))
    _notice(options, stored_record(table).note)
    return table


def _publish(
    options: Namespace, result: Fit, arguments: dict[str, Any], span: dict[str, Any] | None
) -> int:
    """Estimate, write the files that the flags name, and return the exit status."""
    table = _with_the_commands_advice(result.estimates(**arguments))
    _notice(options, stored_record(table).note)
    table_verdict = verdict(table)
    if table_verdict.ok:  # a failure has been a warning
        _notice(options, repr(table_verdict))
    settings = {
        "microdata": _wants_microdata(options),
        "caution": options.caution,
        "suppress": options.suppress,
    }
    has_place_for_changes = options.report is not None or is_workbook(options.output)
    if span is None and has_place_for_changes and require_fit(result).data.periods is not None:
        span = {}  # the default one, made here so that its verdict counts
    changes = None if span is None else _changes(options, result, arguments, span)
    if options.changes is not None:
        export(result, options.changes, changes, **settings)
    if options.output is not None:
        sheet = changes if is_workbook(options.output) else None
        export(result, options.output, table, flags=options.flags, changes=sheet, **settings)
    if options.report is not None:
        from pymc_sae.report.page import write_report

        write_report(
            result,
            options.report,
            table,
            shapes=options.shapes,
            shapes_on=options.shapes_on,
            shapes_layer=options.shapes_layer,
            changes=changes,
            **settings,
        )
    if options.output is None:
        _print(with_flags(table, options.caution, options.suppress) if options.flags else table)
    if not result.diagnostics.ok:
        return NOT_CONVERGED
    has_passed = table_verdict.ok and (changes is None or verdict(changes).ok)
    return FAILED_VERDICT if options.strict and not has_passed else 0


def _fit(options: Namespace) -> int:
    check_outputs(options)
    model = AUTOMATIC if options.table and not was_given(options, "model") else options.model
    _check_family(options, [model])
    data = prepared(options, options.formula, options.area)
    survey, is_count = foreseen(survey_of(data), model, options.family, options.sampler)
    arguments = estimate_arguments(options, survey, model, is_count)
    span = change_arguments(options, survey)
    result = _fitted(options, data, model, resolve_seed(options.seed))
    converged = result.diagnostics.verdict if result.diagnostics.ok else ""
    title = result.model.upper() if result.model in KINDS else result.model
    _notice(options, f"Fitted {title} with --seed {result.random_seed}. {converged}")
    if len(result.choices.table):
        _notice(options, repr(result.choices))
    if options.save is not None:  # first, so that a failure later does not lose the draws
        result.save(options.save, microdata=_wants_microdata(options))
    return _publish(options, result, arguments, span)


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
    arguments = estimate_arguments(options, survey, result.model, run.family.is_count)
    return _publish(options, result, arguments, change_arguments(options, survey))


def _direct(options: Namespace) -> int:
    needed = ("formula", "table" if options.table else "sample", "area")
    lacking = [f"--{flag}" for flag in needed if not getattr(options, flag)]
    if lacking:
        raise DataError(f"direct needs {', '.join(lacking)}. See 'pymc-sae direct --help'.")
    check_outputs(options)
    target = named_targets(options, "mean")
    as_targets(target)  # refused before the files are read
    data = prepared(options, options.formula, options.area)
    by = OVERALL if options.overall else options.by
    ci_prob = probability("--ci-prob", options.ci_prob)
    table = direct(
        data, target, by=by, ci_prob=ci_prob, threshold=options.threshold, ranks=options.ranks
    )
    _emit(options, table, "Direct estimates")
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
    fits = {}
    for formula, data in data_by_formula.items():
        for model in models:
            label = f"{model}: {formula}" if len(data_by_formula) > 1 else model
            fits[label] = _fitted(options, data, model, seed)
    table = compare(fits, kind=options.kind, progressbar=not options.quiet)
    _notice(options, f"Fitted {len(fits)} models with --seed {seed}.")
    _emit(options, table, "Comparison")
    return 0 if all(result.diagnostics.ok for result in fits.values()) else NOT_CONVERGED


def _simulate(options: Namespace) -> int:
    check_outputs(options)
    default_models = ["dg"] if options.sampler == "exact" else KINDS
    # The samplers release the GIL, so a second fit fills the gaps that the first leaves.
    with ThreadPoolExecutor(max(available_cores() // 2, 2)) as threads:
        study = model_based(
            options.scenario or SCENARIOS,
            models=options.model or default_models,
            replications=options.replications,
            truth=options.truth,
            sampler=options.sampler,
            random_seed=options.seed,
            executor=threads,
            checkpoint=options.checkpoint,
            progressbar=not options.quiet,
        )
    _notice(options, f"Simulated with --seed {study.random_seed}.")
    _emit(options, study.summary, "Simulation")
    return 0 if study.problems.empty else NOT_CONVERGED


COMMANDS = {
    "fit": _fit,
    "estimate": _estimate,
    "direct": _direct,
    "compare": _compare,
    "simulate": _simulate,
}
