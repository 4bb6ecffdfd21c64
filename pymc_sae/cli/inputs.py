"""From flags to the package's arguments, refusing what can be refused before sampling."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sae._runtime.arguments import probability, whole_number
from pymc_sae._runtime.output import check_writable
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.cli.benchmark_flags import check_benchmark, named_benchmark
from pymc_sae.cli.data_flags import (
    AREA_LEVEL_FLAGS,
    FILE_OPTIONS,
    FILE_ROLES,
    UNIT_FILE_ROLES,
    UNIT_LEVEL_FLAGS,
)
from pymc_sae.cli.foresight import served_targets
from pymc_sae.cli.term_flags import terms_take_shapes
from pymc_sae.data.area_level.preparation import prepare_areas
from pymc_sae.data.preparation import prepare
from pymc_sae.data.prepared import SAEData
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.changes import Span
from pymc_sae.estimation.grouping import OVERALL, resolve_grouping
from pymc_sae.estimation.prediction.predictor import check_available
from pymc_sae.estimation.prediction.sample_errors.resampling import checked_cut
from pymc_sae.estimation.results.flags import check_thresholds
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.targets.measures import POVERTY
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.exporting.tables import check_output
from pymc_sae.models.spec import usual_target
from pymc_sae.tables.files.location import TableFile

# The flag that holds each target's argument.
_TARGET_FLAGS = {
    **dict.fromkeys(POVERTY, "poverty_line"),
    "quantile": "quantile",
    "atkinson": "epsilon",
}


def _table_file(options: Namespace, role: str) -> TableFile | None:
    if getattr(options, role) is None:
        return None
    names = (option.replace("-", "_") for option in FILE_OPTIONS)
    settings = {
        name: getattr(options, f"{role}_{name}") or getattr(options, name) for name in names
    }
    if settings["separator"] in ("tab", "\\t"):
        settings["separator"] = "\t"
    return TableFile(getattr(options, role), **settings)


def _refuse_flags(options: Namespace, names: tuple[str, ...], reason: str) -> None:
    given = [f"--{name.replace('_', '-')}" for name in names if getattr(options, name) is not None]
    if given:
        raise DataError(f"Leave out {listing(given, quote=False)}: {reason}")


def _prepared_areas(options: Namespace, formula: str, area: list[str]) -> SAEData:
    reason = "--table holds direct estimates, and not sampled units."
    if options.cluster:
        reason += " Name the column that counts each area's clusters with --clusters."
    _refuse_flags(options, UNIT_LEVEL_FLAGS, reason)
    if options.missing == "drop":
        raise DataError("Leave out --missing: in --table, a blank estimate is an unsampled area.")
    return prepare_areas(
        formula,
        _table_file(options, "table"),
        area=area,
        se=options.se,
        variance=options.variance,
        n=options.n,
        clusters=options.clusters,
        size=options.size,
        kind=options.estimate_kind,
        period=options.period,
        correlation=options.correlation or 0.0,
    )


def prepared(
    options: Namespace, formula: str, area: list[str], *, check_propriety: bool | None = None
) -> SAEData:
    """Read the data that the flags name."""
    if options.table is not None:
        return _prepared_areas(options, formula, area)
    _refuse_flags(options, AREA_LEVEL_FLAGS, "that is for a --table of direct estimates.")
    if options.sample is None:
        raise DataError("Give the data as --sample with --means or --census, or as --table.")
    sample, means, census = (_table_file(options, role) for role in UNIT_FILE_ROLES)
    cluster = options.cluster
    if cluster and len(cluster) == 1:
        cluster = cluster[0]
    return prepare(
        formula,
        sample,
        area=area,
        means=means,
        census=census,
        size=options.size,
        unit=options.unit,
        weights=options.weights,
        cluster=cluster,
        strata=options.strata,
        replicate_weights=options.replicate_weights,
        replicate_scale=options.replicate_scale,
        census_weights=options.census_weights,
        count=options.count,
        exposure=options.exposure,
        period=options.period,
        missing=options.missing,
        check_propriety=check_propriety,
    )


def check_outputs(options: Namespace) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    flags = vars(options)
    flag_of = {
        Path(flags[name]).expanduser().resolve(): name
        for name in (*FILE_ROLES, "saved", "benchmark", "shapes")
        if flags.get(name)
    }
    for name in ("checkpoint", "output", "changes", "save", "report"):
        if flags.get(name) is not None:
            path = check_writable(flags[name])
            if path in flag_of:
                raise DataError(
                    f"--{name} would overwrite the {flag_of[path]} file, {quoted(flags[name])}. "
                    "Name another."
                )
            flag_of[path] = name
    for name in ("output", "changes"):
        if flags.get(name) is not None:
            check_output(flags[name])
    if flags.get("shapes") is not None and not (flags.get("report") or terms_take_shapes(options)):
        raise DataError("--shapes goes with --report, or with --term Neighbours.")


def _check_shapes(options: Namespace, survey: Survey, groups: pd.Index) -> None:
    """Refuse outlines that cannot make a map of these groups."""
    from pymc_sae.plots.map_panels import map_panels
    from pymc_sae.tables.shapes.outlines import Outlines
    from pymc_sae.tables.shapes.shape_files import read_layers

    layers = read_layers(options.shapes)
    if survey.periods is not None and groups.nlevels > 1:  # the report maps one period
        groups = groups.droplevel(survey.periods.column).unique()
    if not options.overall:
        with without_notices():  # they come with the report
            outlines = Outlines(layers, options.shapes_on, options.shapes_layer, "shapes_")
            outlines.matched(map_panels(groups, outlines).places)


def named_targets(options: Namespace, default: str) -> str | list[str]:
    """Return the targets that the flags name."""
    targets = []
    used_flags = set()
    for target in options.target or [default]:
        name = target if "(" in target else target.replace("-", "_")
        flag = _TARGET_FLAGS.get(name)
        if name == "standard" and options.poverty_line is not None:
            flag = "poverty_line"
        if flag:
            if getattr(options, flag) is None:
                raise DataError(f"--target {name} needs --{flag.replace('_', '-')}.")
            name = f"{name}({getattr(options, flag)})"
            used_flags.add(flag)
        targets.append(name)
    for name, flag in _TARGET_FLAGS.items():
        if getattr(options, flag) is not None and flag not in used_flags:
            raise DataError(f"--{flag.replace('_', '-')} goes with --target {name}.")
    return targets if len(targets) > 1 else targets[0]


def estimate_arguments(
    options: Namespace, survey: Survey, model: str, is_count: bool
) -> dict[str, Any]:
    """Return the arguments of `Fit.estimates`, having checked that the data can serve them."""
    if checked_cut(options.errors, options.error_cut, "model") is not None:
        survey.require_unit_level("--errors sample", "Leave it out.")
    check_thresholds(options.caution, options.suppress)
    target = named_targets(options, usual_target(model, survey))
    by = OVERALL if options.overall else options.by
    targets = served_targets(survey, as_targets(target)[0], is_count)
    check_available(survey, targets)
    Standings.checked(options.threshold, options.ranks, len(targets) > 1)
    groups = resolve_grouping(survey, by)
    if options.shapes is not None and options.report is not None:
        _check_shapes(options, survey, groups.labels)
    benchmark = named_benchmark(options, survey, targets)
    check_benchmark(survey, targets, groups, benchmark)
    ci_prob = probability("--ci-prob", options.ci_prob)
    max_draws = options.max_draws
    if max_draws is not None:
        max_draws = whole_number("--max-draws", max_draws, least=8)
    return {
        "target": target,
        "by": by,
        "errors": options.errors,
        "error_cut": options.error_cut,
        "benchmark": benchmark,
        "threshold": options.threshold,
        "ranks": options.ranks,
        "ci_prob": ci_prob,
        "max_draws": max_draws,
        "progressbar": not options.quiet,
    }


def change_arguments(options: Namespace, survey: Survey) -> dict[str, Any] | None:
    """Return the span for `Fit.changes`, or None if no flag asks for changes."""
    has_span = options.start is not None or options.end is not None or options.relative
    if not (has_span or options.changes):
        return None
    Span.checked(survey, options.start, options.end, options.relative)
    if not (options.changes or options.report or is_workbook(options.output)):
        raise DataError("Changes go into --changes, --report or an .xlsx --output. Give one.")
    return {"start": options.start, "end": options.end, "relative": options.relative}


def is_workbook(path: str | None) -> bool:
    """Tell whether --output names one."""
    return path is not None and Path(path).suffix.lower() == ".xlsx"
