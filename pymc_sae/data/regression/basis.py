"""An orthogonal basis for the design, so that no result depends on a column's units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Floats

_REFINEMENTS = 3  # a large offset in y leaks rounding error into the first solution


def has_intercept(x: Floats) -> bool:
    """Tell whether a design's first column is all ones."""
    return bool((x[:, 0] == 1).all())


def centring(x: Floats) -> tuple[Floats, Floats]:
    """Centre the columns if there is an intercept, and scale them to mean square 1.

    Returns the new columns, and the matrix that ``x`` is multiplied by to give them.
    """
    q = x.shape[1]
    centre = np.r_[0, x[:, 1:].mean(axis=0)] if has_intercept(x) else np.zeros(q)
    centred = x - centre
    scale = np.sqrt(np.mean(centred**2, axis=0))
    scale[scale == 0] = 1
    transform = np.eye(q)
    transform[0] -= centre
    return centred / scale, transform / scale


@dataclass(frozen=True)
class Basis:
    """``x @ to_beta == columns``, which are orthogonal with mean square 1.

    ``y == columns @ fitted + scale * residual``, where ``residual`` has mean square 1.
    """

    columns: Floats
    to_beta: Floats
    fitted: Floats
    scale: float
    residual: Floats

    @classmethod
    def of(cls, x: Floats, y: Floats) -> "Basis":
        """Factor a design of full rank, and regress the response on it."""
        n = len(y)
        scaled, transform = centring(x)
        upper = np.linalg.qr(scaled, mode="r") / np.sqrt(n)
        upper = upper * np.sign(np.diag(upper))[:, None]  # a positive diagonal makes it unique
        inverse_upper = linalg.solve_triangular(upper, np.eye(len(upper)))
        columns = scaled @ inverse_upper
        fitted = np.zeros(x.shape[1])
        residual = y
        for _ in range(_REFINEMENTS):
            correction = columns.T @ residual / n
            fitted = fitted + correction
            residual = residual - columns @ correction
        scale = float(np.sqrt(np.mean(residual**2))) or 1.0
        return cls(columns, transform @ inverse_upper, fitted, scale, residual / scale)

    def with_least_scale(self, least: float) -> "Basis":
        """Measure the residual in a larger unit, if the fit is closer than ``least``."""
        scale = max(self.scale, least) if self.residual.any() else least
        return replace(self, scale=scale, residual=self.residual * (self.scale / scale))

    def beta(self, standardised: Floats) -> Floats:
        """Turn coefficients of ``residual`` on ``columns`` into the user's."""
        return (self.fitted + self.scale * standardised) @ self.to_beta.T


def ridge(x: Floats, y: Floats) -> Floats:
    """Return coefficients for ``y`` less its mean, shrunk just enough to exist for any design."""
    scaled, transform = centring(x)
    precision = scaled.T @ scaled + np.eye(x.shape[1])
    return transform @ np.linalg.solve(precision, scaled.T @ (y - y.mean()))
