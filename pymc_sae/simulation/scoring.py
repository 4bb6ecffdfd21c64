"""Scoring a study's estimates against the truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.display import literal_html
from pymc_sae._runtime.present.text import notify, printable
from pymc_sae.errors import ConvergenceWarning
from pymc_sae.simulation.replicating import Record

_COLUMNS = ["n", "truth", "estimate", "sd", "lower90", "upper90", "lower95", "upper95"]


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


def _terms(results: pd.DataFrame) -> pd.DataFrame:
    """Give what each measure is the mean of. An estimate with no interval is not scored on one."""
    truth, error = results["truth"], results["estimate"] - results["truth"]
    terms = {"bias": error, "mse": error**2, "posterior_variance": results["sd"] ** 2}
    slack = 1e-12 * truth.abs()  # a fully enumerated area's interval is one rounded point
    for level in (90, 95):
        lower, upper = results[f"lower{level}"], results[f"upper{level}"]
        missed = (truth < lower - slack) | (truth > upper + slack)
        terms[f"noncoverage{level}"] = missed.astype(float).where(lower.notna())
        terms[f"length{level}"] = upper - lower
    return pd.DataFrame(terms)


def _measures(terms: pd.DataFrame, levels: list[str]) -> pd.DataFrame:
    table = terms.groupby(level=levels, sort=False).mean()
    table["rmse"] = np.sqrt(table["mse"])
    table["variance_bias"] = table["posterior_variance"] / table["mse"] - 1
    return table


def score(records: list[Record], case: str, areas: pd.Index, seed: int) -> Study:
    """Score the records; ``case`` names what is varied besides the model."""
    keys = [case, "model"]
    account = pd.DataFrame(
        records, columns=["case", "model", "replication", "status", "reason"]
    ).rename(columns={"case": case})
    scored = account[account["status"] != "failed"]
    repeated = scored.loc[scored.index.repeat(len(areas)), [*keys, "replication"]]
    index = pd.MultiIndex.from_frame(repeated.assign(area=np.tile(areas.to_numpy(), len(scored))))
    values = {
        name: np.ravel([records[k][name] for k in scored.index]).astype(float) for name in _COLUMNS
    }
    results = pd.DataFrame(values, index=index)

    terms = _terms(results)
    summary = _measures(terms, keys)
    summary["rmse_sampled"] = np.sqrt(
        terms["mse"].where(results["n"] > 0).groupby(level=keys).mean()
    )
    errors = terms.groupby(level=[*keys, "replication"]).mean().groupby(level=keys).sem()
    for name in ("bias", "mse", "noncoverage90"):
        summary[f"{name}_se"] = errors[name]
    summary["rmse_se"] = summary["mse_se"] / (2 * summary["rmse"])
    flags = {
        "fits": True,
        "unconverged": account["status"] == "unconverged",
        "failed": account["status"] == "failed",
    }
    counts = account[keys].assign(**flags).groupby(keys, sort=False).sum()
    summary = pd.concat([summary.reindex(counts.index), counts], axis="columns")

    problems = account[account["status"] != "ok"].reset_index(drop=True)
    if len(problems):
        notify(
            f"Of {len(account):,} fits, {counts['failed'].sum():,} failed and are not scored, and "
            f"{counts['unconverged'].sum():,} did not converge and are. Study.problems lists them; "
            f"the first: {problems['reason'].iloc[0]}",
            ConvergenceWarning,
        )
    return Study(summary, _measures(terms, [*keys, "area"]), results, problems, seed)
