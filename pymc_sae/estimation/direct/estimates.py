"""Design-weighted estimates from each area's own units."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_sae._runtime.arguments import probability
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.table import direct_table
from pymc_sae.estimation.grouping import OVERALL, TARGET_LEVEL, By, resolve_grouping
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.results.record import TableRecord, digests_by_target, stored_record
from pymc_sae.estimation.results.summaries import forecast_rows
from pymc_sae.estimation.targets.for_data import rates_among, targets_for_data
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.estimation.targets.target import Target


def direct(
    data: SAEData,
    target: Any = "mean",
    *,
    by: By = None,
    ci_prob: float = 0.9,
    threshold: float | None = None,
    ranks: bool = False,
) -> pd.DataFrame:
    """Estimate each area from its own sampled units, with no model.

    Means and rates are weighted means. A share among some, and events per exposure, are ratios of
    weighted totals. Their standard errors are linearised for the weights, strata and clusters
    given to `prepare`, as in R's ``survey::svyby`` with ``svymean`` or ``svyratio``. With none of
    the three, the sample is taken to be simple random within each area. A total is the mean times
    the known population size. Ginis, quantiles and functions get bootstrap standard errors, from
    clusters resampled within strata. If `prepare` got replicate weights, every standard error comes
    from those instead, as from R's ``svrepdesign`` with ``mse = TRUE``.

    Parameters
    ----------
    data : SAEData
        From `prepare` or `prepare_areas`. For the latter, a group's estimate is the mean of its
        sampled areas' estimates, weighted by their sizes.
    target : str, Indicator, callable, or a list or dict of them
        As in `Fit.estimates`. No target needs a census here, and any response has shares. For
        categories, the mean is the share of each.
    by : str, list of str or OVERALL, optional
        As in `Fit.estimates`.
    ci_prob : float
        The coverage of the t intervals, which use the design's degrees of freedom.
    threshold, ranks
        As in `Fit.estimates`, from the same t distributions, taken as independent.

    Returns
    -------
    pandas.DataFrame
        With the columns of `Fit.estimates`; ``median`` repeats ``estimate``. Data with strata,
        clusters or replicate weights also get ``deff``, the design effect. Data with clusters get
        ``clusters``, the number of them that were sampled in the group. An unsampled area has no
        estimate, and an area with one unit or one cluster has no ``sd``. Where ``sd`` is 0 by
        chance, as for a rate of 0, there is no ``cv``, and a rate has Korn and Graubard's interval.
        An area with no degrees of freedom has no ``cv`` either. A ratio's ``n``, ``clusters`` and
        degrees of freedom count only the units that add to its denominator.
    """
    survey = survey_of(data)
    groups = resolve_grouping(survey, by)
    targets, several = targets_for_data(survey, *as_targets(target))
    ci_prob = probability("ci_prob", ci_prob)
    standings = Standings.checked(threshold, ranks, several)
    tables = {
        checked.name: direct_table(survey, checked, groups, ci_prob, standings)
        for checked in targets
    }
    scales: dict[str, str] = {}
    for table in tables.values():
        scales |= stored_record(table).scales
    names = list(tables) if several else targets[0].name
    table = pd.concat(tables, names=[TARGET_LEVEL]) if several else tables[targets[0].name]
    levels = list(groups.labels.names)
    definitions = {each.name: each.definition for each in targets if each.function is None}
    record = TableRecord(
        names,
        ci_prob,
        definitions=definitions,
        scales=scales,
        rates=rates_among(survey, targets),
        direct_from=survey.digest,
        by=levels,
        periods=survey.periods.recorded if survey.periods else None,
    )
    return replace(record, rows=digests_by_target(table, record)).attach(table)


def overall_direct(data: Survey, target: Target, ci_prob: float) -> pd.DataFrame | None:
    """Return the whole population's direct estimate in each surveyed period, if there is one."""
    try:
        with without_notices():
            table = direct_table(data, target, resolve_grouping(data, OVERALL), ci_prob)
    except DataError:
        return None
    return table[~forecast_rows(table)]
