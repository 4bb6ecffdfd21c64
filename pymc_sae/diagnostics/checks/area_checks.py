"""The tests of an area-level model. Each also measures what its fault does to the estimates."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import figure, listing
from pymc_sae.constants.verdict import EFFECT_SIZE_DRAWS
from pymc_sae.diagnostics.checks.area_residuals import area_residuals, sampling_residuals
from pymc_sae.diagnostics.checks.check import Check, extremes, two_sided_p
from pymc_sae.diagnostics.checks.curves import unfitted_curves
from pymc_sae.estimation.direct.from_areas import sampling_variances
from pymc_sae.estimation.prediction.area_values import area_values
from pymc_sae.estimation.results.summaries import summarise
from pymc_sae.estimation.targets.moments import areas_lacking_moments
from pymc_sae.sampling.run import Run

_ANY_CI_PROB = 0.9
_TRY_AUTO = 'Fit model="auto".'


class AverageGap(NamedTuple):
    """The model's values beside the direct estimates, averaged over the areas that have one."""

    model: float
    direct: float
    sd: float  # of the direct average. The gap's own is smaller, so a test is conservative
    typical_sd: float  # of one area's value

    @property
    def z(self) -> float:
        """The gap in standard errors."""
        return (self.model - self.direct) / self.sd if self.sd else 0.0


def average_gap(run: Run, weights: Floats) -> AverageGap:
    """Compare two weighted averages. They include any estimates that the model left out."""
    if "area summary" not in run.memo:
        heavy = areas_lacking_moments(run, original_scale=True)
        values = area_values(run.thinned(EFFECT_SIZE_DRAWS))
        run.memo["area summary"] = summarise(values, heavy, _ANY_CI_PROB)
    summary = run.memo["area summary"]
    published = run.data.published
    has_estimate = published.has_estimate
    shares = weights[has_estimate] / weights[has_estimate].sum()
    # Where the reported error is 0 by chance, the estimate is no surer than the model.
    variances = np.fmax(sampling_variances(run.data), summary["sd"] ** 2 * ~published.has_usable_se)
    return AverageGap(
        model=float(shares @ summary["estimate"][has_estimate]),
        direct=float(shares @ published.estimate[has_estimate]),
        sd=float(np.sqrt(shares**2 @ variances[has_estimate])),
        typical_sd=float(np.median(summary["sd"])),
    )


def level_advice(run: Run) -> str:
    """Say what to try when the estimates' level is not that of the direct ones."""
    if run.spec.automatic:
        return 'Check the largest estimates in fit.outliers(), or pass benchmark="direct".'
    return (
        "Reported variances that rise and fall with their estimates do this, and so does leaving "
        f"out zeros. {_TRY_AUTO}"
    )


def _bias_check(run: Run) -> Check:
    gap = average_gap(run, np.ones(len(run.data.areas.n)))
    side = "high" if gap.z > 0 else "low"
    bias = abs(gap.model - gap.direct)
    return Check(
        gap.z,
        two_sided_p(gap.z),
        f"The estimates average {figure(gap.model, gap.sd)} in the sampled areas, and the direct "
        f"ones {figure(gap.direct, gap.sd)}, with a standard error of {figure(gap.sd)}.",
        f"They are too {side} by about {figure(bias)}, where a typical standard error is "
        f"{figure(gap.typical_sd)}.",
        level_advice(run),
        shift=bias / gap.typical_sd if gap.typical_sd else 0.0,
    )


def _dispersion_check(run: Run) -> Check:
    """Test whether the estimates scatter less than their sampling errors alone would make them."""
    residuals, excess_kurtosis = sampling_residuals(run)
    # A square has a variance of 2 if its error is normal, and far more if a zero is usual.
    weights = 2 / (2 + excess_kurtosis)
    ratio = float(np.average(residuals**2, weights=weights))
    # The other periods' estimates can predict this much of a correlated error away, and no more.
    ratio *= (1 + run.data.error_correlation) / (1 - run.data.error_correlation)
    df = float(weights.sum())
    p_value = float(special.chdtr(df, df * ratio))
    return Check(
        min(float(special.ndtri(p_value)), 0.0),
        p_value,
        f"The direct estimates scatter only {np.sqrt(ratio):.0%} as much as their standard errors "
        "say that they must.",
        "If those are too large, the areas are shrunk too far, and their intervals are wrong.",
        "Check that they are not margins of error or variances, and that the estimates have not "
        "been smoothed already.",
        log_width_error=-0.5 * float(np.log(max(ratio, np.finfo(float).tiny))),
    )


def _trend_check(run: Run) -> dict[str, Check]:
    """Test the scores against each curve that the design cannot follow, if it leaves any."""
    covariates, curves = unfitted_curves(run)
    if not covariates:
        return {}
    residuals = area_residuals(run)
    scores = np.where(residuals.added_variance > 0, 0, residuals.score)
    sums = scores @ curves
    sums_of_squares = (curves**2).sum(axis=0)
    z = sums / np.sqrt(np.maximum(sums_of_squares, scores**2 @ curves**2))
    worst = int(np.argmax(np.abs(z)))
    missed = sums[worst] / sums_of_squares[worst] * curves[:, worst]
    shift = float(np.median(np.abs(missed) * residuals.error_ratio))
    advice = "Add its square or log to the formula, or terms.Smooth of it."
    check = Check(
        float(z[worst]),
        two_sided_p(z[worst], len(z)),
        f"The residuals have a trend: they curve against {covariates[worst].name}.",
        f"That moves a typical area by about {shift:.1f} of its standard errors.",
        advice if run.spec.automatic else f'{advice} Or fit model="auto".',
        shift=shift,
    )
    return {"trend": check}


def _outlying_area_check(run: Run) -> Check:
    """Test each area that is shrunk like the others."""
    residuals = area_residuals(run)
    scores = np.where(residuals.added_variance > 0, 0, residuals.cautious_score)
    worst, p_value, outlying = extremes(scores, run.data.observations.index)
    shift = float(abs(scores[worst]) * residuals.error_ratio[worst])
    advice = "Check its figures, or add a covariate that explains it."
    return Check(
        float(scores[worst]),
        p_value,
        f"The estimate is outlying in {listing(outlying)}.",
        f"Normal area effects pull it toward the rest by about {shift:.1f} of its standard errors, "
        "and it widens every other interval.",
        advice if run.spec.automatic else f'{advice} Or fit model="auto".',
        shift=shift,
    )


def area_level_checks(run: Run) -> dict[str, Check]:
    """Run every test."""
    return {
        "bias": _bias_check(run),
        "dispersion": _dispersion_check(run),
        **_trend_check(run),
        "area_effects": _outlying_area_check(run),
    }
