"""The comparison of model estimates with direct ones."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.text import counted, figure
from pymc_sae.constants.publication import (
    COMPARISON_TEST_LEVEL,
    FALLBACK_CI_PROB,
    ZERO_SD_TOLERANCE,
)
from pymc_sae.estimation.direct.table import direct_table
from pymc_sae.estimation.grouping import By, resolve_grouping
from pymc_sae.estimation.results.flags import (
    FLAGS,
    USUAL_CAUTION,
    USUAL_SUPPRESS,
    FlagRule,
)
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.targets.for_model import target_for_model
from pymc_sae.estimation.targets.measures import SHARE
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.sampling.run import require_fit

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit


@dataclass(frozen=True, eq=False, repr=False)
class DirectComparison(Worded):
    """Model estimates beside direct ones. Made by `compare_direct`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``n``; ``direct``, ``direct_sd``, ``direct_cv``; ``model``, ``model_sd``, ``model_cv``;
        ``cv_gain`` (the direct CV over the model's) and the model estimate's ``flag``.
    statistic, df, p_value : float
        Brown's goodness-of-fit test, over the areas whose direct estimate has an SD. One that is 0
        by chance, as for a rate of 0, is replaced by what the area's sample size implies.
    bias, bias_p_value : float
        The model's overall figure less the survey's, and the test of that. Brown's test is weak
        against a bias that all areas share.
    """

    table: pd.DataFrame
    statistic: float
    df: int
    p_value: float
    bias: float = np.nan
    bias_p_value: float = np.nan

    def _flags_sentence(self) -> str:
        counts = self.table["flag"].value_counts()
        listed = ", ".join(f"{counts.get(flag, 0):,} {flag}" for flag in FLAGS)
        return f"Model estimates by flag: {listed}."

    def _points(self) -> list[str]:
        """Return a sentence each on the tests, the gain in CV and the flags."""
        points = [
            f"Brown's test: W = {self.statistic:.1f} on {counted(self.df, 'area')}, p = "
            f"{self.p_value:.3g}."
        ]
        if not np.isnan(self.bias):
            side = "above" if self.bias > 0 else "below"
            points.append(
                f"Overall the model is {figure(abs(self.bias))} {side} the survey, p = "
                f"{self.bias_p_value:.3g}."
            )
        points.append(
            f"The direct CV is {self.table['cv_gain'].median():.2f} times the model's, at the "
            "median."
        )
        points.append(self._flags_sentence())
        return points

    def _words(self) -> tuple[str, list[str]]:
        if not self.df:
            headline = "No direct estimate has a standard error, so there is nothing to compare."
            return headline, [self._flags_sentence()]
        points = self._points()
        if self.bias_p_value < COMPARISON_TEST_LEVEL:
            n_unsampled = int((self.table["n"] == 0).sum())
            if n_unsampled:
                areas = counted(n_unsampled, "area")
                points.append(f"The survey has no unit in {areas}, which may explain that.")
            headline = "The model and direct estimates differ overall by more than their errors."
            return headline, points
        if self.p_value >= COMPARISON_TEST_LEVEL:
            return "The model and direct estimates agree within their errors.", points
        caveat = (
            "Direct standard errors from a few units are often too small, which inflates W. "
            "Compare larger groups with by=."
        )
        return "The model and direct estimates differ by more than their errors.", [*points, caveat]


def _variance_from_sample_size(
    table: pd.DataFrame, model: pd.DataFrame, direct_n: pd.Series, has_sd: pd.Series
) -> pd.Series:
    """Return the variances that the sample sizes imply, for direct SDs that are 0 by chance.

    It is NaN where the direct estimate has no SD at all, or is from every unit of the area.
    """
    if stored_record(model).definition.startswith(("poverty_rate", SHARE)):
        unit_variance = table["model"] * (1 - table["model"])
    elif has_sd.any():
        unit_variance = (table["direct_sd"] ** 2 * direct_n)[has_sd].median()
    else:
        unit_variance = np.nan
    has_sampling_error = table["direct_sd"].notna() & (table["n"] < model["N"].fillna(np.inf))
    return (unit_variance / direct_n).where(has_sampling_error)


def _browns_test(table: pd.DataFrame, direct_variance: pd.Series) -> tuple[float, int, float]:
    """Return Brown's goodness-of-fit statistic, its degrees of freedom and its p-value."""
    differences = (table["model"] - table["direct"])[direct_variance.notna()]
    terms = (differences**2 / (direct_variance + table["model_sd"] ** 2)).dropna()
    statistic = float(terms.sum())
    df = len(terms)
    p_value = float(special.chdtrc(df, statistic)) if df else np.nan
    return statistic, df, p_value


def compare_tables(model: pd.DataFrame, direct: pd.DataFrame, rule: FlagRule) -> DirectComparison:
    """Compare two tables of estimates on one index."""
    table = model[["n"]].copy()
    for name, source in (("direct", direct), ("model", model)):
        table[[name, f"{name}_sd", f"{name}_cv"]] = source[["estimate", "sd", "cv"]]
    has_sd = table["direct_sd"] > ZERO_SD_TOLERANCE * table["direct"].abs()
    table["cv_gain"] = (table["direct_cv"] / table["model_cv"]).where(
        has_sd & (table["model_cv"] > 0)
    )
    table["flag"] = rule.flags(model)
    implied_variance = _variance_from_sample_size(table, model, direct["n"], has_sd)
    direct_variance = (table["direct_sd"] ** 2).where(has_sd, implied_variance)
    statistic, df, p_value = _browns_test(table, direct_variance)
    record = stored_record(model)
    overall = record.overall.get(record.name or "", {})
    if "gap" not in overall:
        return DirectComparison(table, statistic, df, p_value)
    bias_p_value = float(2 * special.ndtr(-abs(overall["z"])))
    return DirectComparison(table, statistic, df, p_value, overall["gap"], bias_p_value)


def compare_direct(
    fit: "Fit",
    target: Any = "mean",
    *,
    by: By = None,
    benchmark: Any = None,
    caution: float = USUAL_CAUTION,
    suppress: float = USUAL_SUPPRESS,
    rule: str = "cv",
) -> DirectComparison:
    """Set a fit's estimates beside the direct ones, test their agreement and flag them.

    Parameters
    ----------
    fit : Fit
        From `fit`.
    target, by, benchmark
        As in `Fit.estimates`, for one target. For categories, that is one `indicators.share`.
    caution, suppress, rule
        As in `publication_flags`.

    Returns
    -------
    DirectComparison
        It prints Brown's test, the gain in CV and the count of each flag.
    """
    flag_rule = FlagRule.checked(rule, caution, suppress)
    run = require_fit(fit)
    checked = target_for_model(run, as_target(target))
    direct = direct_table(run.data, checked, resolve_grouping(run.data, by), FALLBACK_CI_PROB)
    return compare_tables(fit.estimates(target, by=by, benchmark=benchmark), direct, flag_rule)
