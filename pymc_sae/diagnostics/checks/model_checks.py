"""`check_model`: what the data contradict, and what to try.

Each statistic is standard normal at the true parameters if the model holds. It is averaged over
posterior draws of the errors, which can only narrow its distribution, so the tests are
conservative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.text import listing
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.constants.verdict import CHECK_LEVEL
from pymc_sae.diagnostics.checks.area_checks import area_level_checks
from pymc_sae.diagnostics.checks.check import Check, extremes, two_sided_p
from pymc_sae.diagnostics.checks.curves import Covariate, unfitted_curves
from pymc_sae.diagnostics.checks.discrete_checks import calibration_check, count_checks
from pymc_sae.diagnostics.checks.outliers import check_draw_count, error_draws
from pymc_sae.diagnostics.checks.part_runs import part_runs
from pymc_sae.diagnostics.checks.weights import weights_score
from pymc_sae.sampling.run import Run, require_fit
from pymc_sae.structure.families.base import FittedRows, Values

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit


# What each test looks for, as the summary of a pass names it.
_FAULTS = {
    "bias": "a bias",
    "skewness": "skewed errors",
    "spread": "a changing spread",
    "trend": "a trend",
    "calibration": "miscalibrated chances",
    "dispersion": "a wrong dispersion",
    "zeros": "too many or too few zeros",
    "area_effects": "outlying areas",
}


@dataclass(frozen=True, eq=False, repr=False)
class ModelCheck(Worded):
    """What the data contradict in a fitted model. Made by `check_model`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row a check (``skewness``, ``spread``, ``trend``, ``area_effects``, for DG
        ``outliers``, and for unequal weights ``weights``), with its ``z``, ``p_value`` and ``ok``.
        In place of the first two, a yes or no and categories have ``calibration``, and a count has
        ``dispersion``, ``zeros`` and ``outliers``. An area-level model has ``bias``,
        ``dispersion``, ``trend`` and ``area_effects``.
    findings : tuple of str
        Each failed check, with what to try.
    """

    table: pd.DataFrame
    findings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.findings

    def _words(self) -> tuple[str, list[str]]:
        if self.findings:
            return "The data contradict the model.", list(self.findings)
        faults = [_FAULTS[name] for name in self.table.index if name in _FAULTS]
        listed = " or ".join(filter(None, [", ".join(faults[:-1]), faults[-1]]))
        return "The data do not contradict the model.", [
            f"No sign of {listed}. A small sample can hide any of them."
        ]


def _error_draws(run: Run) -> Iterator[tuple[Floats, Floats, Values]]:
    return error_draws(run, check_draw_count(len(run.data.observations.y)))


def _ranks(values: Floats) -> Floats:
    """Give mid-ranks on (0, 1)."""
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    mid_ranks = np.cumsum(counts) - (counts - 1) / 2
    return mid_ranks[codes] / (len(values) + 1)


def _standardised_sum(terms: Floats) -> Floats:
    """Standardise sums of terms that are symmetric about 0, whatever their variances."""
    return terms.sum(axis=0) / np.sqrt((terms**2).sum(axis=0) + 1e-300)


def _spread_score(size_ranks: Floats, fitted: Floats) -> float:
    """Give the normal score of the rank correlation of the errors' sizes with the fitted values."""
    centred = _ranks(fitted) - 0.5
    variance = size_ranks.var() * (centred @ centred)
    return float((size_ranks - 0.5) @ centred / np.sqrt(variance + 1e-300))


def spread_grows(run: Run) -> bool:
    """Tell whether larger fitted values have wider errors."""
    scores = [
        _spread_score(_ranks(np.abs(errors)), fitted) for errors, fitted, _ in _error_draws(run)
    ]
    return bool(np.mean(scores) > -special.ndtri(CHECK_LEVEL / 2))


def _scale_advice(run: Run) -> str:
    if run.data.response.kind == "identity":
        return (
            f"Try logs: log({run.data.response.as_written}) on the left, and logs of any "
            "covariates that measure size."
        )
    return "Try a stronger or weaker transform, or write boxcox(y) to have one chosen."


def _shape_advice(run: Run, for_named_model: str) -> str:
    """Give the advice for a named model, unless the automatic model has tried such things."""
    if run.spec.automatic:
        return "Look for a covariate that is missing from the formula."
    return f'{for_named_model} Or fit model="auto".' if run.data.has_census else for_named_model


def _skewness_check(run: Run, z: float) -> Check:
    side = "right" if z > 0 else "left"
    bias = "downward" if z > 0 else "upward"
    return Check(
        z,
        two_sided_p(z),
        f"The unit errors are skewed to the {side}.",
        f"A symmetric law discounts the long tail, which biases means and totals {bias}.",
        f'{_scale_advice(run)} If the skew remains, pass errors="sample" to estimates.',
    )


def _spread_check(run: Run, z: float) -> Check:
    advice = "Add terms.Spread() to the model."
    if z > 0 and run.data.response.kind == "identity":
        advice = _scale_advice(run)
    return Check(
        z,
        two_sided_p(z),
        f"The errors' spread {'grows with' if z > 0 else 'shrinks with'} the fitted value.",
        f"Intervals are too short where values are {'large' if z > 0 else 'small'}.",
        _shape_advice(run, advice),
    )


def _trend_check(run: Run, covariates: list[Covariate], scores: list[float]) -> Check:
    """Test the curve whose score is largest. With no curves to test, the check passes."""
    z = 0.0
    name = ""
    along = None
    if scores:
        worst = max(range(len(scores)), key=lambda curve: abs(scores[curve]))
        z = scores[worst]
        name, along = covariates[worst]
    advice = (
        "Add terms.Smooth of the covariates." if run.data.has_census else "Add its square or log."
    )
    return Check(
        z,
        two_sided_p(z, max(len(scores), 1)),
        f"The residuals have a trend: they curve against {name}.",
        "Areas whose covariates are unusual get biased estimates.",
        _shape_advice(run, advice),
        along=along,
    )


def _unit_checks(run: Run) -> dict[str, Check]:
    """Test the errors' signed ranks for skewness, a changing spread and a trend."""
    covariates, curves = unfitted_curves(run)
    scores_by_draw: list[list[Any]] = []
    for errors, fitted, _ in _error_draws(run):
        size_ranks = _ranks(np.abs(errors))
        # These are standard normal for any symmetric errors.
        z = np.sign(errors) * special.ndtri(0.5 + size_ranks / 2)
        skewness = _standardised_sum(z**3 - 3 * z)  # the third Hermite polynomial
        spread = _spread_score(size_ranks, fitted)
        trends = _standardised_sum(z[:, None] * curves)
        scores_by_draw.append([skewness, spread, *trends])
    mean_skewness, mean_spread, *mean_trends = np.mean(scores_by_draw, axis=0).tolist()
    return {
        "skewness": _skewness_check(run, mean_skewness),
        "spread": _spread_check(run, mean_spread),
        "trend": _trend_check(run, covariates, mean_trends),
    }


def _trend_without_errors(run: Run) -> dict[str, Check]:
    """Test the scores for a trend, where the family has no symmetric errors to rank."""
    covariates, curves = unfitted_curves(run)
    sample = run.samples[0]
    scores = []
    for draw in run.draws.take(run.draws.spaced(check_draw_count(len(sample.y)))).each():
        by_unit = run.family.scores(sample.fitted_rows(draw), run.family.values(draw))
        # The family gives the variance. Rare events would show too little of it themselves.
        variances = by_unit.information[0] @ curves**2
        observed_variances = by_unit.of_mean[0] ** 2 @ curves**2
        sums = by_unit.of_mean[0] @ curves
        scores.append(sums / np.sqrt(np.maximum(variances, observed_variances) + 1e-300))
    return {"trend": _trend_check(run, covariates, np.mean(scores, axis=0).tolist())}


def _weights_check(run: Run) -> dict[str, Check]:
    score = weights_score(run)
    if score is None:
        return {}
    side = "larger" if score > 0 else "smaller"
    bias = "low" if score > 0 else "high"
    check = Check(
        score,
        two_sided_p(score),
        f"The survey weights matter: given the covariates, units with larger weights have {side} "
        "responses.",
        f"Estimates that ignore the weights make the population's values too {bias}.",
        'Pass errors="sample" to estimates, or weighted=True to fit.',
    )
    return {"weights": check}


def _area_check(run: Run) -> dict[str, Check]:
    """Test each sampled area's posterior mean of its effect over the effects' SD."""
    areas = run.data.areas
    draws = run.draws
    sampled = np.flatnonzero(areas.n > 0)
    sum_over_draws = draws.flat("sigma2_v") ** -0.5 @ draws.flat("v")
    scores = sum_over_draws[sampled] / np.prod(draws.shape)
    worst, p_value, outlying = extremes(scores, areas.labels[sampled])
    check = Check(
        float(scores[worst]),
        p_value,
        f"The area effect is outlying in {listing(outlying)}.",
        "These models resist outlying units, but pull an outlying area too far toward the rest.",
        "Check its data, or add a covariate that explains it.",
        subject=int(sampled[worst]),
    )
    return {"area_effects": check}


def _outlier_check(run: Run) -> dict[str, Check]:
    """Test each unit's posterior mean of its error over the errors' SD."""
    sample = run.samples[0]
    sum_over_draws = np.zeros(len(sample.y))
    n_draws = 0
    zero = np.zeros(1)
    for errors, _, values in _error_draws(run):
        unscaled = FittedRows(errors, fitted=zero, log_sd=zero, rounding_variance=zero)
        sum_over_draws += errors / run.family.ordinary_sd(unscaled, values)
        n_draws += 1
    scores = sum_over_draws / n_draws
    worst, p_value, outlying = extremes(scores, run.data.observations.row_names[sample.rows])
    units = f"The value in row {listing(outlying)} stands out."
    if len(outlying) > 1:
        units = f"The values in rows {listing(outlying)} stand out, and the first does so most."
    check = Check(
        float(scores[worst]),
        p_value,
        "A unit's error is too large for a normal law.",
        "DG lets such a unit drag its area and widen every interval.",
        'Check the value, and try model="gdm".',
        units=units,
        subject=worst,
    )
    return {"outliers": check}


def _has_errors(run: Run) -> bool:
    return run.family.has_errors


def _has_no_errors(run: Run) -> bool:
    return not run.family.has_errors


def _is_binary(run: Run) -> bool:
    return run.family.is_binary


def _is_count(run: Run) -> bool:
    return run.family.is_count


def _has_independent_areas(run: Run) -> bool:
    return run.structure.main.mean.indexed[0].prior.is_independent


def _is_moved_by_outliers(run: Run) -> bool:
    return run.family.has_errors and not run.family.resists_outliers


def _has_survey_weights(run: Run) -> bool:
    return run.data.has_units and run.data.units.weight is not None


# When each test applies, and the test. It returns its checks by name.
_TESTS = (
    (_has_errors, _unit_checks),
    (_has_no_errors, _trend_without_errors),
    (_is_binary, calibration_check),
    (_is_count, count_checks),
    (_has_independent_areas, _area_check),
    (_is_moved_by_outliers, _outlier_check),
    (_has_survey_weights, _weights_check),
)


def _checks_of_part(run: Run) -> dict[str, Check]:
    if run.data.is_area_level:
        return area_level_checks(run)
    checks: dict[str, Check] = {}
    for applies, test in _TESTS:
        if applies(run):
            checks |= test(run)
    return checks


def _worst_of_parts(run: Run) -> dict[str, Check]:
    """Give each test's worst result in any of a model's regressions, allowing for their number."""
    by_name: dict[str, list[Check]] = {}
    for number, (subject, part_run) in enumerate(part_runs(run)):
        for name, check in _checks_of_part(part_run).items():
            if subject:
                seen = f"For {subject}, {check.seen[0].lower()}{check.seen[1:]}"
                check = check._replace(seen=seen, part=number)
            by_name.setdefault(name, []).append(check)

    checks = {}
    for name, results in by_name.items():
        worst = results[np.argmin([check.p_value for check in results])]  # or any that is NaN
        checks[name] = worst._replace(p_value=float(np.minimum(len(results) * worst.p_value, 1)))
    return checks


def every_check(run: Run) -> dict[str, Check]:
    """Run the tests that apply to the model, once."""
    if "checks" not in run.memo:
        with single_threaded_blas:
            run.memo["checks"] = _worst_of_parts(run)
    return dict(run.memo["checks"])


def failed_checks(run: Run) -> dict[str, Check]:
    """Give the checks that are significant, whether or not they matter."""
    return {name: check for name, check in every_check(run).items() if check.p_value < CHECK_LEVEL}


def _allowed_faults(run: Run) -> set[str]:
    """Name the tests whose faults the model's usual estimates allow for."""
    if run.family.is_discrete and run.usual_errors == "sample":
        return {"weights"}
    if run.structure.local_errors:
        return {"weights", "skewness", "spread", "outliers"}
    if run.structure.weighted:
        return {"weights"}
    return set()


def _check_text(check: Check) -> str:
    return " ".join(filter(None, [check.seen, check.units, check.effect, check.advice]))


def check_model(fit: "Fit") -> ModelCheck:
    """Test a fit for skewed errors, a changing spread, a trend and outlying areas.

    A DG fit is tested for outlying units too, and a survey whose weights vary within areas for
    whether they matter, given the covariates. The chances of a yes or no and of categories are
    tested for calibration, and a count for its dispersion, its zeros and its largest values. An
    area-level model is tested for a bias, and for standard errors that are too large. Each
    check fails at a p-value under 0.01.

    Parameters
    ----------
    fit : Fit
        From `fit`.

    Returns
    -------
    ModelCheck
        It prints what the data contradict and what to try.
    """
    run = require_fit(fit)
    checks = every_check(run)
    allowed = _allowed_faults(run)
    failed = {name: check for name, check in failed_checks(run).items() if name not in allowed}
    table = pd.DataFrame(
        [(check.z, check.p_value, name not in failed) for name, check in checks.items()],
        pd.Index(checks, name="check"),
        ["z", "p_value", "ok"],
    )
    return ModelCheck(table, tuple(_check_text(check) for check in failed.values()))
