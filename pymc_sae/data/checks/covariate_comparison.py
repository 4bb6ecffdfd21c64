"""The survey's covariates against the population's. Every estimate assumes that they agree."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.text import figure, listing, notify, quoted
from pymc_sae.data.prepared import survey_of
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError

if TYPE_CHECKING:
    from pymc_sae.data.prepared import SAEData

_LEVEL = 0.002  # for all the columns together
_MATERIAL = 0.1  # of a column's SD
_FAR = 3.0  # times the sample's range


def _shares(survey: Survey) -> Floats:
    units = survey.units
    weights = np.ones(len(units.y)) if units.weight is None else units.weight
    weights = weights if units.mass is None else weights * units.mass
    return weights / weights.sum()


def _standard_errors(survey: Survey, shares: Floats, gaps: Floats) -> tuple[Floats, int]:
    """Give the SEs of the columns' weighted means, with their degrees of freedom."""
    units, scores = survey.units, shares[:, None] * (gaps - shares @ gaps)
    whole, stage = np.zeros(len(shares), int), FirstStage.of(survey.units)
    if stage is None:
        variances = (scores**2).sum(axis=0) * len(shares) / max(len(shares) - 1, 1)
        df = len(shares) - 1
    else:
        variances = np.array([stage.variance(column, whole, 1)[0] for column in scores.T])
        df = int(stage.degrees_of_freedom(whole, 1)[0])
    if survey.census is not None:
        # A sample that misses a column's rare large values also misses how much they vary.
        ratio = survey.census.spread / np.maximum(units.x.std(axis=0), 1e-300)
        variances = variances * np.clip(ratio, 1, 3) ** 2
    return np.sqrt(variances), max(df, 1)


def _on_another_scale(survey: Survey, observed: Floats, expected: Floats) -> Bools:
    x, means = survey.units.x, survey.areas.means[survey.units.area]
    gap, sd = np.abs(observed - expected), x.std(axis=0)
    small, large = np.sort(np.abs([observed, expected]), axis=0)
    apart = (gap > 2.5 * sd) | ((large > 8 * small) & (gap > 4 * sd / np.sqrt(len(x))))
    apart |= means.std(axis=0) > 5 * sd
    return apart if survey.census is None else apart | (sd > 20 * survey.census.spread)


def _table(survey: Survey) -> pd.DataFrame:
    units, areas, shares = survey.units, survey.areas, _shares(survey)
    known = not np.isnan(shares).any()  # else the sample lacks the census weights
    shares = shares if known else np.full(len(shares), 1 / len(shares))
    x, means, varies = units.x, areas.means[units.area], np.ptp(units.x, axis=0) > 0
    observed, expected = shares @ x, shares @ means
    se, df = _standard_errors(survey, shares, x - means)
    # A column that is constant within areas has no sampling error, and should differ by rounding.
    z = np.where(
        known, (observed - expected) / np.maximum(se, 1e-3 * x.std(axis=0) + 1e-300), np.nan
    )
    p_value = 2 * special.stdtr(df, -np.abs(z))
    differs = (p_value < _LEVEL / max(int(varies.sum()), 1)) & (
        np.abs(observed - expected) > _MATERIAL * x.std(axis=0)
    )
    columns = {
        "sample": observed,
        "population": expected,
        "se": se,
        "z": z,
        "p_value": p_value,
        "sample_min": x.min(axis=0),
        "sample_max": x.max(axis=0),
        "population_min": areas.means.min(axis=0)
        if survey.census is None
        else survey.census.ends[0],
        "population_max": areas.means.max(axis=0)
        if survey.census is None
        else survey.census.ends[1],
        "problem": np.select(
            [_on_another_scale(survey, observed, expected), differs], ["scale", "mean"], ""
        ),
    }
    table = pd.DataFrame(columns, pd.Index(survey.coefs, name="covariate"))
    odd = _far_means(survey).any(axis=0) if survey.census is None else survey.census.odd_columns
    table["problem"] = table["problem"].mask(odd, "values")
    return table[varies].assign(ok=lambda own: own["problem"] == "")


def _far_means(survey: Survey) -> Bools:
    """Flag the (area, column) means that lie far outside the sampled units' range."""
    x, means = survey.units.x, survey.areas.means
    reach = _FAR * np.ptp(x, axis=0)
    far = (reach > 0) & ((means < x.min(axis=0) - reach) | (means > x.max(axis=0) + reach))
    return far & (far.mean(axis=0) < 0.5)  # if most are far, the column is on another scale


def notice_covariates(survey: Survey) -> None:
    """Warn of each way in which the two tables' covariates disagree."""
    table = _table(survey)
    findings = list(survey.census.findings) if survey.census else []
    far = _far_means(survey) & (survey.census is None)
    for k in np.flatnonzero(far.any(axis=0)):
        values = (f"{value:.10g}" for value in survey.areas.means[far[:, k], k])
        own = table.loc[survey.coefs[k]]
        findings.append(
            f"The mean of {quoted(survey.coefs[k])} is {listing(values, quote=False)} in the row "
            f"for {listing(survey.areas.labels[far[:, k]])}, but in the sample it runs from "
            f"{figure(own['sample_min'])} to {figure(own['sample_max'])}. That looks like a code "
            "for a missing value. Correct it, because the estimate follows it wherever it leads."
        )
    for finding in findings:
        notify(finding)
    openings = {
        "scale": ("A covariate may be on another scale in the two tables", "Check its units"),
        "mean": (
            "The survey and the population differ by more than sampling error",
            "Check that both define it alike, and that prepare has the weights and clusters",
        ),
    }
    for problem, (opening, advice) in openings.items():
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
    if survey.sample_source is None:
        raise DataError("A saved fit does not hold the two tables. Use data from sae.prepare.")
    return _table(survey)


def notice_top_code(survey: Survey) -> None:
    """Warn if the largest response is shared by far more units than the values just under it."""
    values, counts = np.unique(survey.units.raw, return_counts=True)
    is_general = len(np.unique(survey.units.area[survey.units.raw == values[-1]])) > 1
    if (
        is_general
        and len(values) > 15
        and counts[-1] >= max(5, 0.01 * counts.sum(), 4 * np.mean(counts[-11:-1]))
    ):
        notify(
            f"{quoted(survey.response.column)} looks top-coded: {counts[-1]:,} of the "
            f"{counts.sum():,} sampled units have its largest value, {values[-1]:.10g}. If their "
            "true values are higher, then means, totals and Ginis will be too low. Use the uncoded "
            "values, or publish rates and quantiles below the code."
        )
