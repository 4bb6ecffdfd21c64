"""`check_model`: what the data contradict, and what to try.

Each statistic is standard normal at the true parameters if the model holds. It is averaged over
posterior draws of the errors, which can only narrow that law, so the tests are conservative.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.display import Worded
from pymc_sae._runtime.text import listing, notify, quoted
from pymc_sae.data.basis import centring
from pymc_sae.diagnostics.outliers import error_draws
from pymc_sae.diagnostics.weights import weights_finding, weights_score
from pymc_sae.errors import ModelWarning
from pymc_sae.sampling.run import Run, require_fit

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit

_LEVEL = 0.01
_DRAWS = 100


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


class _Check(NamedTuple):
    z: float
    p_value: float
    finding: str  # shown if it fails


def _ranks(values: Floats) -> Floats:
    """Give mid-ranks on (0, 1)."""
    return np.asarray(pd.Series(values).rank() / (len(values) + 1))


def _score(terms: Floats) -> Floats:
    """Standardise sums of terms that are symmetric about 0, whatever their variances."""
    return terms.sum(axis=0) / np.sqrt((terms**2).sum(axis=0) + 1e-300)


def _spread_score(sizes: Floats, fitted: Floats) -> float:
    centred = _ranks(fitted) - 0.5
    return float((sizes - 0.5) @ centred / np.sqrt(sizes.var() * (centred @ centred) + 1e-300))


def spread_grows(run: Run) -> bool:
    """Tell whether larger fitted values have wider errors."""
    scores = [
        _spread_score(_ranks(np.abs(errors)), fitted)
        for errors, fitted, _ in error_draws(run, _DRAWS)
    ]
    return bool(np.mean(scores) > -special.ndtri(_LEVEL / 2))


def _curves(run: Run) -> tuple[list[str], Floats]:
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
                    names.append(name)
                    curves.append(bend)
    return names, np.array(curves).reshape(len(names), len(x)).T


def _two_sided(z: float, tests: int = 1) -> float:
    return min(2 * tests * float(special.ndtr(-abs(z))), 1.0)


def _scale_advice(run: Run) -> str:
    if run.data.response.kind == "identity":
        return (
            f"Try logs: log({run.data.response.as_written}) on the left, and logs of any "
            "covariates that measure size"
        )
    return "Try a stronger or weaker transform: log(y + c) with another c, or boxcox(y, lam)"


def _skewness_check(run: Run, z: float) -> _Check:
    side, bias = ("right", "downward") if z > 0 else ("left", "upward")
    finding = (
        f"The unit errors are skewed to the {side}. A symmetric mixture discounts the long tail, "
        f"which biases means and totals {bias}. {_scale_advice(run)}. If the skew remains, compare "
        "means with DG's, or benchmark them."
    )
    return _Check(z, _two_sided(z), finding)


def _spread_check(run: Run, z: float) -> _Check:
    growing = (
        "The errors' spread grows with the fitted value. A mixture then discounts the large units "
        f"as outliers, and intervals are too short where values are large. {_scale_advice(run)}. "
        "Or add terms.Spread() to the model."
    )
    shrinking = (
        "The errors' spread shrinks as the fitted value grows. Try a weaker transform of the "
        "response, or add terms.Spread() to the model."
    )
    return _Check(z, _two_sided(z), growing if z > 0 else shrinking)


def _trend_check(names: list[str], scores: list[float]) -> _Check:
    z, name = max(zip(scores, names, strict=True), key=lambda pair: abs(pair[0]), default=(0.0, ""))
    finding = (
        f"The residuals have a trend: they curve against {name}, so the regression has the wrong "
        "shape. Try a log of the covariate, terms.Smooth(x), poly(x, 2), or another response scale."
    )
    return _Check(z, _two_sided(z, max(len(scores), 1)), finding)


def _unit_checks(run: Run) -> dict[str, _Check]:
    names, curves = _curves(run)
    scores: list[list[Any]] = []
    for errors, fitted, _ in error_draws(run, _DRAWS):
        sizes = _ranks(np.abs(errors))
        z = np.sign(errors) * special.ndtri(0.5 + sizes / 2)  # normal for any symmetric errors
        scores.append(
            [_score(z**3 - 3 * z), _spread_score(sizes, fitted), *_score(z[:, None] * curves)]
        )
    skew, spread, *trends = np.mean(scores, axis=0).tolist()
    return {
        "skewness": _skewness_check(run, skew),
        "spread": _spread_check(run, spread),
        "trend": _trend_check(names, trends),
    }


def _binary_trend_check(run: Run) -> _Check:
    names, curves = _curves(run)
    scores = [_score(errors[:, None] * curves) for errors, _, _ in error_draws(run, _DRAWS)]
    return _trend_check(names, np.mean(scores, axis=0).tolist())


def _weights_check(score: float) -> _Check:
    return _Check(score, _two_sided(score), weights_finding(score))


def warn_of_ignored_weights(run: Run) -> None:
    """Warn if the weights matter, for an estimate that takes no account of them."""
    score = None if run.structure.weighted else weights_score(run)
    if score is not None and _two_sided(score) < _LEVEL:
        notify(weights_finding(score), ModelWarning)


def _extremes(z: Floats, labels: pd.Index) -> tuple[float, float, str]:
    """Give the largest of many normal scores, its p-value, and the labels of those that fail."""
    order = np.argsort(-np.abs(z))
    failing = order[np.abs(z[order]) > -special.ndtri(_LEVEL / (2 * len(z)))]
    return float(z[order[0]]), _two_sided(z[order[0]], len(z)), listing(labels[failing])


def _area_check(run: Run) -> _Check:
    areas, draws = run.data.areas, run.draws
    sampled = areas.n > 0
    scores = draws.flat("v")[:, sampled] / np.sqrt(draws.flat("sigma2_v"))[:, None]
    z, p_value, outlying = _extremes(scores.mean(axis=0), areas.labels[sampled])
    finding = (
        f"The area effect is outlying in {outlying}. These models are robust to outlying units, "
        "not to outlying areas, so such an area is pulled too far toward the rest. Check its "
        "data, or add a covariate that explains it."
    )
    return _Check(z, p_value, finding)


def _normal_outlier_check(run: Run) -> _Check:
    total, count = np.zeros(len(run.samples[0].y)), 0
    for errors, _, (variance, _, _) in error_draws(run, _DRAWS):
        total, count = total + errors / np.sqrt(variance), count + 1
    z, p_value, outlying = _extremes(total / count, run.data.units.index[run.samples[0].rows])
    finding = (
        f"The error in row {outlying} is too large for a normal law. DG lets such a unit drag its "
        'area and widen every interval. Check the value, and try model="gdm".'
    )
    return _Check(z, p_value, finding)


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
    checks = _unit_checks(run) if run.structure.amount else {"trend": _binary_trend_check(run)}
    checks["area_effects"] = _area_check(run)
    if len(run.law.variances) == 1:
        checks["outliers"] = _normal_outlier_check(run)
    if (score := weights_score(run)) is not None:
        checks["weights"] = _weights_check(score)
    table = pd.DataFrame(checks.values(), pd.Index(checks, name="check"))
    table["ok"] = table["p_value"] >= _LEVEL
    if "weights" in checks and (run.structure.weighted or run.spec.usual_errors == "sample"):
        # They may matter, but they are not ignored.
        table.loc["weights", "ok"] = True
    findings = table.pop("finding")
    return ModelCheck(table, tuple(findings[~table["ok"]]))
