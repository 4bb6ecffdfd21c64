"""The findings on a table of estimates from an area-level model."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_sae._runtime.present.text import counted, figure, listing, quoted
from pymc_sae.constants.verdict import (
    CHECK_LEVEL,
    FEWEST_AREAS_FOR_A_RANGE,
    MATERIAL_LOG_WIDTH,
    MATERIAL_SHIFT,
    MOST_COVARIATE_RANGES_OUTSIDE,
    MOST_RANGES_OUTSIDE,
    OVERALL_TEST_COVERAGE,
    RANGE_SLACK,
)
from pymc_sae.diagnostics.checks.area_checks import average_gap, level_advice
from pymc_sae.diagnostics.checks.area_residuals import area_residuals
from pymc_sae.diagnostics.checks.check import Check
from pymc_sae.diagnostics.checks.model_checks import every_check
from pymc_sae.diagnostics.verdict.case import Case, weighed
from pymc_sae.diagnostics.verdict.model_fit import LOG_WIDTH, SHIFT, passed_or_not_run
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.sampling.run import Run

_Z_LIMIT = float(special.ndtri(0.5 + OVERALL_TEST_COVERAGE / 2))


def _test_finding(name: str, check: Check) -> Finding:
    """Weigh a significant test by what its fault does to the estimates."""
    if not check.p_value < CHECK_LEVEL:
        return passed_or_not_run(name, check)
    finding = Finding(name, check.seen, check.effect, check.advice)
    if name == "dispersion":
        return weighed(finding, LOG_WIDTH, check.log_width_error, MATERIAL_LOG_WIDTH)
    return weighed(finding, SHIFT, check.shift, MATERIAL_SHIFT)


def _overall_finding(run: Run) -> Finding:
    """Hold the model against the direct estimates, with the areas weighted by their sizes."""
    gap = average_gap(run, run.data.areas.size)
    if abs(gap.z) <= _Z_LIMIT:
        measure = "gap from the survey, in standard errors"
        return Finding.passed("overall", measure, abs(gap.z), _Z_LIMIT)
    finding = Finding(
        "overall",
        f"The model and the survey disagree overall. For the sampled areas together the model "
        f"gives {figure(gap.model, gap.sd)}, and the survey {figure(gap.direct, gap.sd)}. The "
        f"gap's standard error is about {figure(gap.sd)}.",
        "Groups of areas will not agree with the survey's own figures.",
        level_advice(run),
    )
    shift = abs(gap.model - gap.direct) / max(gap.typical_sd, gap.sd)
    return weighed(finding, SHIFT, shift, MATERIAL_SHIFT)


def _remarks(run: Run) -> Iterator[Finding]:
    """Name the areas that the model treats apart."""
    data = run.data
    left_out = data.areas.labels[data.published.has_estimate & (data.areas.n == 0)]
    if len(left_out):
        yield Finding(
            "unused_estimates",
            f"The model could not use the direct estimate for {counted(len(left_out), 'area')} "
            f"({listing(left_out)}), whose standard error is 0 or blank.",
            "Those are estimated from their covariates alone.",
            fails=False,
        )
    outlying = data.observations.index[area_residuals(run).added_variance > 0]
    if len(outlying):
        yield Finding(
            "outlying_areas",
            f"The direct estimate for {listing(outlying)} is far from what the others predict.",
            "The model takes it to be real, so a mistake in it would be published.",
            fails=False,
        )


def _covariates_finding(run: Run) -> Iterator[Finding]:
    """Find unsampled areas with a covariate far beyond those of the sampled ones."""
    areas = run.data.areas
    sampled = areas.means[areas.n > 0]
    if areas.n.all() or len(sampled) < FEWEST_AREAS_FOR_A_RANGE:
        return
    beyond = np.maximum(areas.means - sampled.max(axis=0), sampled.min(axis=0) - areas.means)
    ranges = np.ptp(sampled, axis=0)
    distance = beyond.clip(0) / np.where(ranges > 0, ranges, np.inf)
    measure = "covariate's distance beyond the sampled areas, over their range"
    measured = (measure, distance.max(), MOST_COVARIATE_RANGES_OUTSIDE)
    is_far = distance.max(axis=1) > MOST_COVARIATE_RANGES_OUTSIDE
    if not is_far.any():
        yield Finding.passed("extrapolation", *measured)
        return
    covariate = run.data.coefs[int(distance.max(axis=0).argmax())]
    yield Finding(
        "extrapolation",
        f"The unsampled area {listing(areas.labels[is_far])} has a covariate, such as "
        f"{quoted(covariate)}, that is far beyond those of every sampled area.",
        "The survey has no evidence for such an area, so its estimate may be far off.",
        "Check that the value is no code for a missing one. If it is right, take its log.",
    ).measured(*measured)


def _values_finding(case: Case) -> Finding:
    """Find estimates that are impossible, or far outside the range of the direct ones."""
    labels = case.answers.groups.labels
    estimates = case.column("estimate")
    direct = case.run.data.published.estimate
    least_direct, most_direct = np.nanmin(direct), np.nanmax(direct)
    spread = max(most_direct - least_direct, case.sd)
    least, most = case.run.data.bounds
    slack = RANGE_SLACK * spread
    is_impossible = (estimates < least - slack) | (estimates > most + slack)
    if is_impossible.any():
        allowed = f"lie between {least:g} and {most:g}" if np.isfinite(most) else "are not negative"
        return Finding(
            "range",
            f"The direct estimates {allowed}, but the model's for {listing(labels[is_impossible])} "
            "is outside that range.",
            "If the values can be no others, such an estimate is impossible.",
            'Fit model="auto", which stays within the range, or give kind="any".',
        ).measured("number of estimates outside the range", int(is_impossible.sum()), 0)
    distance = np.maximum(estimates - most_direct, least_direct - estimates).clip(0) / (spread or 1)
    measure = "distance beyond the direct estimates, over their range"
    measured = (measure, distance.max(), MOST_RANGES_OUTSIDE)
    is_far = distance > MOST_RANGES_OUTSIDE
    if not is_far.any():
        return Finding.passed("range", *measured)
    return Finding(
        "range",
        f"The estimate for {listing(labels[is_far])} is far outside the range of the direct "
        f"estimates, at {listing(map(figure, estimates[is_far]), quote=False)}.",
        "The survey has no evidence for such an estimate.",
        "Look for a wrong covariate there.",
    ).measured(*measured)


def area_level_findings(case: Case) -> Iterator[Finding]:
    """Give every finding on one target. A benchmark has set the level, which is then not tested."""
    run = case.run
    is_benchmarked = case.is_benchmarked
    if not is_benchmarked and not np.isnan(run.data.areas.size).any():
        yield _overall_finding(run)
    for name, check in every_check(run).items():
        if name != "bias" or not is_benchmarked:
            yield _test_finding(name, check)
    yield from _covariates_finding(run)
    theta_is_the_value = run.family.has_errors and run.data.response.kind == "identity"
    if not is_benchmarked and (case.target.predicts_units or theta_is_the_value):
        yield _values_finding(case)
    yield from _remarks(run)
