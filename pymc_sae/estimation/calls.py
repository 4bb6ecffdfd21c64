"""The call that made a table, written as Python, for its record."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.python_text import Code, call, given, statement, variable
from pymc_sae.constants.publication import FALLBACK_CI_PROB
from pymc_sae.constants.response import USUAL_CUT
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.answers import Request
from pymc_sae.estimation.benchmarks.by_target import benchmarks_by_target
from pymc_sae.estimation.benchmarks.figures import benchmark_level
from pymc_sae.estimation.direct.table import direct_table
from pymc_sae.estimation.grouping import OVERALL, By
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.targets.target import Target


def _target(target: Target) -> str:
    if target.function is None:
        return target.definition
    return variable(f"{target.name} function")


def _targets(request: Request) -> Any:
    if not request.several:
        return _target(request.targets[0])
    by_name = {target.name: _target(target) for target in request.targets}
    return list(by_name) if list(by_name) == list(by_name.values()) else by_name


def _by(by: By) -> Any:
    return Code("sae.OVERALL") if by is OVERALL else by


def _is_direct_as_made(predictor: Predictor, target: Target, table: Any) -> bool:
    """Tell whether figures are exactly what `direct` gives for a fit's own data."""
    data: Survey = predictor.run.data
    if not isinstance(table, pd.DataFrame) or stored_record(table).direct_from != data.digest:
        return False
    try:
        with without_notices():
            regions = predictor.grouping(benchmark_level(table))
            direct = direct_table(data, target, regions, FALLBACK_CI_PROB).reindex(table.index)
    except DataError:  # a fit without microdata
        return False
    columns = ["estimate", "sd"]
    return np.array_equal(table[columns].to_numpy(float), direct[columns], equal_nan=True)


def _figures(figures: pd.Series | pd.DataFrame) -> Code:
    """Write out a table of figures, with its labels."""
    levels = [figures.index.get_level_values(k).tolist() for k in range(figures.index.nlevels)]
    names = list(figures.index.names)
    index = call("pd.Index", levels[0], name=names[0])
    if len(levels) > 1:
        index = call("pd.MultiIndex.from_arrays", levels, names=names)
    if isinstance(figures, pd.Series):
        return call("pd.Series", figures.tolist(), index)
    return call("pd.DataFrame", figures[["estimate", "sd"]].to_dict("list"), index)


def _benchmark(predictor: Predictor, request: Request) -> Any:
    if request.benchmark is None or isinstance(request.benchmark, str):
        return request.benchmark
    by_name = {}
    for target, figures in benchmarks_by_target(request.targets, request.benchmark).items():
        if _is_direct_as_made(predictor, target, figures):
            by = _by(benchmark_level(figures))
            figures = call("sae.direct", Code("data"), target.definition, by=by)
        elif isinstance(figures, pd.Series | pd.DataFrame):
            figures = _figures(figures)
        by_name[target.name] = figures
    return by_name if request.several else by_name[request.targets[0].name]


def _errors(predictor: Predictor) -> dict[str, Any]:
    """Give the arguments that choose a predictor's errors, where they are not the usual ones."""
    errors = "model" if predictor.cut is None else "sample"
    return given(
        errors=None if errors == predictor.run.usual_errors else errors,
        error_cut=None if predictor.cut == USUAL_CUT else predictor.cut,
    )


def written_call(method: str, predictor: Predictor, request: Request, **further: Any) -> str:
    """Write the call of one of a fit's methods, with all that decided its numbers."""
    request = request.for_model(predictor.run)
    keywords = given(
        by=_by(request.by),
        built_from=_by(request.built_from),
        benchmark=_benchmark(predictor, request),
        max_draws=request.max_draws,
        **further,
    )
    return statement(f"fit.{method}", _targets(request), **keywords, **_errors(predictor))
