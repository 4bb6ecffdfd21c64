"""Whether the data identify the model under the default priors."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae.data.regression.basis import Basis, centring
from pymc_sae.errors import DataError

_ZERO = 1e-7  # a singular value, relative to columns of mean square 1
_MOST_EXACT = 0.15  # with more exact fits than this share, a chain finds the spike at variance 0


def check_rank(names: tuple[str, ...], x: Floats) -> None:
    """Refuse constant and collinear design columns, by name."""
    n, q = x.shape
    if n <= q:
        raise DataError(
            f"The sample has {counted(n, 'row')} for {counted(q, 'design column')}, so the "
            "posterior is improper. Use fewer covariates; the default priors need 3 more rows "
            "than columns."
        )
    constant = np.ptp(x, axis=0) <= 4e-16 * np.abs(x).max(axis=0)
    if constant.sum() > 1 or (constant & (x[0] == 0)).any():
        culprits = [names[k] for k in np.flatnonzero(constant) if names[k] != "Intercept"]
        raise DataError(
            f"The covariate {listing(culprits)} is constant in the sample, so it cannot be told "
            "from the intercept. Remove it from the formula."
        )
    scaled, transform = centring(x)
    rounding = 1e-15 * (np.abs(x).max(axis=0) * np.diag(transform)).max()
    _, singular, directions = np.linalg.svd(np.linalg.qr(scaled, mode="r") / np.sqrt(n))
    null = directions[singular < max(_ZERO, rounding)]
    if null.size:
        culprits = [names[k] for k in np.flatnonzero(np.abs(null).max(axis=0) > 1e-4)]
        raise DataError(
            f"The covariates {listing(culprits, 10)} are collinear in the sample: one is a linear "
            "function of the others. Remove one from the formula."
        )


@dataclass(frozen=True)
class Information:
    """The counts that decide which posteriors and moments exist."""

    n: int  # sampled units
    q: int  # design columns
    m: int  # sampled areas
    r: int  # design directions that are constant within areas
    depends_on_areas: list[bool]  # by coefficient: only differences between areas identify it
    varies_within: bool
    exact_fits: int  # responses that can be fitted exactly, beyond those that any data allow

    @classmethod
    def of(cls, x: Floats, y: Floats, area: Ints) -> "Information":
        """Count them."""
        area = np.unique(area, return_inverse=True)[1]
        sizes = np.bincount(area)
        basis = Basis.of(x, y)
        both = np.column_stack([basis.columns, basis.residual])
        within = both - (sum_by(area, both, len(sizes)) / sizes[:, None])[area]
        upper = np.linalg.qr(within, mode="r") / np.sqrt(len(y))
        left, singular, right = np.linalg.svd(upper[:, :-1], full_matrices=False)
        span = left[:, singular > _ZERO]
        unexplained = np.linalg.norm(upper[:, -1] - span @ (span.T @ upper[:, -1]))
        rounding = 4e-16 * np.abs(y).max() / basis.scale
        varies = bool(unexplained > max(_ZERO, rounding))
        slopes = span.shape[1]
        exact = _exact_fits(x, y, area, within, slopes) if varies else 0
        maps = basis.to_beta / np.linalg.norm(basis.to_beta, axis=1, keepdims=True)
        between = (np.linalg.norm(maps @ right[slopes:].T, axis=1) > 1e-9).tolist()
        return cls(len(y), x.shape[1], len(sizes), x.shape[1] - slopes, between, varies, exact)

    def problem(self, variances: Collection[str], proper: Collection[str] = ()) -> str | None:
        """Say why the posterior is improper, given the unit variances and the proper priors."""
        between = self.m if "beta" in proper else self.m - self.r
        rows = self.n if "beta" in proper else self.n - self.q
        lacking = [name for name in variances if name not in proper]
        if "sigma2_v" not in proper and between < 3:
            return (
                f"The posterior is improper: the sample covers {counted(self.m, 'area')} and has "
                f"{counted(self.r, 'design column')} constant within areas (the intercept is one), "
                "and the default priors need at least 3 more areas than such columns. Add areas, "
                f"drop area-level covariates, or {_remedy(['sigma2_v'])}."
            )
        if rows < 3 and "sigma2_v" not in proper and lacking:
            return (
                f"The posterior is improper: the sample has {counted(self.n, 'row')} for "
                f"{counted(self.q, 'design column')}, and the default priors need at least 3 more "
                f"rows than columns. Drop covariates, or {_remedy(['sigma2_v', *lacking])}."
            )
        if lacking and not self.varies_within:
            cause = (
                "every area has one sampled unit"
                if self.n == self.m
                else "the covariates and area effects fit the response exactly"
            )
            return (
                f"The posterior is improper: {cause}, so there is no variation within areas to "
                f"tell the unit variance from the area variance. Add units, or {_remedy(lacking)}."
            )
        free = self.n - self.m - (self.q - self.r)
        if len(variances) > 1 and lacking and self.exact_fits >= max(3, _MOST_EXACT * free):
            return (
                "A mixture variance would collapse to 0, and the posterior is improper: the "
                f"regression can fit {self.exact_fits:,} more responses exactly than its "
                "parameters account for, as with many zeros, tied or coarsely rounded values. "
                f'Add terms.Zeros(), use model="dg", or {_remedy(lacking)}.'
            )
        return None


def _remedy(names: list[str]) -> str:
    example = ", ".join(f'"{name}": pm.InverseGamma.dist(a, b)' for name in names)
    return f'give proper priors with priors={{{example}}}. Or use model="auto", which has its own'


def _largest_ties(area: Ints, key: Floats | Ints) -> int:
    """Count the units beyond the first in each area's largest set of equal keys."""
    counts = pd.DataFrame({"area": area, "key": key}).value_counts(sort=False)
    return int((counts.groupby(level="area").max() - 1).sum())


def _exact_fits(x: Floats, y: Floats, area: Ints, within: Floats, slopes: int) -> int:
    tied = _largest_ties(area, y)
    copies = 0
    if tied:
        whole_rows = pd.util.hash_pandas_object(pd.DataFrame(np.c_[x, y]), index=False)
        copies = _largest_ties(area, whole_rows.to_numpy())
    return max(copies, tied - slopes, _on_a_plane(within, area) - slopes if slopes else 0)


def _on_a_plane(within: Floats, area: Ints) -> int:
    """Count exact fits of a sloping plane, as when most responses are copied from a covariate.

    A fit that trims ever more of the largest residuals homes in on such a plane.
    """
    order = np.lexsort((within[:, -1], area))
    pairs = np.flatnonzero(np.diff(area[order]) == 0)
    pairs = pairs[:: len(pairs) // 2000 + 1]
    steps = within[order[pairs + 1]] - within[order[pairs]]  # free of the area effects
    steps = steps[np.abs(steps[:, :-1]).max(axis=1) > _ZERO]
    if not len(steps):
        return 0
    kept = np.arange(len(steps))
    for share in np.geomspace(0.9, 0.15, 25):
        slope = np.linalg.lstsq(steps[kept, :-1], steps[kept, -1], rcond=_ZERO)[0]
        misfit = np.abs(steps[:, -1] - steps[:, :-1] @ slope)
        kept = np.argsort(misfit)[: max(int(share * len(steps)), steps.shape[1] + 2)]
    if misfit[kept].max() > 1e-9:
        return 0
    return _largest_ties(area, np.round(within[:, -1] - within[:, :-1] @ slope, 8))
