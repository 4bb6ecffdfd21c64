"""From flags to the package's arguments, refusing what can be refused before sampling."""

import ast
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sae import terms
from pymc_sae._runtime.output import check_writable
from pymc_sae._runtime.present.text import (
    listing,
    probability,
    quoted,
    whole_number,
    without_notices,
)
from pymc_sae.cli.arguments import FILE_OPTIONS, FILE_ROLES
from pymc_sae.data.preparation import prepare
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.errors import DataError
from pymc_sae.estimation.benchmarks.figures import (
    benchmark_figures,
    benchmark_level,
    check_benchmark,
)
from pymc_sae.estimation.direct.estimates import direct
from pymc_sae.estimation.grouping import OVERALL, resolve_grouping
from pymc_sae.estimation.prediction.predictor import check_available
from pymc_sae.estimation.prediction.sample_errors.resampling import checked_cut
from pymc_sae.estimation.results.publication import check_thresholds
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.targets.measures import POVERTY
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.exporting.tables import check_output
from pymc_sae.formulas.expressions import Expression
from pymc_sae.models.spec import usual_target
from pymc_sae.tables.columns import NumberColumn
from pymc_sae.tables.files.location import TableFile
from pymc_sae.tables.reading import open_table

_NEEDS = {**dict.fromkeys(POVERTY, "poverty_line"), "quantile": "quantile", "atkinson": "epsilon"}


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


def prepared(
    options: Namespace, formula: str, area: list[str], *, check_propriety: bool | None = None
) -> SAEData:
    """Read the data that the flags name."""
    sample, means, census = (_table_file(options, role) for role in FILE_ROLES)
    cluster = options.cluster
    return prepare(
        formula,
        sample,
        area=area,
        means=means,
        census=census,
        size=options.size,
        unit=options.unit,
        weights=options.weights,
        cluster=cluster[0] if cluster and len(cluster) == 1 else cluster,
        strata=options.strata,
        census_weights=options.census_weights,
        missing=options.missing,
        check_propriety=check_propriety,
    )


def check_outputs(options: Namespace) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    flags = vars(options)
    taken = {
        Path(flags[name]).expanduser().resolve(): name
        for name in (*FILE_ROLES, "saved", "benchmark", "shapes")
        if flags.get(name)
    }
    for name in ("checkpoint", "output", "save", "report"):
        if flags.get(name) is not None:
            if (target := check_writable(flags[name])) in taken:
                raise DataError(
                    f"--{name} would overwrite the {taken[target]} file, {quoted(flags[name])}. "
                    "Name another."
                )
            taken[target] = name
    if options.output is not None:
        check_output(options.output)
    if flags.get("shapes") is not None and options.report is None:
        raise DataError("--shapes goes with --report.")


def _check_shapes(options: Namespace, groups: pd.Index) -> None:
    """Refuse outlines that cannot make a map of these groups."""
    from pymc_sae.plots.outlines import Outlines
    from pymc_sae.plots.shape_files import read_layers

    layers = read_layers(options.shapes)
    if not options.overall:
        with without_notices():  # they come with the report
            Outlines(layers, options.shapes_on, options.shapes_layer, "shapes_").matched(groups)


def named_targets(options: Namespace, default: str) -> str | list[str]:
    """Give the targets that the flags name."""
    targets, used = [], set()
    for target in options.target or [default]:
        name = target if "(" in target else target.replace("-", "_")
        has_line = name == "standard" and options.poverty_line is not None
        if flag := "poverty_line" if has_line else _NEEDS.get(name):
            if getattr(options, flag) is None:
                raise DataError(f"--target {name} needs --{flag.replace('_', '-')}.")
            name = f"{name}({getattr(options, flag)})"
            used.add(flag)
        targets.append(name)
    for name, flag in _NEEDS.items():
        if getattr(options, flag) is not None and flag not in used:
            raise DataError(f"--{flag.replace('_', '-')} goes with --target {name}.")
    return targets if len(targets) > 1 else targets[0]


def _term(text: str) -> Any:
    """Read a term such as ``Smooth(age)``, without evaluating it."""
    try:
        expression = Expression.parse(text if "(" in text else f"{text}()")
        call: Any = expression.tree

        def column(node: Any) -> str:
            return (
                str(node.value) if isinstance(node, ast.Constant) else expression.dotted_name(node)
            )

        kind = getattr(terms, {own.lower(): own for own in terms.__all__}[call.func.id.lower()])
        return kind(
            *map(column, call.args), **{own.arg: column(own.value) for own in call.keywords}
        )
    except (SyntaxError, ValueError, LookupError, TypeError, AttributeError):
        known = listing(terms.__all__, 20, quote=False)
        raise DataError(
            f"Cannot read --term {quoted(text)}. Write one of {known}, with any columns in "
            "brackets, as in 'Smooth(age)'."
        ) from None


def named_terms(options: Namespace) -> list[Any]:
    """Give the terms that the flags name."""
    return list(map(_term, options.term or ()))


def _benchmark(text: str | None) -> Any:
    if text is None or text == "direct":
        return text
    try:
        return float(text)
    except ValueError:
        source = open_table(text, "benchmark")
    sd = source.find("sd") if source.has("sd") else None
    names = [name for name in source.names if name != sd]
    if sd is not None and source.has("estimate"):  # such as a table from the direct command
        names = list(dict.fromkeys([names[0], source.find("estimate")]))
    if len(names) != 2 and not (sd and len(names) == 1):
        raise DataError(
            f"There must be two columns in {source.title}: a grouping column, and each group's "
            "figure. A third, named sd, may give the figures' standard errors."
        )
    frame = source.read([*names, *filter(None, [sd])])
    index = pd.Index(frame[names[0]].tolist(), name=names[0]) if len(names) == 2 else None
    figures = pd.Series(NumberColumn.of(source, names[-1]).read(frame), index)
    if sd is None:
        return figures
    return figures.to_frame("estimate").assign(sd=NumberColumn.of(source, sd).read(frame))


def estimate_arguments(options: Namespace, data: SAEData, model: str) -> dict[str, Any]:
    """Give the arguments of `Fit.estimates`, having checked that the data can serve them."""
    survey = survey_of(data)
    checked_cut(options.errors, options.error_cut, "model")
    check_thresholds(options.caution, options.suppress)
    target = named_targets(options, usual_target(model, survey))
    benchmark = _benchmark(options.benchmark)
    by, targets = OVERALL if options.overall else options.by, as_targets(target)[0]
    check_available(survey, targets)
    Standings.checked(options.threshold, options.ranks, len(targets) > 1)
    groups = resolve_grouping(survey, by)
    if options.shapes is not None:
        _check_shapes(options, groups.labels)
    if options.benchmark_by is not None:
        if options.benchmark != "direct":
            raise DataError("--benchmark-by goes with --benchmark direct.")
        benchmark = direct(data, targets[0].definition, by=options.benchmark_by)
    if benchmark is not None:
        check_benchmark(targets, benchmark)
        level = resolve_grouping(survey, benchmark_level(benchmark))
        level.whole_areas("A benchmark")
        with without_notices():  # they come with the estimates
            benchmark_figures(survey, targets[0], level, benchmark)
    return {
        "target": target,
        "by": by,
        "errors": options.errors,
        "error_cut": options.error_cut,
        "benchmark": benchmark,
        "threshold": options.threshold,
        "ranks": options.ranks,
        "ci_prob": probability("--ci-prob", options.ci_prob),
        "max_draws": None
        if options.max_draws is None
        else whole_number("--max-draws", options.max_draws, 8),
        "progressbar": not options.quiet,
    }
