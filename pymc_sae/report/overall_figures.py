"""A target's figures for the whole population: the model's, and the survey's own."""

from typing import Any

import pandas as pd

from pymc_sae._runtime.present.notices import without_notices
from pymc_sae.constants.convergence import REPORT_OVERALL_DRAWS
from pymc_sae.constants.publication import FALLBACK_CI_PROB
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.errors import DataError
from pymc_sae.estimation.answers import Request, answer
from pymc_sae.estimation.direct.estimates import overall_direct
from pymc_sae.estimation.estimates import as_table
from pymc_sae.estimation.grouping import OVERALL
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.targets.target import Target
from pymc_sae.publishing.tables import has_direct_estimates
from pymc_sae.sampling.run import Run

_MOST_GATHERED_UNITS = 1_000_000  # an overall Gini or quantile holds every unit in memory


def is_of_whole_population(run: Run, table: pd.DataFrame) -> bool:
    """Tell whether one target's table has no groups, other than any periods."""
    periods = run.data.periods
    if periods is None:
        return list(table.index) == ["overall"]
    return list(table.index.names) == [periods.column] == stored_record(table).by


def _predicted(run: Run, target: Target, cut: float | None, ci_prob: float) -> pd.DataFrame | None:
    if run.data.areas.size.sum() > _MOST_GATHERED_UNITS:
        return None
    request = Request([target], by=OVERALL, max_draws=REPORT_OVERALL_DRAWS)
    try:
        with without_notices():
            return as_table(run, answer(Predictor(run, cut=cut), request, ci_prob))[0]
    except DataError:  # the areas have no sizes, or a loaded fit has no census
        return None


def model_overall(run: Run, table: pd.DataFrame, target: Target | None) -> pd.DataFrame | None:
    """Return the model's estimates that go with one target's table, if they can be had."""
    record = stored_record(table)
    recorded = record.overall.get(record.name or "")
    if recorded:
        overall = pd.DataFrame(recorded if run.data.periods else [recorded])
        return overall.assign(
            cv=(overall["sd"] / overall["estimate"].abs()).mask(overall["sd"] == 0, 0)
        )
    if target is None:
        return None
    ci_prob = record.ci_prob or FALLBACK_CI_PROB
    key = "overall", target.definition, record.error_cut, ci_prob
    if key not in run.memo:  # since every level asks
        run.memo[key] = _predicted(run, target, record.error_cut, ci_prob)
    return run.memo[key]


def direct_overall(run: Run, table: pd.DataFrame, target: Target | None) -> pd.DataFrame | None:
    """Return the survey's own, if it has any."""
    if target is None or not has_direct_estimates(run, target.definition):
        return None
    return overall_direct(run.data, target, stored_record(table).ci_prob or FALLBACK_CI_PROB)


def by_period(run: Run, overall: pd.DataFrame | None) -> dict[str, Any]:
    """Key the rows of such a table by period, or by "" for one round."""
    if overall is None:
        return {}
    has_periods = run.data.periods is not None
    return {period_text(label) if has_periods else "": row for label, row in overall.iterrows()}
