"""Choosing a Box-Cox power and shift, and which covariates to log, by restricted likelihood.

The likelihood is that of a normal nested-error model, with the transform's Jacobian. Wild values
are left out of it, since they would decide the scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats, Ints, sum_by
from pymc_sae.data.regression.basis import centring
from pymc_sae.data.regression.robust import robust_sd, winsorised
from pymc_sae.formulas.response import Response

_POWERS = np.linspace(0, 0.9, 10)
_SHIFTS = (0.02, 0.05, 0.1, 0.2, 0.4, 1.0)  # of the mean, beyond what makes every value positive
_RATIOS = (0.003, 0.02, 0.06, 0.2, 0.6, 2.0, 10.0)  # sigma2_v / sigma2_e
_WILD = 5.0  # robust SDs
_CLEAR_GAIN = 2.0  # in log likelihood: what a departure from the simpler choice must earn
_MOST_ROWS = 20_000


@dataclass(frozen=True)
class Scale:
    """What was chosen, with the figures behind it."""

    response: Response
    logged: Bools  # which of the covariates on offer
    gain: float  # in log likelihood, over the response as it stands
    wild: int  # rows that had no say


def _candidates(column: str, raw: Floats, least: float) -> list[Response]:
    """List the transforms, the simplest first."""
    typical = float(np.mean(winsorised(raw) - min(least, 0)))
    shifts = [0.0] * (least > 0) + [max(-least, 0) + share * typical for share in _SHIFTS]
    return [Response(column)] + [
        Response(column, "boxcox" if power else "log", shift, round(float(power), 1))
        for shift in shifts
        for power in _POWERS
        if typical > 0
    ]


def _transformed(response: Response, raw: Floats) -> Floats:
    """Transform so that the Jacobians multiply to 1, which lets sums of squares be compared."""
    if response.kind == "identity":
        return raw - raw.mean()
    shifted = raw + response.shift
    middle = np.exp(np.log(shifted).mean())
    values = middle * special.boxcox(shifted / middle, response.power)
    return values - values.mean()


class _Likelihood:
    """The restricted likelihood of any response column on any of the covariates."""

    def __init__(self, x: Floats, responses: Floats, area: Ints) -> None:
        area = np.unique(area, return_inverse=True)[1]
        self._both, self._q, counts = np.column_stack([x, responses]), x.shape[1], np.bincount(area)
        self._area, self._means = area, sum_by(area, self._both, len(counts)) / counts[:, None]
        within = self._both - self._means[area]
        ratios = np.array(_RATIOS)[:, None]
        self._kept = 1 / (1 + ratios * counts)
        self._scatters = [
            within.T @ within + (self._means.T * counts * kept) @ self._means for kept in self._kept
        ]

    def _fit(self, ratio: int, columns: Ints) -> tuple[Floats, Floats, Floats]:
        scatter = self._scatters[ratio]
        gram = scatter[np.ix_(columns, columns)] + 1e-6 * np.eye(len(columns))
        cross = scatter[columns, self._q :]
        slopes = np.linalg.solve(gram, cross)
        total = np.diag(scatter)[self._q :]
        return (
            gram,
            slopes,
            np.maximum(total - (cross * slopes).sum(axis=0), 1e-12 * total + 1e-300),
        )

    def table(self, columns: Ints) -> Floats:
        """Give the log likelihood by (ratio, response)."""
        rows, free = [], max(len(self._both) - len(columns), 1)
        for ratio, kept in enumerate(self._kept):
            gram, _, squares = self._fit(ratio, columns)
            rows.append(np.log(kept).sum() - np.linalg.slogdet(gram)[1] - free * np.log(squares))
        return 0.5 * np.array(rows)

    def residuals(self, columns: Ints, response: int, x: Floats, y: Floats, area: Ints) -> Floats:
        """Give any rows' residuals from the fitted regression, less their areas' effects."""
        ratio = int(self.table(columns)[:, response].argmax())
        residuals = y - x[:, columns] @ self._fit(ratio, columns)[1][:, response]
        residuals -= np.median(residuals)
        counts = np.bincount(area)
        effects = np.bincount(area, winsorised(residuals)) / (counts + 1 / _RATIOS[ratio])
        return residuals - effects[area]


def _best(likelihood: _Likelihood, q: int, offers: Ints) -> tuple[int, Ints, float]:
    """Give the best response, the columns that go with it, and its gain over the first."""
    columns = np.arange(q)
    columns[offers] = q + np.arange(len(offers))  # logs are the default
    score = likelihood.table(columns).max()
    for _ in range(2):
        for k, position in enumerate(offers):
            other, is_logged = columns.copy(), columns[position] >= q
            other[position] = position if is_logged else q + k
            proposed = likelihood.table(other).max()
            if proposed - score > (_CLEAR_GAIN if is_logged else -_CLEAR_GAIN):
                columns, score = other, proposed
    scores = likelihood.table(columns).max(axis=0)
    gain = float(scores.max() - scores[0])
    return int(scores.argmax()) if gain > _CLEAR_GAIN else 0, columns, gain


def choose_scale(
    given: Response | str,
    raw: Floats,
    x: Floats,
    area: Ints,
    *,
    least: float,
    logs: dict[int, Floats] | None = None,
) -> Scale:
    """Choose a transform for the named column, unless one is given, and among ``logs``.

    ``logs`` holds the logged form of some columns of ``x``. The transform will take any value
    above ``least``.
    """
    logs, least = logs or {}, float(least)
    order = np.lexsort((*x.T, raw, area))[:: len(raw) // _MOST_ROWS + 1]
    raw, area = np.maximum(raw[order], least), area[order]
    wide = centring(np.column_stack([x, *logs.values()])[order])[0]
    candidates = [given] if isinstance(given, Response) else _candidates(given, raw, least)
    offers, trusted = np.array(list(logs), dtype=int), np.ones(len(raw), bool)
    for _ in range(3):
        responses = np.column_stack([_transformed(own, raw[trusted]) for own in candidates])
        responses /= responses[:, 0].std() or 1
        design = centring(wide[trusted])[0] if wide[:, 0].std() else wide[trusted]
        likelihood = _Likelihood(design, responses, area[trusted])
        best, columns, gain = _best(likelihood, x.shape[1], offers)
        with np.errstate(divide="ignore"):
            y = candidates[best].forward(raw)
        y = (y - y[trusted].mean()) * responses[:, best].std() / (y[trusted].std() or 1)
        residuals = likelihood.residuals(columns, best, wide, y, area)
        tame = np.abs(residuals) <= max(
            _WILD * robust_sd(residuals), np.quantile(np.abs(residuals), 0.98, method="lower")
        )
        if (tame == trusted).all():
            break
        trusted = tame
    return Scale(candidates[best], columns[offers] >= x.shape[1], gain, int((~trusted).sum()))
