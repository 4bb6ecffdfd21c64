"""Estimates that rest on values beyond anything in the sample."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import counted, figure, listing
from pymc_sae.constants.verdict import MOST_EXTRAPOLATED_SHARE, MOST_RANGES_OUTSIDE, RANGE_SLACK
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.diagnostics.verdict.case import Case
from pymc_sae.estimation.grouping import require_census
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.targets.measures import EXCESS, PER_EXPOSURE
from pymc_sae.estimation.targets.target import MEAN, Target
from pymc_sae.sampling.run import Run
from pymc_sae.structure.population import Population


def companions(predictor: Predictor, targets: list[Target]) -> list[Target]:
    """List what must be predicted beside these targets, to see how much lies beyond the sample."""
    data = predictor.run.data
    has_tail = any(target.has_tail for target in targets)
    if data.census is None or not predictor.run.family.has_errors or not has_tail:
        return []
    trusted = predictor.errors.trusted if predictor.errors else data
    return [MEAN, Target(EXCESS, EXCESS, float(trusted.observations.raw.max()))]


def _far_units(run: Run, raw: Floats) -> tuple[Ints, Floats]:
    """Find the census rows whose fitted values are far above the sample's largest response.

    Return their positions and those values, the largest first.
    """
    structure = run.structure
    mean = structure.main.mean
    threshold = raw.max() + np.ptp(raw)
    far_rows = []
    far_values = []
    first_row = 0
    for piece, _ in Population(run.data, structure.reshaping, structure.added).pieces():
        fitted = mean.evaluate(mean.design(piece), run.draws.mean_of, structure.main.clusters)[0]
        on_original_scale = np.minimum(run.data.response.inverse(fitted), structure.limits[1])
        far = np.flatnonzero(on_original_scale > threshold)
        far_rows.append(first_row + far)
        far_values.append(on_original_scale[far])
        first_row += len(on_original_scale)
    values = np.concatenate(far_values)
    order = np.argsort(-values, kind="stable")
    return np.concatenate(far_rows)[order], values[order]


def _census_row_names(run: Run, positions: Ints) -> pd.Index:
    census = require_census(run.data, "Naming its rows")
    first, *others = (frame.index for frame in census.frames(census.decoder.area.names))
    return first.append(others)[positions]


def _above_limit(values: Floats, limit: float) -> Ints:
    """Give the positions of the values that are above a limit, the largest first."""
    return np.argsort(-values)[: np.count_nonzero(values > limit)]


def _cause_and_advice(case: Case, raw: Floats) -> tuple[str, str]:
    """Name any census units whose covariates put them far above the sample, and say what to try."""
    run = case.run
    largest = raw.max()
    cause = f"The sample's largest value is {figure(largest)}."
    rows, values = _far_units(run, raw)
    if not len(rows):
        return cause, case.advice()
    times = f" ({values[0] / largest:,.0f} times as much)" if largest > 0 else ""
    cause += (
        f" Covariates put {counted(len(rows), 'census unit')} (row "
        f"{listing(_census_row_names(run, rows))}) far above it, at up to "
        f"{figure(values[0])}{times}."
    )
    advice = "Check the covariates of the census's most extreme units"
    if not run.spec.automatic:
        advice += ', or fit model="auto", which does not extrapolate'
    return cause, f"{advice}."


def _beyond_the_sample(case: Case) -> Finding:
    """Find means that come largely from predictions above the sample's largest value."""
    raw = case.trusted.observations.raw
    mean_draws, excess_draws = case.answers.companions
    mean = np.median(mean_draws, axis=0)
    excess = np.median(excess_draws, axis=0)
    shares = excess / np.maximum(np.abs(mean), robust_sd(raw) or 1)  # a mean may be near 0
    shares = np.nan_to_num(shares, nan=1.0)  # an infinite mean is all beyond
    measured = ("share of a mean from beyond the sample", shares.max(), MOST_EXTRAPOLATED_SHARE)
    failing = _above_limit(shares, MOST_EXTRAPOLATED_SHARE)
    if not failing.size:
        return Finding.passed("extrapolation", *measured)
    labels = case.answers.companion_groups.labels[failing]
    seen = (
        f"Predictions above the sample's largest value make up {min(shares.max(), 1):.0%} of the "
        f"mean in {listing(labels[:1])}"
    )
    if len(labels) > 1:
        seen += f", and over a quarter in {listing(labels[1:])}"
    cause, advice = _cause_and_advice(case, raw)
    effect = "The survey has no evidence for such values, so these estimates may be far too high."
    return Finding("extrapolation", f"{seen}.", effect, advice, cause).measured(*measured)


def _sampled_values(case: Case) -> Floats:
    """Give the sample's values that the target is an average of."""
    if case.target.kind == "theta":
        return case.run.samples[0].y
    units = case.trusted.observations
    if case.target.kind != PER_EXPOSURE:
        return units.raw
    assert units.exposure is not None
    is_exposed = units.exposure > 0
    return units.raw[is_exposed] / units.exposure[is_exposed]


def _outside_the_sample(case: Case) -> Finding:
    """Find averages that lie far outside the range of the sample's values."""
    medians = case.column("median")
    values = _sampled_values(case)
    distance = np.nan_to_num(np.maximum(medians - values.max(), values.min() - medians).clip(0))
    distance /= np.ptp(values) or 1  # as a share, since the range itself is microdata
    measured = ("distance beyond the sample, over its range", distance.max(), MOST_RANGES_OUTSIDE)
    far = _above_limit(distance, MOST_RANGES_OUTSIDE)
    if not far.size:
        return Finding.passed("extrapolation", *measured)
    return Finding(
        "extrapolation",
        f"The average in {listing(case.answers.groups.labels[far])} is far outside the range of "
        f"the sample's values, at {listing(map(figure, medians[far]), quote=False)}.",
        "The survey has no evidence for such an estimate.",
        "Look for a wrong covariate in the population, with sae.compare_covariates(data).",
    ).measured(*measured)


def _outside_the_range(case: Case) -> Finding:
    """Find estimates that a binary response or a percentage cannot have, or a share."""
    is_share = case.target.selection is not None
    least, most = (0.0, 1.0) if is_share else case.run.data.bounds
    estimates = case.column("estimate")
    slack = RANGE_SLACK * (most - least)
    is_outside = (estimates < least - slack) | (estimates > most + slack)
    measured = ("number of estimates outside the range", int(is_outside.sum()), 0)
    if not is_outside.any():
        return Finding.passed("range", *measured)
    subject = "A share lies" if is_share else "The responses lie"
    return Finding(
        "range",
        f"{subject} between {least:g} and {most:g}, but the estimate for "
        f"{listing(case.answers.groups.labels[is_outside])} does not.",
        "If that is the response's range, such an estimate is impossible.",
        'Fit model="auto" and estimate "mean", which stays within the range.',
    ).measured(*measured)


def _is_continuous_average(case: Case) -> bool:
    """Tell whether the target is an average of a continuous response or a count, on any scale."""
    if case.target.kind == "theta":  # only an identity link leaves it on the responses' scale
        return case.run.family.has_errors
    is_average = case.target.kind in ("geometric_mean", "mean", "total", PER_EXPOSURE)
    return is_average and not case.run.structure.is_binary


def _is_in_response_units(case: Case) -> bool:
    if case.target.kind == "theta":
        return case.run.family.has_errors and case.run.data.response.kind == "identity"
    return case.target.kind in ("geometric_mean", "mean", "total", "quantile")


def extrapolation_findings(case: Case) -> Iterator[Finding]:
    """Hold the estimates against the sample's values, and against the response's range."""
    has_failed = False
    if case.target.has_tail and case.answers.companions:
        beyond = _beyond_the_sample(case)
        has_failed = beyond.fails
        yield beyond
    # A far benchmark has a separate warning.
    if _is_continuous_average(case) and not has_failed and not case.is_benchmarked:
        yield _outside_the_sample(case)
    is_bounded = _is_in_response_units(case) and np.isfinite(case.run.data.bounds[1])
    if is_bounded or case.target.selection is not None:
        yield _outside_the_range(case)
