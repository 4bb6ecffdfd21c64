"""Estimates that rest on values beyond anything in the sample."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.text import counted, figure, listing
from pymc_sae.data.robust import robust_sd
from pymc_sae.estimation.estimates import Answer
from pymc_sae.estimation.finding import Finding
from pymc_sae.estimation.grouping import Grouping, require_census
from pymc_sae.estimation.measures import EXCESS
from pymc_sae.estimation.targets import Target
from pymc_sae.sampling.run import Run
from pymc_sae.structure.population import Population

_LARGE_SHARE = 0.25
_MEAN = Target("mean", "mean")


def companions(run: Run, targets: list[Target]) -> list[Target]:
    """List what must be predicted beside these targets, to see how much lies beyond the sample."""
    data = run.data
    if data.census is None or run.structure.amount is None or not any(t.has_tail for t in targets):
        return []
    return [_MEAN, Target(EXCESS, EXCESS, float(data.units.raw.max()))]


def _far_units(run: Run) -> tuple[Ints, Floats]:
    """Find the census rows whose fitted values are far above the sample's largest response."""
    data, structure = run.data, run.structure
    mean, top, first, rows, values = structure.main.mean, data.units.raw.max(), 0, [], []
    for piece, _ in Population(data, structure.reshaping, structure.added).pieces():
        fitted = mean.evaluate(mean.design(piece), run.draws.mean_of, structure.main.clusters)[0]
        own = np.minimum(data.response.inverse(fitted), structure.limits[1])
        far = np.flatnonzero(own > top + np.ptp(data.units.raw))
        rows.append(first + far)
        values.append(own[far])
        first += len(own)
    order = np.argsort(-np.concatenate(values), kind="stable")
    return np.concatenate(rows)[order], np.concatenate(values)[order]


def _census_row_names(run: Run, positions: Ints) -> pd.Index:
    census = require_census(run.data, "Naming its rows")
    first, *others = (frame.index for frame in census.source.frames(census.decoder.area.names))
    return first.append(others)[positions]


def beyond_the_sample(
    run: Run, groups: Grouping, found: list[Floats], advice: str
) -> list[Finding]:
    """Judge the draws of `companions`. ``advice`` serves when the errors are to blame."""
    raw = run.data.units.raw
    mean, excess = (np.median(draws, axis=0) for draws in found)
    shares = excess / np.maximum(np.abs(mean), robust_sd(raw) or 1)
    if not (shares > _LARGE_SHARE).any():
        return []
    order = np.argsort(-shares)[: int((shares > _LARGE_SHARE).sum())]
    seen = (
        f"Predictions above the sample's largest value make up {min(shares.max(), 1):.0%} of the "
        f"mean in {listing(groups.labels[order[:1]])}"
        + f", and over a quarter in {listing(groups.labels[order[1:]])}" * (len(order) > 1)
        + "."
    )
    rows, values = _far_units(run)
    units = f"The sample's largest value is {figure(raw.max())}."
    if len(rows):
        times = f" ({values[0] / raw.max():,.0f} times as much)" if raw.max() > 0 else ""
        units += (
            f" Covariates put {counted(len(rows), 'census unit')} (row "
            f"{listing(_census_row_names(run, rows))}) far above it, at up to "
            f"{figure(values[0])}{times}."
        )
        advice = "Check the covariates of the census's most extreme units" + (
            "." if run.spec.automatic else ', or fit model="auto", which does not extrapolate.'
        )
    effect = "The survey has no evidence for such values, so these estimates may be far too high."
    return [Finding("extrapolation", seen, effect, advice, units)]


def outside_the_sample(run: Run, groups: Grouping, answer: Answer) -> list[Finding]:
    """Find averages that lie further outside the sample's values than those reach."""
    units, target, middle = run.data.units, answer.target, answer.summary["median"]
    if target.kind not in ("theta", "geometric_mean", "mean", "total") or not run.structure.amount:
        return []
    values = units.y[run.samples[0].rows] if target.kind == "theta" else units.raw
    middle = middle / groups.mass if target.kind == "total" else middle
    distance = np.maximum(middle - values.max(), values.min() - middle)
    far = np.argsort(-distance)[: int((distance > np.ptp(values)).sum())]
    if not far.size:
        return []
    seen = (
        f"The average in {listing(groups.labels[far])} is far outside the range of the sample's "
        f"values, at {listing(map(figure, middle[far]), quote=False)}."
    )
    return [
        Finding(
            "extrapolation",
            seen,
            "The survey has no evidence for such an estimate.",
            "Look for a wrong covariate in the population, with sae.compare_covariates(data).",
        )
    ]
