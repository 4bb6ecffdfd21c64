"""From flags to the package's arguments, refusing what can be refused before sampling."""

import itertools
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

from pymc_sae._runtime.arguments import probability, whole_number
from pymc_sae._runtime.output import check_writable
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.cli.arguments import was_given
from pymc_sae.cli.benchmark_flags import benchmark_regions, named_benchmark
from pymc_sae.cli.data_flags import (
    AREA_LEVEL_FLAGS,
    FILE_OPTIONS,
    UNIT_FILE_ROLES,
    UNIT_LEVEL_FLAGS,
)
from pymc_sae.cli.foresight import served_targets
from pymc_sae.cli.jobs.paths import input_paths
from pymc_sae.cli.label_flags import check_labels
from pymc_sae.cli.levels import Levels, finest_columns, named_levels
from pymc_sae.cli.output_flags import OUTPUT_FLAGS
from pymc_sae.cli.term_flags import terms_take_shapes
from pymc_sae.data.area_level.preparation import prepare_areas
from pymc_sae.data.preparation import prepare
from pymc_sae.data.prepared import SAEData
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.changes import Span
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.overlaps import regions_of
from pymc_sae.estimation.prediction.predictor import check_available
from pymc_sae.estimation.prediction.sample_errors.resampling import checked_cut
from pymc_sae.estimation.results.flags import USUAL_CAUTION, USUAL_SUPPRESS, FlagRule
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
    read = [*input_paths(options), *([("job", options.job)] if "job" in options else [])]
    flag_of = {Path(path).expanduser().resolve(): role for role, path in read}
    for name in OUTPUT_FLAGS:
        if flags.get(name) is not None:
            path = check_writable(flags[name])
            flag = name.replace("_", "-")
            if path in flag_of:
                raise DataError(
                    f"--{flag} would overwrite the {flag_of[path]} file, {quoted(flags[name])}. "
                    "Name another."
                )
            flag_of[path] = flag
    for name in ("output", "changes", "explain"):
        if flags.get(name) is not None:
            check_output(flags[name])
    if flags.get("shapes") is not None and not (flags.get("report") or terms_take_shapes(options)):
        raise DataError("--shapes goes with --report, or with --term Neighbours.")


def _check_shapes(options: Namespace, survey: Survey, levels: Levels) -> None:
    """Refuse outlines that cannot make a map of any level."""
    from pymc_sae.plots.level_outlines import outlines_by_level
    from pymc_sae.tables.shapes.outlines import Outlines
    from pymc_sae.tables.shapes.shape_files import read_layers

    layers = read_layers(options.shapes)
    outlines = Outlines(layers, options.shapes_on, options.shapes_layer, "shapes_")
    labels = {name: groups.labels for name, groups in levels.groups.items()}
    with without_notices():  # they come with the report
        outlines_by_level(survey, outlines, labels)


def wants_microdata(options: Namespace) -> bool | None:
    """Return what the flags say, or None to follow a saved fit."""
    if options.no_microdata:
        return False
    if options.microdata:
        return True
    return None


def flag_rule(options: Namespace) -> FlagRule:
    """Return the rule for the flags. A limit that was not given is that rule's usual one."""
    caution = options.caution if was_given(options, "caution") else USUAL_CAUTION
    suppress = options.suppress if was_given(options, "suppress") else USUAL_SUPPRESS
    return FlagRule.checked(options.rule, caution, suppress)


def named_targets(options: Namespace) -> str | list[str]:
    """Return the targets that the flags name."""
    targets = []
    used_flags = set()
    for target in options.target:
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


class Plan(NamedTuple):
    """What to ask of a fit."""

    levels: dict[str, By]
    arguments: dict[str, Any]  # the others of `Fit.estimates`
    span: dict[str, Any] | None  # for `Fit.changes`, if a flag asks for changes


def planned(options: Namespace, survey: Survey, model: str, is_count: bool) -> Plan:
    """Check that the data can serve the flags. The options gain the defaults that this settles."""
    if checked_cut(options.errors, options.error_cut, "model") is not None:
        survey.require_unit_level("--errors sample", "Leave it out.")
    rule = flag_rule(options)
    options.caution, options.suppress = rule.caution, rule.suppress
    options.target = options.target or [usual_target(model, survey)]
    target = named_targets(options)
    targets = served_targets(survey, as_targets(target)[0], is_count)
    check_available(survey, targets)
    Standings.checked(options.threshold, options.ranks, len(targets) > 1)
    levels = named_levels(options, survey)
    check_labels(options, survey, levels, targets)
    if options.shapes is not None and options.report is not None:
        _check_shapes(options, survey, levels)
    benchmark = named_benchmark(options, survey, targets)
    regions = benchmark_regions(survey, targets, benchmark)
    built_from = finest_columns(survey, levels, regions)
    if built_from is None:
        for groups, of_target in itertools.product(levels.groups.values(), regions):
            if groups.of_area is None or of_target.of_area is None:
                regions_of(survey, groups, of_target)
    ci_prob = probability("--ci-prob", options.ci_prob)
    max_draws = options.max_draws
    if max_draws is not None:
        max_draws = whole_number("--max-draws", max_draws, least=8)
    arguments = {
        "target": target,
        "built_from": built_from,
        "errors": options.errors,
        "error_cut": options.error_cut,
        "benchmark": benchmark,
        "threshold": options.threshold,
        "ranks": options.ranks,
        "ci_prob": ci_prob,
        "max_draws": max_draws,
        "progressbar": not options.quiet,
    }
    return Plan(levels.by, arguments, _span(options, survey))


def _span(options: Namespace, survey: Survey) -> dict[str, Any] | None:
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
