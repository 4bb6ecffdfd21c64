"""Estimating from a fit, and writing the files that the flags name."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_sae._runtime.present.notices import notify, without_notices
from pymc_sae._runtime.present.text import quoted
from pymc_sae.cli.arguments import FAILED_VERDICT, NOT_CONVERGED
from pymc_sae.cli.inputs import Plan, flag_rule, is_workbook, wants_microdata
from pymc_sae.cli.label_flags import named_labels
from pymc_sae.cli.printing import emit, notice, print_table
from pymc_sae.cli.spelling import for_the_command
from pymc_sae.estimation.results.record import record_of
from pymc_sae.exporting.files import estimates_as_one_table, write_changes, write_estimates
from pymc_sae.fitting import Fit
from pymc_sae.publishing.release import Policy, Release
from pymc_sae.publishing.repeating import Repetition
from pymc_sae.publishing.stacking import SINGLE, as_one_table
from pymc_sae.sampling.run import require_fit
from pymc_sae.tables.shapes.outlines import Outlines
from pymc_sae.tables.shapes.shape_files import read_layers

_OF_LEVELS_ALONE = ("threshold", "ranks")


def _with_the_commands_advice(table: pd.DataFrame) -> pd.DataFrame:
    """Respell a table's note and advice, which go into the files that the command writes."""
    record = record_of(table)
    findings = tuple(
        replace(finding, advice=for_the_command(finding.advice))
        for finding in record.findings or ()
    )
    return replace(record, note=for_the_command(record.note), findings=findings).attach(table)


def _at_each_level(options: Namespace, plan: Plan, method: Any, arguments: dict[str, Any]) -> Any:
    """Make a table for each level, as `export` takes them, and show each distinct note once."""
    tables = {
        level: _with_the_commands_advice(method(by=by, **arguments))
        for level, by in plan.levels.items()
    }
    levels_by_note: dict[str, list[str]] = {}
    for level, table in tables.items():
        levels_by_note.setdefault(record_of(table).note, []).append(level)
    for note, levels in levels_by_note.items():
        is_shared = len(levels) == len(tables)
        notice(options, note if is_shared or not note else f"For {' and '.join(levels)}: {note}")
    return tables.get(SINGLE, tables)


def _without(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in names}


def _release(options: Namespace, fit: Fit, plan: Plan) -> Release:
    policy = Policy.checked(
        fit,
        flag_rule(options),
        wants_microdata(options),
        options.withhold,
        options.title,
        named_labels(options),
        options.population_name,
    )
    estimates = _at_each_level(options, plan, fit.estimates, plan.arguments)
    span = plan.span
    has_place_for_changes = options.report is not None or is_workbook(options.output)
    if span is None and has_place_for_changes and require_fit(fit).data.periods is not None:
        span = {}  # the default one, made here so that its verdict counts
    changes = None
    if span is not None:
        arguments = _without(plan.arguments, *_OF_LEVELS_ALONE) | span
        changes = _at_each_level(options, plan, fit.changes, arguments)
    return Release.of(fit, policy, estimates, changes, with_changes=changes is not None)


def _explanation(release: Release, plan: Plan) -> pd.DataFrame:
    arguments = _without(plan.arguments, *_OF_LEVELS_ALONE, "ci_prob")
    tables = {}
    for level in release.levels:
        with without_notices():  # they came with the estimates
            parts = release.fit.explain(by=plan.levels[level.name], **arguments)
        tables[level.name] = level.withheld_from(parts)
    return as_one_table(tables)


def _write_report(options: Namespace, release: Release, repetition: Repetition) -> None:
    from pymc_sae.report.page import write_page

    outlines = None
    if options.shapes is not None:
        layers = read_layers(options.shapes)
        outlines = Outlines(layers, options.shapes_on, options.shapes_layer, "shapes_")
    write_page(release, options.report, outlines, repetition)


def publish(options: Namespace, fit: Fit, plan: Plan, repetition: Repetition) -> int:
    """Estimate, write the files, and return the exit status."""
    release = _release(options, fit, plan)
    if release.verdict.ok:  # a failure has been a warning
        notice(options, repr(release.verdict))
    if options.withhold and getattr(options, "save", None):
        notify(f"The saved fit {quoted(options.save)} holds every estimate, so do not publish it.")
    if options.changes is not None:
        shown: dict[str, Any] = {level.name: level.shown_changes for level in release.levels}
        write_changes(fit, release.policy, shown, options.changes, repetition)
    if options.output is not None:
        write_estimates(release, options.output, repetition, with_flags=options.flags)
    if options.report is not None:
        _write_report(options, release, repetition)
    if options.explain is not None:
        emit(options.explain, _explanation(release, plan), "Explanation", repetition)
    if options.output is None:
        print_table(estimates_as_one_table(release, options.flags))
    if not fit.diagnostics.ok:
        return NOT_CONVERGED
    verdicts = (release.verdict, release.verdict_on_changes)
    has_passed = all(verdict is None or verdict.ok for verdict in verdicts)
    return FAILED_VERDICT if options.strict and not has_passed else 0
