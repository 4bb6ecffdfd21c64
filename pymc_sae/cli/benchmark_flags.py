"""From --benchmark and --benchmark-by to the argument that `Fit.estimates` takes."""

from argparse import Namespace
from typing import Any

import pandas as pd

from pymc_sae._runtime.present.notices import without_notices
from pymc_sae.data.prepared import SAEData
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.benchmarks.by_target import benchmarks_by_target, targets_named
from pymc_sae.estimation.benchmarks.categories import benchmarked_sets
from pymc_sae.estimation.benchmarks.figures import benchmark_figures, benchmark_level
from pymc_sae.estimation.direct.estimates import direct
from pymc_sae.estimation.grouping import TARGET_LEVEL, Grouping, resolve_grouping
from pymc_sae.estimation.targets.target import Target
from pymc_sae.tables.columns import NumberColumn
from pymc_sae.tables.labels import loose_name
from pymc_sae.tables.reading import open_table
from pymc_sae.tables.source import Source


def names_a_file(benchmark: str) -> bool:
    """Tell whether --benchmark is neither the word direct nor a number."""
    try:
        float(benchmark)
    except ValueError:
        return benchmark != "direct"
    return False


def _labels(frame: pd.DataFrame, names: list[str]) -> pd.Index | None:
    """Make an index of some columns, if there are any."""
    levels = [
        pd.Index(frame[name].tolist(), name=TARGET_LEVEL if _names_targets(name) else name)
        for name in names
    ]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)


def _names_targets(column: str) -> bool:
    return loose_name(column) == TARGET_LEVEL


def _figures_in_columns(source: Source, first_of_figures: int) -> pd.DataFrame:
    """Read a table that has a column of exact figures for each target, after its groups."""
    frame = source.read(source.names)
    figures = {
        name: NumberColumn.of(source, name).read(frame) for name in source.names[first_of_figures:]
    }
    return pd.DataFrame(figures, _labels(frame, source.names[:first_of_figures]))


def _figures_in_rows(source: Source) -> pd.Series | pd.DataFrame:
    """Read each group's figure, with its standard error if there is a column sd."""
    sd_column = source.find("sd") if source.has("sd") else None
    names = [name for name in source.names if name != sd_column]
    if sd_column is not None and source.has("estimate"):  # such as the direct command's table
        estimate = source.find("estimate")
        n_labels = names.index(estimate) if source.has(TARGET_LEVEL) else 1
        if "n" in names:
            n_labels = names.index("n")
        names = list(dict.fromkeys([*names[:n_labels], estimate]))
    has_groups = len(names) > 1
    is_overall_figure = sd_column is not None and len(names) == 1
    if not (has_groups or is_overall_figure):
        raise DataError(
            f"There must be two columns in {source.title}: a grouping column, and each group's "
            "figure. More grouping columns may come first, and one named sd may give the figures' "
            "standard errors."
        )
    frame = source.read(names if sd_column is None else [*names, sd_column])
    figures = pd.Series(NumberColumn.of(source, names[-1]).read(frame), _labels(frame, names[:-1]))
    if sd_column is None:
        return figures
    standard_errors = NumberColumn.of(source, sd_column).read(frame)
    return figures.to_frame("estimate").assign(sd=standard_errors)


def _from_file(path: str, targets: list[Target]) -> pd.Series | pd.DataFrame:
    source = open_table(path, "benchmark")
    of_targets = [k for k, name in enumerate(source.names) if targets_named(name, targets)]
    if of_targets and not source.has("sd"):
        return _figures_in_columns(source, of_targets[0])
    return _figures_in_rows(source)


def named_benchmark(options: Namespace, survey: Survey, targets: list[Target]) -> Any:
    """Return the benchmark that the flags name, or None."""
    if options.benchmark_by is not None:
        if options.benchmark != "direct":
            raise DataError("--benchmark-by goes with --benchmark direct.")
        additive = list(benchmarks_by_target(targets, "direct"))
        wanted = additive if len(targets) > 1 else targets[0].definition
        return direct(SAEData(survey), wanted, by=options.benchmark_by)
    if options.benchmark is None or options.benchmark == "direct":
        return options.benchmark
    if names_a_file(options.benchmark):
        return _from_file(options.benchmark, targets)
    return float(options.benchmark)


def benchmark_regions(survey: Survey, targets: list[Target], benchmark: Any) -> list[Grouping]:
    """Find each target's regions, and refuse before any sampling figures that do not fit them."""
    if benchmark is None:
        return []
    figures = {}
    for target, of_target in benchmarks_by_target(targets, benchmark).items():
        regions = resolve_grouping(survey, benchmark_level(of_target))
        with without_notices():  # they come with the estimates
            figures[target] = benchmark_figures(survey, target, regions, of_target)
    benchmarked_sets(survey, targets, figures)
    return [each.groups for each in figures.values()]
