"""The survey's covariates against the population's. Every estimate assumes that they agree."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import figure, listing, quoted
from pymc_sae.constants.data_checks import (
    FAR_MEAN_RANGES,
    LEAST_SE_SDS,
    MATERIAL_GAP_SDS,
    MEANS_TEST_LEVEL,
    MOST_FAR_MEANS_SHARE,
    MOST_SE_INFLATION,
    OTHER_SCALE_AREA_SD_RATIO,
    OTHER_SCALE_GAP_SDS,
    OTHER_SCALE_GAP_SES,
    OTHER_SCALE_MEAN_RATIO,
    OTHER_SCALE_SAMPLE_SD_RATIO,
)
from pymc_sae.data.observations import UnitSample
from pymc_sae.data.prepared import survey_of
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError

if TYPE_CHECKING:
    from pymc_sae.data.prepared import SAEData

_TINY = 1e-300  # keeps a divisor above 0

# For each problem with a column's mean: how its warning opens, and what it advises.
_WORDING = {
    "scale": ("A covariate may be on another scale in the two tables", "Check its units"),
    "mean": (
        "The survey and the population differ by more than sampling error",
        "Check that both define it alike, and that prepare has the weights and clusters",
    ),
}


def _weight_shares(survey: Survey) -> Floats:
    """Return each unit's share of the weights, or NaN if its census weight is unknown."""
    units = survey.units
    weights = np.ones(len(units.y)) if units.weight is None else units.weight
    if units.mass is not None:
        weights = weights * units.mass
    return weights / weights.sum()


def _variances_by_replicates(
    units: UnitSample, shares: Floats, scores: Floats
) -> tuple[Floats, int]:
    """Return the variances of weighted means, from their scores, with the degrees of freedom."""
    assert units.replicates is not None
    assert units.weight is not None
    deviations = []
    for weights in units.replicates.columns():
        factors = weights / units.weight
        deviations.append(factors @ scores / (factors @ shares))
    one_group = np.zeros(len(shares), np.int64)
    _, df = units.replicates.first_stage(units.weight, one_group, 1)
    return units.replicates.variance(np.array(deviations)), int(df[0])


def _standard_errors(survey: Survey, shares: Floats, values: Floats) -> tuple[Floats, int]:
    """Return the SEs of the columns' weighted means, with their degrees of freedom."""
    n = len(shares)
    scores = shares[:, None] * (values - shares @ values)
    stage = FirstStage.of(survey.units)
    if survey.units.replicates is not None:
        variances, df = _variances_by_replicates(survey.units, shares, scores)
    elif stage is None:
        variances = (scores**2).sum(axis=0) * n / max(n - 1, 1)
        df = n - 1
    else:
        one_group = np.zeros(n, int)
        variances = np.array([stage.variance(column, one_group, 1)[0] for column in scores.T])
        df = int(stage.degrees_of_freedom(one_group, 1)[0])
    if survey.census is not None:
        # A sample that misses a column's rare large values also misses how much they vary.
        sd_ratio = survey.census.sds / np.maximum(survey.units.x.std(axis=0), _TINY)
        variances = variances * np.clip(sd_ratio, 1, MOST_SE_INFLATION) ** 2
    return np.sqrt(variances), max(df, 1)


def _on_another_scale(survey: Survey, observed: Floats, expected: Floats) -> Bools:
    """Flag the columns whose means or SDs differ as they would after a change of units."""
    x = survey.units.x
    sd = x.std(axis=0)
    gap = np.abs(observed - expected)
    smaller, larger = np.sort(np.abs([observed, expected]), axis=0)
    sd_of_area_means = survey.areas.means[survey.units.area].std(axis=0)

    is_shifted = gap > OTHER_SCALE_GAP_SDS * sd
    is_a_multiple = larger > OTHER_SCALE_MEAN_RATIO * smaller
    is_beyond_chance = gap > OTHER_SCALE_GAP_SES * sd / np.sqrt(len(x))
    sds_differ = sd_of_area_means > OTHER_SCALE_AREA_SD_RATIO * sd
    if survey.census is not None:
        sds_differ |= sd > OTHER_SCALE_SAMPLE_SD_RATIO * survey.census.sds
    return is_shifted | (is_a_multiple & is_beyond_chance) | sds_differ


def _far_means(survey: Survey) -> Bools:
    """Flag the (area, column) means that lie far outside the sampled units' range."""
    x = survey.units.x
    means = survey.areas.means
    margin = FAR_MEAN_RANGES * np.ptp(x, axis=0)
    is_outside = (means < x.min(axis=0) - margin) | (means > x.max(axis=0) + margin)
    is_far = (margin > 0) & is_outside
    return is_far & (is_far.mean(axis=0) < MOST_FAR_MEANS_SHARE)


def _tests_of_means(survey: Survey) -> dict[str, Floats]:
    """Test each column's weighted mean against the mean of the sampled units' area means."""
    x = survey.units.x
    area_means = survey.areas.means[survey.units.area]
    shares = _weight_shares(survey)
    lacks_census_weights = np.isnan(shares).any()
    if lacks_census_weights:
        shares = np.full(len(shares), 1 / len(shares))
    observed = shares @ x
    expected = shares @ area_means
    se, df = _standard_errors(survey, shares, x - area_means)
    least_se = LEAST_SE_SDS * x.std(axis=0) + _TINY
    z = (observed - expected) / np.maximum(se, least_se)
    if lacks_census_weights:
        z = np.full(len(z), np.nan)
    p_value = 2 * special.stdtr(df, -np.abs(z))
    return {"sample": observed, "population": expected, "se": se, "z": z, "p_value": p_value}


def _comparison_table(survey: Survey) -> pd.DataFrame:
    """Return the table that `compare_covariates` describes."""
    x = survey.units.x
    varies = np.ptp(x, axis=0) > 0
    tests = _tests_of_means(survey)
    is_significant = tests["p_value"] < MEANS_TEST_LEVEL / max(int(varies.sum()), 1)
    is_material = np.abs(tests["sample"] - tests["population"]) > MATERIAL_GAP_SDS * x.std(axis=0)
    is_rescaled = _on_another_scale(survey, tests["sample"], tests["population"])
    if survey.census is None:
        population_min = survey.areas.means.min(axis=0)
        population_max = survey.areas.means.max(axis=0)
        has_odd_values = _far_means(survey).any(axis=0)
    else:
        population_min = survey.census.minima
        population_max = survey.census.maxima
        has_odd_values = survey.census.odd_columns
    columns = {
        **tests,
        "sample_min": x.min(axis=0),
        "sample_max": x.max(axis=0),
        "population_min": population_min,
        "population_max": population_max,
        "problem": np.select([is_rescaled, is_significant & is_material], ["scale", "mean"], ""),
    }
    table = pd.DataFrame(columns, pd.Index(survey.coefs, name="covariate"))
    table["problem"] = table["problem"].mask(has_odd_values, "values")
    table["ok"] = table["problem"] == ""
    return table[varies].copy()


def _far_mean_findings(survey: Survey, table: pd.DataFrame) -> list[str]:
    """Describe each column in which some area means look like a code for a missing value."""
    is_far = _far_means(survey)
    findings = []
    for column in np.flatnonzero(is_far.any(axis=0)):
        name = survey.coefs[column]
        far_areas = is_far[:, column]
        values = (f"{value:.10g}" for value in survey.areas.means[far_areas, column])
        row = table.loc[name]
        findings.append(
            f"The mean of {quoted(name)} is {listing(values, quote=False)} in the row "
            f"for {listing(survey.areas.labels[far_areas])}, but in the sample it runs from "
            f"{figure(row['sample_min'])} to {figure(row['sample_max'])}. That looks like a code "
            "for a missing value. Correct it, because the estimate follows it wherever it leads."
        )
    return findings


def notice_covariates(survey: Survey) -> None:
    """Warn of each way in which the two tables' covariates disagree."""
    table = _comparison_table(survey)
    if survey.census is None:
        findings = _far_mean_findings(survey, table)
    else:
        findings = list(survey.census.findings)
    for finding in findings:
        notify(finding)
    for problem, (opening, advice) in _WORDING.items():
        suspects = [
            f"{quoted(name)} averages {row['sample']:.4g} in the sample and "
            f"{row['population']:.4g} in the same areas of the population"
            for name, row in table[table["problem"] == problem].iterrows()
        ]
        if suspects:
            notify(
                f"{opening}: {'; '.join(suspects[:5])}. {advice}, because every estimate depends "
                "on it. sae.compare_covariates(data) gives the whole table."
            )


def compare_covariates(data: "SAEData") -> pd.DataFrame:
    """Compare each design column in the survey with the same column in the population.

    `prepare` makes this comparison too, and warns of each row that is not ``ok``.

    Parameters
    ----------
    data : SAEData
        From `prepare`.

    Returns
    -------
    pandas.DataFrame
        One row a column. ``sample`` is its weighted mean, and ``population`` is what that should
        be, given the areas that were sampled. ``se``, ``z`` and ``p_value`` test the difference
        under the survey's design. The ranges follow; with ``means=`` the population's is that of
        the area means. ``problem`` is ``"mean"``, ``"scale"``, ``"values"`` or empty.
    """
    survey = survey_of(data)
    survey.require_unit_level("compare_covariates")
    if survey.sample_source is None:
        raise DataError("A saved fit does not hold the two tables. Use data from sae.prepare.")
    return _comparison_table(survey)
