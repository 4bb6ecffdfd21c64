"""Scoring a study's estimates against the truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.display import literal_html
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import printable
from pymc_sae.errors import ConvergenceWarning
from pymc_sae.simulation.replicating import Record

_COLUMNS = ["n", "truth", "estimate", "sd", "lower90", "upper90", "lower95", "upper95"]
_RELATIVE_ROUNDING = 1e-12  # a fully enumerated area's interval is one rounded point


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A simulation study's results. Made by `model_based` or `design_based`.

    Attributes
    ----------
    summary : pandas.DataFrame
        One row a scenario (or formula) and model, averaged over areas: ``bias``, ``mse``,
        ``posterior_variance``, ``noncoverage90``, ``length90``, the same at 95%, ``rmse``,
        ``variance_bias`` (relative to the MSE) and ``rmse_sampled`` (over sampled areas alone).
        Columns that end in ``_se`` are Monte Carlo errors. ``fits``, ``unconverged`` and
        ``failed`` count the fits.
    by_area : pandas.DataFrame
        The measures for each area.
    results : pandas.DataFrame
        Every estimate, with its truth.
    problems : pandas.DataFrame
        Each fit that failed or did not converge, and why. Unconverged fits are still scored.
    random_seed : int
        The seed that reproduces the study.
    """

    summary: pd.DataFrame
    by_area: pd.DataFrame
    results: pd.DataFrame
    problems: pd.DataFrame
    random_seed: int

    def __repr__(self) -> str:
        return printable(self.summary.to_string(float_format="{:.4g}".format))

    def _repr_html_(self) -> str:
        return literal_html(self.summary.to_html(float_format="{:.4g}".format, border=0))


def _losses(results: pd.DataFrame) -> pd.DataFrame:
    """Return what each measure is the mean of. An estimate with no interval has no score on one."""
    truth = results["truth"]
    error = results["estimate"] - truth
    losses = {"bias": error, "mse": error**2, "posterior_variance": results["sd"] ** 2}
    slack = _RELATIVE_ROUNDING * truth.abs()
    for level in (90, 95):
        lower = results[f"lower{level}"]
        upper = results[f"upper{level}"]
        missed = (truth < lower - slack) | (truth > upper + slack)
        losses[f"noncoverage{level}"] = missed.astype(float).where(lower.notna())
        losses[f"length{level}"] = upper - lower
    return pd.DataFrame(losses)


def _measures(losses: pd.DataFrame, levels: list[str]) -> pd.DataFrame:
    """Average the losses within some levels of the index."""
    table = losses.groupby(level=levels, sort=False).mean()
    table["rmse"] = np.sqrt(table["mse"])
    table["variance_bias"] = table["posterior_variance"] / table["mse"] - 1
    return table


def _results(
    records: list[Record], fits: pd.DataFrame, keys: list[str], areas: pd.Index
) -> pd.DataFrame:
    """Return a row for each area of each fit that did not fail."""
    scored = fits[fits["status"] != "failed"]
    labels = scored.loc[scored.index.repeat(len(areas)), [*keys, "replication"]]
    labels = labels.assign(area=np.tile(areas.to_numpy(), len(scored)))
    values = {
        name: np.ravel([records[fit][name] for fit in scored.index]).astype(float)
        for name in _COLUMNS
    }
    return pd.DataFrame(values, index=pd.MultiIndex.from_frame(labels))


def _summary(losses: pd.DataFrame, is_sampled: pd.Series, keys: list[str]) -> pd.DataFrame:
    """Return the measures over all areas, with their Monte Carlo standard errors."""
    summary = _measures(losses, keys)
    summary["rmse_sampled"] = np.sqrt(losses["mse"].where(is_sampled).groupby(level=keys).mean())
    # Replications are independent, and the areas within one are not.
    by_replication = losses.groupby(level=[*keys, "replication"]).mean()
    standard_errors = by_replication.groupby(level=keys).sem()
    for name in ("bias", "mse", "noncoverage90"):
        summary[f"{name}_se"] = standard_errors[name]
    summary["rmse_se"] = summary["mse_se"] / (2 * summary["rmse"])  # by the delta method
    return summary


def _fit_counts(fits: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Count all the fits, those that did not converge, and those that failed."""
    flags = fits[keys].assign(
        fits=True,
        unconverged=fits["status"] == "unconverged",
        failed=fits["status"] == "failed",
    )
    return flags.groupby(keys, sort=False).sum()


def score(records: list[Record], case: str, areas: pd.Index, seed: int) -> Study:
    """Score the records; ``case`` names what is varied besides the model."""
    keys = [case, "model"]
    fits = pd.DataFrame(records, columns=["case", "model", "replication", "status", "reason"])
    fits = fits.rename(columns={"case": case})
    results = _results(records, fits, keys, areas)
    losses = _losses(results)
    counts = _fit_counts(fits, keys)
    summary = _summary(losses, results["n"] > 0, keys)
    summary = pd.concat([summary.reindex(counts.index), counts], axis="columns")

    problems = fits[fits["status"] != "ok"].reset_index(drop=True)
    if len(problems):
        notify(
            f"Of {len(fits):,} fits, {counts['failed'].sum():,} failed and are not scored, and "
            f"{counts['unconverged'].sum():,} did not converge and are. Study.problems lists them; "
            f"the first: {problems['reason'].iloc[0]}",
            ConvergenceWarning,
        )
    return Study(summary, _measures(losses, [*keys, "area"]), results, problems, seed)
