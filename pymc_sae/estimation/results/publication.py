"""Whether estimates are fit to publish: flags from the CV, and the comparison with direct ones."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.text import counted, figure, without_notices
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.estimates import direct_table
from pymc_sae.estimation.grouping import OVERALL, By, resolve_grouping
from pymc_sae.estimation.results.recognition import recognised
from pymc_sae.estimation.results.record import record_of, stored_record
from pymc_sae.estimation.results.summaries import require_estimates
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.sampling.run import require_fit

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit

CAUTION, SUPPRESS = 0.165, 0.333
FLAGS = ("publish", "caution", "suppress")


def check_thresholds(caution: Any, suppress: Any) -> None:
    """Check the two CV thresholds."""
    if not (
        isinstance(caution, Real)
        and isinstance(suppress, Real)
        and 0 < float(caution) <= float(suppress)
    ):
        raise DataError(
            f"The CV thresholds need 0 < caution <= suppress, not {caution} and {suppress}."
        )


def _is_transformed(estimates: pd.DataFrame) -> Any:
    """Mark the rows of theta on a transformed scale, whose CV would change with the currency."""
    scales, missing = stored_record(estimates).scales, estimates["cv"].isna().to_numpy()
    if estimates.index.nlevels > 1:
        return estimates.index.get_level_values(0).isin(list(scales))
    return missing & bool(scales) & missing.all()


def publication_flags(
    estimates: pd.DataFrame,
    *,
    caution: float = CAUTION,
    suppress: float = SUPPRESS,
    fit: "Fit | None" = None,
) -> pd.Series:
    """Flag each estimate as ``publish``, ``caution`` or ``suppress``, by its CV.

    A table that failed its `verdict`, or has lost it, has ``caution`` in place of ``publish``.
    Theta on a transformed scale gets no flag.

    Parameters
    ----------
    estimates : pandas.DataFrame
        From `Fit.estimates` or `direct`.
    caution, suppress : float
        The CVs above which each flag applies. A missing CV is suppressed.
    fit : Fit, optional
        The fit that made the table, as in `verdict`.

    Returns
    -------
    pandas.Series
        On the index of ``estimates``.
    """
    check_thresholds(caution, suppress)
    estimates = require_estimates(estimates) if fit is None else recognised(fit, estimates)
    cv, passed = estimates["cv"].to_numpy(), record_of(estimates).may_publish
    flags = np.select([(cv <= caution) & passed, cv <= suppress], FLAGS[:2], FLAGS[2])
    return pd.Series(flags, index=estimates.index, name="flag").mask(_is_transformed(estimates))


def with_flags(estimates: pd.DataFrame, caution: float, suppress: float) -> pd.DataFrame:
    """Give a copy with the column ``flag``."""
    return estimates.assign(flag=publication_flags(estimates, caution=caution, suppress=suppress))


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

    def _words(self) -> tuple[str, list[str]]:
        counts = self.table["flag"].value_counts()
        flags = (
            "Model estimates by flag: "
            + ", ".join(f"{counts.get(f, 0):,} {f}" for f in FLAGS)
            + "."
        )
        if not self.df:
            return "No direct estimate has a standard error, so there is nothing to compare.", [
                flags
            ]
        points = [
            f"Brown's test: W = {self.statistic:.1f} on {counted(self.df, 'area')}, p = "
            f"{self.p_value:.3g}.",
            f"The direct CV is {self.table['cv_gain'].median():.2f} times the model's, at the "
            "median.",
            flags,
        ]
        if not np.isnan(self.bias):
            side = "above" if self.bias > 0 else "below"
            points.insert(
                1,
                f"Overall the model is {figure(abs(self.bias))} {side} the survey, p = "
                f"{self.bias_p_value:.3g}.",
            )
        if self.bias_p_value < 0.05:
            if unsampled := int((self.table["n"] == 0).sum()):
                areas = counted(unsampled, "area")
                points.append(f"The survey has no unit in {areas}, which may explain that.")
            return (
                "The model and direct estimates differ overall by more than their errors.",
                points,
            )
        if self.p_value >= 0.05:
            return "The model and direct estimates agree within their errors.", points
        caveat = (
            "Direct standard errors from a few units are often too small, which inflates W. "
            "Compare larger groups with by=."
        )
        return "The model and direct estimates differ by more than their errors.", [*points, caveat]


def matching_direct(data: Survey, name: str, table: pd.DataFrame) -> pd.DataFrame | None:
    """Give the direct estimates that go with one target's table, where the data allow."""
    by: By = OVERALL if list(table.index) == ["overall"] else str(table.index.name)
    record = stored_record(table)
    if (definition := record.definitions.get(name)) is None:
        return None
    try:
        with without_notices():
            groups, ci_prob = resolve_grouping(data, by), record.ci_prob or 0.9
            return direct_table(data, as_target(definition), groups, ci_prob).reindex(table.index)
    except DataError:
        return None


def _variance_by_size(table: pd.DataFrame, model: pd.DataFrame, usable: pd.Series) -> pd.Series:
    """Give a variance for each direct estimate whose own is 0 by chance, and else NaN."""
    definition = stored_record(model).definition
    of_one = (table["direct_sd"] ** 2 * table["n"])[usable].median() if usable.any() else np.nan
    if definition.startswith("poverty_rate"):
        of_one = table["model"] * (1 - table["model"])
    return (of_one / table["n"]).where(
        table["direct_sd"].notna() & (table["n"] < model["N"].fillna(np.inf))
    )


def compare_tables(
    model: pd.DataFrame, direct: pd.DataFrame, caution: float, suppress: float
) -> DirectComparison:
    """Compare two tables of estimates on one index."""
    table = model[["n"]].copy()
    for name, source in (("direct", direct), ("model", model)):
        table[[name, f"{name}_sd", f"{name}_cv"]] = source[["estimate", "sd", "cv"]]
    usable = table["direct_sd"] > 1e-12 * table["direct"].abs()
    table["cv_gain"] = (table["direct_cv"] / table["model_cv"]).where(
        usable & (table["model_cv"] > 0)
    )
    table["flag"] = publication_flags(model, caution=caution, suppress=suppress)
    variance = (table["direct_sd"] ** 2).where(usable, _variance_by_size(table, model, usable))
    differences = (table["model"] - table["direct"])[variance.notna()]
    terms = (differences**2 / (variance + table["model_sd"] ** 2)).dropna()
    statistic, df = float(terms.sum()), len(terms)
    p_value = float(special.chdtrc(df, statistic)) if df else np.nan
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
    caution: float = CAUTION,
    suppress: float = SUPPRESS,
) -> DirectComparison:
    """Set a fit's estimates beside the direct ones, test their agreement and flag them.

    Parameters
    ----------
    fit : Fit
        From `fit`.
    target, by, benchmark
        As in `Fit.estimates`, for one target.
    caution, suppress : float
        As in `publication_flags`.

    Returns
    -------
    DirectComparison
        It prints Brown's test, the gain in CV and the count of each flag.
    """
    check_thresholds(caution, suppress)
    data = require_fit(fit).data
    direct = direct_table(data, as_target(target), resolve_grouping(data, by), 0.9)
    return compare_tables(
        fit.estimates(target, by=by, benchmark=benchmark), direct, caution, suppress
    )
