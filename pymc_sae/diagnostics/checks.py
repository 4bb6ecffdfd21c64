"""`check_model`: what the data contradict, and what to try.

Each statistic is standard normal at the true parameters if the model holds. It is averaged over
posterior draws of the errors, which can only narrow that law, so the tests are conservative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.display import Worded
from pymc_sae._runtime.text import listing, quoted
from pymc_sae.data.basis import Basis
from pymc_sae.diagnostics.outliers import error_draws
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
        One row a check (``skewness``, ``spread``, ``trend``, ``area_effects``), with its ``z``,
        ``p_value`` and ``ok``.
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
    units = run.data._units
    basis = Basis.of(units.x, units.y).columns
    axes = {quoted(name): column for name, column in zip(run.data.coefs, units.x.T, strict=True)}
    if len(axes) > 2:
        axes["the fitted value"] = units.x @ run.draws.flat("beta").mean(axis=0)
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
    return names, np.array(curves).reshape(len(names), len(units.y)).T


def _two_sided(z: float, tests: int = 1) -> float:
    return min(2 * tests * float(special.ndtr(-abs(z))), 1.0)


def _scale_advice(run: Run) -> str:
    if run.data._response.kind == "identity":
        column = run.data._response.column
        return (
            f"Try logs: log({column if column.isidentifier() else f'`{column}`'}) on the left, "
            "and logs of any covariates that measure size"
        )
    return "Try a stronger or weaker transform: log(y + c) with another c, or boxcox(y, lam)"


def _unit_checks(run: Run) -> Iterator[tuple[str, float, float, str]]:
    names, curves = _curves(run)
    scores: list[list[Any]] = []
    for errors, fitted, _ in error_draws(run, _DRAWS):
        sizes = _ranks(np.abs(errors))
        z = np.sign(errors) * special.ndtri(0.5 + sizes / 2)  # normal for any symmetric errors
        scores.append(
            [_score(z**3 - 3 * z), _spread_score(sizes, fitted), *_score(z[:, None] * curves)]
        )
    skew, spread, *trends = np.mean(scores, axis=0).tolist()

    yield (
        "skewness",
        skew,
        _two_sided(skew),
        (
            f"The unit errors are skewed to the {'right' if skew > 0 else 'left'}. A symmetric "
            "mixture discounts the long tail, which biases means and totals "
            f"{'down' if skew > 0 else 'up'}ward. {_scale_advice(run)}. If the skew remains, "
            "compare means with DG's, or benchmark them."
        ),
    )
    growing = (
        "The errors' spread grows with the fitted value. A mixture then discounts the large units "
        f"as outliers, and intervals are too short where values are large. {_scale_advice(run)}."
    )
    shrinking = (
        "The errors' spread shrinks as the fitted value grows. Try a weaker transform of the "
        "response."
    )
    yield "spread", spread, _two_sided(spread), growing if spread > 0 else shrinking
    worst = int(np.argmax(np.abs(trends))) if trends else 0
    trend, against = (trends[worst], names[worst]) if trends else (0.0, "")
    yield (
        "trend",
        trend,
        _two_sided(trend, max(len(trends), 1)),
        (
            f"The residuals have a trend: they curve against {against}, so the regression has the "
            "wrong shape. Try a log of the covariate, poly(x, 2) or bs(x, df=4), or another "
            "response scale."
        ),
    )


def _area_check(run: Run) -> tuple[str, float, float, str]:
    areas, draws = run.data._areas, run.draws
    sampled = areas.n > 0
    z = (draws.flat("v")[:, sampled] / np.sqrt(draws.flat("sigma2_v"))[:, None]).mean(axis=0)
    order = np.argsort(-np.abs(z))
    outlying = [k for k in order if _two_sided(z[k], len(z)) < _LEVEL]
    return (
        "area_effects",
        float(z[order[0]]),
        _two_sided(z[order[0]], len(z)),
        (
            f"The area effect is outlying in {listing(areas.labels[sampled][outlying])}. These "
            "models are robust to outlying units, not to outlying areas, so such an area is "
            "pulled too far toward the rest. Check its data, or add a covariate that explains it."
        ),
    )


def check_model(fit: "Fit") -> ModelCheck:
    """Test a fit for skewed errors, a changing spread, a trend and outlying areas.

    Each check fails at a p-value under 0.01.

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
    checks = [*_unit_checks(run), _area_check(run)]
    table = pd.DataFrame(
        [check[:3] for check in checks], columns=["check", "z", "p_value"]
    ).set_index("check")
    table["ok"] = table["p_value"] >= _LEVEL
    return ModelCheck(table, tuple(finding for _, _, p, finding in checks if p < _LEVEL))
