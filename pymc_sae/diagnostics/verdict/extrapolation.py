"""Estimates that rest on values beyond anything in the sample."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import counted, figure, listing
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.diagnostics.verdict.case import Case
from pymc_sae.estimation.grouping import require_census
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.targets.measures import EXCESS
from pymc_sae.estimation.targets.target import MEAN, Target
from pymc_sae.sampling.run import Run
from pymc_sae.structure.population import Population

_LARGE_SHARE = 0.25


def companions(predictor: Predictor, targets: list[Target]) -> list[Target]:
    """List what must be predicted beside these targets, to see how much lies beyond the sample."""
    run, data = predictor.run, predictor.run.data
    if data.census is None or run.structure.amount is None or not any(t.has_tail for t in targets):
        return []
    trusted = predictor.errors.trusted if predictor.errors else data
    return [MEAN, Target(EXCESS, EXCESS, float(trusted.units.raw.max()))]


def _far_units(run: Run, raw: Floats) -> tuple[Ints, Floats]:
    """Find the census rows whose fitted values are far above the sample's largest response."""
    data, structure = run.data, run.structure
    mean, top, first, rows, values = structure.main.mean, raw.max(), 0, [], []
    for piece, _ in Population(data, structure.reshaping, structure.added).pieces():
        fitted = mean.evaluate(mean.design(piece), run.draws.mean_of, structure.main.clusters)[0]
        own = np.minimum(data.response.inverse(fitted), structure.limits[1])
        far = np.flatnonzero(own > top + np.ptp(raw))
        rows.append(first + far)
        values.append(own[far])
        first += len(own)
    order = np.argsort(-np.concatenate(values), kind="stable")
    return np.concatenate(rows)[order], np.concatenate(values)[order]


def _census_row_names(run: Run, positions: Ints) -> pd.Index:
    census = require_census(run.data, "Naming its rows")
    first, *others = (frame.index for frame in census.source.frames(census.decoder.area.names))
    return first.append(others)[positions]


def _beyond_the_sample(case: Case) -> Finding:
    """Judge the draws of `companions`."""
    run, groups, raw = case.run, case.answers.companion_groups, case.trusted.units.raw
    mean, excess = (np.median(draws, axis=0) for draws in case.answers.companions)
    advice = case.advice()  # unless covariates are to blame
    shares = excess / np.maximum(np.abs(mean), robust_sd(raw) or 1)
    shares = np.nan_to_num(shares, nan=1.0)  # an infinite mean is all beyond
    measured = "share of a mean from beyond the sample", shares.max(), _LARGE_SHARE
    if not (shares > _LARGE_SHARE).any():
        return Finding.passed("extrapolation", *measured)
    order = np.argsort(-shares)[: int((shares > _LARGE_SHARE).sum())]
    seen = (
        f"Predictions above the sample's largest value make up {min(shares.max(), 1):.0%} of the "
        f"mean in {listing(groups.labels[order[:1]])}"
        + f", and over a quarter in {listing(groups.labels[order[1:]])}" * (len(order) > 1)
        + "."
    )
    rows, values = _far_units(run, raw)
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
    return Finding("extrapolation", seen, effect, advice, units).measured(*measured)


def _outside_the_sample(case: Case) -> Finding:
    """Find averages that lie further outside the sample's values than those reach."""
    run, middle = case.run, case.column("median")
    values = run.samples[0].y if case.target.kind == "theta" else case.trusted.units.raw
    distance = np.nan_to_num(np.maximum(middle - values.max(), values.min() - middle).clip(0))
    distance /= np.ptp(values) or 1  # as a share, since the range itself is microdata
    measured = "distance beyond the sample, over its range", distance.max(), 1
    far = np.argsort(-distance)[: int((distance > 1).sum())]
    if not far.size:
        return Finding.passed("extrapolation", *measured)
    return Finding(
        "extrapolation",
        f"The average in {listing(case.answers.groups.labels[far])} is far outside the range of "
        f"the sample's values, at {listing(map(figure, middle[far]), quote=False)}.",
        "The survey has no evidence for such an estimate.",
        "Look for a wrong covariate in the population, with sae.compare_covariates(data).",
    ).measured(*measured)


def _outside_the_range(case: Case) -> Finding:
    """Find estimates that a binary response or a percentage cannot have."""
    (least, most), estimates = case.run.data.bounds, case.column("estimate")
    slack = 1e-9 * (most - least)
    is_outside = (estimates < least - slack) | (estimates > most + slack)
    measured = "number of estimates outside the range", int(is_outside.sum()), 0
    if not is_outside.any():
        return Finding.passed("range", *measured)
    return Finding(
        "range",
        f"The responses lie between {least:g} and {most:g}, but the estimate for "
        f"{listing(case.answers.groups.labels[is_outside])} does not.",
        "If that is the response's range, such an estimate is impossible.",
        'Fit model="auto" and estimate "mean", which stays within the range.',
    ).measured(*measured)


def extrapolation_findings(case: Case) -> Iterator[Finding]:
    """Hold the estimates against the sample's values, and against the response's range."""
    run, answers, kind = case.run, case.answers, case.target.kind
    has_failed = False
    if case.target.has_tail and answers.companions:
        beyond = _beyond_the_sample(case)
        has_failed = beyond.fails
        yield beyond
    is_average = kind in ("theta", "geometric_mean", "mean", "total") and run.structure.amount
    if is_average and not (has_failed or answers.benchmarked):  # a far benchmark has its warning
        yield _outside_the_sample(case)
    in_own_units = kind in ("geometric_mean", "mean", "total", "quantile") or (
        is_average and run.data.response.kind == "identity"
    )
    if in_own_units and np.isfinite(run.data.bounds[1]):
        yield _outside_the_range(case)
