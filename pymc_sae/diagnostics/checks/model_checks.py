"""`check_model`: what the data contradict, and what to try.

Each statistic is standard normal at the true parameters if the model holds. It is averaged over
posterior draws of the errors, which can only narrow that law, so the tests are conservative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.regression.basis import centring
from pymc_sae.diagnostics.checks.outliers import error_draws
from pymc_sae.diagnostics.checks.weights import weights_score
from pymc_sae.sampling.run import Run, require_fit

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit

LEVEL = 0.01
_DRAWS, _FEWEST_DRAWS, _VALUES = 100, 4, 200_000  # a large sample's draws hardly differ


@dataclass(frozen=True, eq=False, repr=False)
class ModelCheck(Worded):
    """What the data contradict in a fitted model. Made by `check_model`.

    Attributes
    ----------
    table : pandas.DataFrame
        One row a check (``skewness``, ``spread``, ``trend``, ``area_effects``, for DG
        ``outliers``, and for unequal weights ``weights``), with its ``z``, ``p_value`` and ``ok``.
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
        return "The data do not contradict the model.", [
            "No sign of skewed errors, a changing spread, a trend or outlying areas. A small "
            "sample can hide any of them."
        ]


class Check(NamedTuple):
    """One test, and what to say if it fails."""

    z: float
    p_value: float
    seen: str
    effect: str
    advice: str
    units: str = ""  # what it says of single units
    subject: int = 0  # the area or unit that is worst
    along: Any = None  # the values that the residuals curve against


def _error_draws(run: Run) -> Iterator[tuple[Floats, Floats, Floats]]:
    return error_draws(run, int(np.clip(_VALUES // len(run.data.units.y), _FEWEST_DRAWS, _DRAWS)))


def _ranks(values: Floats) -> Floats:
    """Give mid-ranks on (0, 1)."""
    _, value, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[value] / (len(values) + 1)


def _score(terms: Floats) -> Floats:
    """Standardise sums of terms that are symmetric about 0, whatever their variances."""
    return terms.sum(axis=0) / np.sqrt((terms**2).sum(axis=0) + 1e-300)


def _spread_score(sizes: Floats, fitted: Floats) -> float:
    centred = _ranks(fitted) - 0.5
    return float((sizes - 0.5) @ centred / np.sqrt(sizes.var() * (centred @ centred) + 1e-300))


def spread_grows(run: Run) -> bool:
    """Tell whether larger fitted values have wider errors."""
    scores = [
        _spread_score(_ranks(np.abs(errors)), fitted) for errors, fitted, _ in _error_draws(run)
    ]
    return bool(np.mean(scores) > -special.ndtri(LEVEL / 2))


def _curves(run: Run) -> tuple[list[tuple[str, Floats]], Floats]:
    """List bends that the design cannot follow: squares and cubes, less their linear part."""
    x = run.data.units.x[run.samples[0].rows]
    basis = linalg.orth(centring(x)[0]) * np.sqrt(len(x))
    axes = {quoted(name): column for name, column in zip(run.data.coefs, x.T, strict=True)}
    if len(axes) > 2:
        axes["the fitted value"] = x @ run.draws.flat("beta").mean(axis=0)
    names, curves = [], []
    for name, column in axes.items():
        if len(np.unique(column)) > 2:
            standard = (column - column.mean()) / column.std()
            for power in (2, 3):
                bend = standard**power
                bend = bend - basis @ (basis.T @ bend) / len(bend)
                if bend.std() > 1e-6:
                    names.append((name, column))
                    curves.append(bend)
    return names, np.array(curves).reshape(len(names), len(x)).T


def _two_sided(z: float, tests: int = 1) -> float:
    return min(2 * tests * float(special.ndtr(-abs(z))), 1.0)


def _scale_advice(run: Run) -> str:
    if run.data.response.kind == "identity":
        return (
            f"Try logs: log({run.data.response.as_written}) on the left, and logs of any "
            "covariates that measure size."
        )
    return "Try a stronger or weaker transform, or write boxcox(y) to have one chosen."


def _shape_advice(run: Run, named: str) -> str:
    if run.spec.automatic:
        return "Look for a covariate that is missing from the formula."
    return f'{named} Or fit model="auto".' if run.data.has_census else named


def _skewness_check(run: Run, z: float) -> Check:
    side, bias = ("right", "downward") if z > 0 else ("left", "upward")
    return Check(
        z,
        _two_sided(z),
        f"The unit errors are skewed to the {side}.",
        f"A symmetric law discounts the long tail, which biases means and totals {bias}.",
        f'{_scale_advice(run)} If the skew remains, pass errors="sample" to estimates.',
    )


def _spread_check(run: Run, z: float) -> Check:
    named = "Add terms.Spread() to the model."
    if z > 0 and run.data.response.kind == "identity":
        named = _scale_advice(run)
    return Check(
        z,
        _two_sided(z),
        f"The errors' spread {'grows with' if z > 0 else 'shrinks with'} the fitted value.",
        f"Intervals are too short where values are {'large' if z > 0 else 'small'}.",
        _shape_advice(run, named),
    )


def _trend_check(run: Run, axes: list[tuple[str, Floats]], scores: list[float]) -> Check:
    z, (name, along) = max(
        zip(scores, axes, strict=True), key=lambda pair: abs(pair[0]), default=(0.0, ("", None))
    )
    named = (
        "Add terms.Smooth of the covariates." if run.data.has_census else "Add its square or log."
    )
    return Check(
        z,
        _two_sided(z, max(len(scores), 1)),
        f"The residuals have a trend: they curve against {name}.",
        "Areas whose covariates are unusual get biased estimates.",
        _shape_advice(run, named),
        along=along,
    )


def _unit_checks(run: Run) -> dict[str, Check]:
    names, curves = _curves(run)
    scores: list[list[Any]] = []
    for errors, fitted, _ in _error_draws(run):
        sizes = _ranks(np.abs(errors))
        z = np.sign(errors) * special.ndtri(0.5 + sizes / 2)  # normal for any symmetric errors
        scores.append(
            [_score(z**3 - 3 * z), _spread_score(sizes, fitted), *_score(z[:, None] * curves)]
        )
    skew, spread, *trends = np.mean(scores, axis=0).tolist()
    return {
        "skewness": _skewness_check(run, skew),
        "spread": _spread_check(run, spread),
        "trend": _trend_check(run, names, trends),
    }


def _binary_trend_check(run: Run) -> Check:
    names, curves = _curves(run)
    scores = [_score(errors[:, None] * curves) for errors, _, _ in _error_draws(run)]
    return _trend_check(run, names, np.mean(scores, axis=0).tolist())


def _weights_check(score: float) -> Check:
    side, bias = ("larger", "low") if score > 0 else ("smaller", "high")
    return Check(
        score,
        _two_sided(score),
        f"The survey weights matter: given the covariates, units with larger weights have {side} "
        "responses.",
        f"Estimates that ignore the weights make the population's values too {bias}.",
        'Pass errors="sample" to estimates, or weighted=True to fit.',
    )


def _extremes(z: Floats, labels: pd.Index) -> tuple[int, float, pd.Index]:
    """Find the largest of many normal scores, its p-value, and the labels of those that fail."""
    order = np.argsort(-np.abs(z))
    failing = order[np.abs(z[order]) > -special.ndtri(LEVEL / (2 * len(z)))]
    return int(order[0]), _two_sided(z[order[0]], len(z)), labels[failing]


def _area_check(run: Run) -> Check:
    areas, draws = run.data.areas, run.draws
    sampled = np.flatnonzero(areas.n > 0)
    scores = (draws.flat("sigma2_v") ** -0.5 @ draws.flat("v"))[sampled] / np.prod(draws.shape)
    worst, p_value, outlying = _extremes(scores, areas.labels[sampled])
    return Check(
        float(scores[worst]),
        p_value,
        f"The area effect is outlying in {listing(outlying)}.",
        "These models resist outlying units, but pull an outlying area too far toward the rest.",
        "Check its data, or add a covariate that explains it.",
        subject=int(sampled[worst]),
    )


def _normal_outlier_check(run: Run) -> Check:
    total, count = np.zeros(len(run.samples[0].y)), 0
    for errors, _, (variance, _, _) in _error_draws(run):
        total, count = total + errors / np.sqrt(variance), count + 1
    worst, p_value, outlying = _extremes(
        total / count, run.data.units.row_names[run.samples[0].rows]
    )
    units = f"The value in row {listing(outlying)} stands out."
    if len(outlying) > 1:
        units = f"The values in rows {listing(outlying)} stand out, and the first does so most."
    return Check(
        float(total[worst] / count),
        p_value,
        "A unit's error is too large for a normal law.",
        "DG lets such a unit drag its area and widen every interval.",
        'Check the value, and try model="gdm".',
        units=units,
        subject=worst,
    )


def every_check(run: Run) -> dict[str, Check]:
    """Run the tests that the model has, once."""
    if "checks" not in run.memo:
        with single_threaded_blas:
            own = _unit_checks(run) if run.structure.amount else {"trend": _binary_trend_check(run)}
            own["area_effects"] = _area_check(run)
            if len(run.law.variances) == 1:
                own["outliers"] = _normal_outlier_check(run)
            if (score := weights_score(run)) is not None:
                own["weights"] = _weights_check(score)
        run.memo["checks"] = own
    return dict(run.memo["checks"])


def failed_checks(run: Run) -> dict[str, Check]:
    """Give the checks that are significant, whether or not they matter."""
    return {name: own for name, own in every_check(run).items() if own.p_value < LEVEL}


def check_model(fit: "Fit") -> ModelCheck:
    """Test a fit for skewed errors, a changing spread, a trend and outlying areas.

    A DG fit is tested for outlying units too, and a survey whose weights vary within areas for
    whether they matter, given the covariates. Each check fails at a p-value under 0.01.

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
    checks, failed = every_check(run), failed_checks(run)
    # What the model's usual estimates allow for is no fault.
    allowed = ["weights"] * run.structure.weighted
    allowed += ["weights", "skewness", "spread", "outliers"] * run.structure.local_errors
    failed = {name: own for name, own in failed.items() if name not in allowed}
    table = pd.DataFrame(
        [(own.z, own.p_value, name not in failed) for name, own in checks.items()],
        pd.Index(checks, name="check"),
        ["z", "p_value", "ok"],
    )
    words = ([own.seen, own.units, own.effect, own.advice] for own in failed.values())
    return ModelCheck(table, tuple(" ".join(filter(None, own)) for own in words))
