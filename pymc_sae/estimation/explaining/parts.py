"""The table that `Fit.explain` returns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats, sum_by
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae.constants.publication import FALLBACK_CI_PROB
from pymc_sae.data.survey import Survey
from pymc_sae.estimation.answers import Request, answer
from pymc_sae.estimation.explaining.new_effects import has_neighbours
from pymc_sae.estimation.explaining.synthetic import SyntheticPredictor
from pymc_sae.estimation.grouping import TARGET_LEVEL, Grouping
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.results.record import TableRecord
from pymc_sae.estimation.targets.target import Target


def _estimates(predictor: Predictor, request: Request) -> list[Floats]:
    """Give each target's estimates, without the notices that the published ones have had."""
    with without_notices():
        results = answer(predictor, request, FALLBACK_CI_PROB).each
    return [result.summary["estimate"] for result in results]


def _was_never_sampled(data: Survey, groups: Grouping) -> Bools:
    """Flag the groups whose areas have no sample in any period."""
    if groups.of_area is None:
        return np.zeros(len(groups.labels), bool)
    _, place = data.sorted_places
    in_any_period = np.bincount(place, data.areas.n)[place]
    return sum_by(groups.of_area, in_any_period, len(groups.labels)) == 0


def _overall_level(target: Target, groups: Grouping, synthetic: Floats) -> Floats:
    """Average the synthetic estimates over each period's population. A total gets its share."""
    sizes = groups.mass if target.is_total else np.ones(len(synthetic))
    weights = groups.mass if target.is_total else groups.weights(target)
    assert weights is not None
    has_value = np.isfinite(synthetic)
    weights = np.where(has_value, weights, 0.0)
    weighted = np.where(has_value, weights * synthetic / sizes, 0.0)
    period = np.zeros(len(synthetic), int) if groups.period is None else groups.period
    with np.errstate(invalid="ignore"):
        levels = np.bincount(period, weighted) / np.bincount(period, weights)
    return levels[period] * sizes


def explanation(predictor: Predictor, request: Request) -> pd.DataFrame:
    """Split each estimate into the steps that lead to it from the overall level."""
    request = request.for_model(predictor.run)
    published = answer(predictor, request, FALLBACK_CI_PROB)
    request = replace(request, benchmark=None)
    unmoved = _estimates(predictor, request)
    steps = {
        "covariates": _estimates(SyntheticPredictor(predictor, from_neighbours=False), request)
    }
    if has_neighbours(predictor.run):
        steps["neighbours"] = _estimates(
            SyntheticPredictor(predictor, from_neighbours=True), request
        )
    groups = published.groups
    is_synthetic = _was_never_sampled(predictor.run.data, groups)

    tables = {}
    for k, result in enumerate(published.each):
        model_estimate = unmoved[k]
        after = {name: by_target[k] for name, by_target in steps.items()}
        # Such a group's estimate is the last synthetic one, apart from Monte Carlo error.
        last_step = list(after)[-1]
        after[last_step] = np.where(is_synthetic, model_estimate, after[last_step])
        after |= {"own_sample": model_estimate, "benchmark": result.summary["estimate"]}
        overall = _overall_level(result.target, groups, after["covariates"])
        parts = np.diff([overall, *after.values()], axis=0, prepend=0)
        parts[:, np.isnan(after["benchmark"])] = np.nan
        tables[result.target.name] = pd.DataFrame(
            parts.T, groups.labels.copy(), ["overall", *after]
        )
    names = list(tables)
    table = pd.concat(tables, names=[TARGET_LEVEL]) if request.several else tables[names[0]]
    record = TableRecord(names if request.several else names[0], by=list(groups.labels.names))
    return record.attach(table)
