"""Whether the data identify the model under the default priors."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae.constants.data_checks import (
    FACTORED_ROUNDING,
    FEWEST_DEGREES_OF_FREEDOM,
    FEWEST_EXACT_FITS,
    LEAST_BETWEEN_AREA_LOADING,
    LEAST_COLLINEAR_LOADING,
    RELATIVE_ROUNDING,
    ZERO_SINGULAR_VALUE,
)
from pymc_sae.data.checks.exact_fits import count_exact_fits
from pymc_sae.data.regression.basis import Basis, centring
from pymc_sae.errors import DataError


def check_rank(names: tuple[str, ...], x: Floats) -> None:
    """Refuse constant and collinear design columns, by name."""
    n, q = x.shape
    if n <= q:
        raise DataError(
            f"The sample has {counted(n, 'row')} for {counted(q, 'design column')}, so the "
            "posterior is improper. Use fewer covariates; the default priors need 3 more rows "
            "than columns."
        )
    refuse_redundant_columns(names, x, "in the sample")


def refuse_redundant_columns(names: tuple[str, ...], x: Floats, where: str) -> None:
    """Refuse constant columns, and collinear ones unless the rows are too few to tell."""
    _refuse_constant_columns(names, x, where)
    if len(x) > x.shape[1]:
        _refuse_collinear_columns(names, x, where)


def _refuse_constant_columns(names: tuple[str, ...], x: Floats, where: str) -> None:
    """Allow one constant column, which serves as the intercept, unless it is 0."""
    is_constant = np.ptp(x, axis=0) <= RELATIVE_ROUNDING * np.abs(x).max(axis=0)
    if is_constant.sum() > 1 or (is_constant & (x[0] == 0)).any():
        culprits = [names[k] for k in np.flatnonzero(is_constant) if names[k] != "Intercept"]
        raise DataError(
            f"The covariate {listing(culprits)} is constant {where}, so it cannot be told "
            "from the intercept. Remove it from the formula."
        )


def _refuse_collinear_columns(names: tuple[str, ...], x: Floats, where: str) -> None:
    scaled, transform = centring(x)
    rounding = FACTORED_ROUNDING * (np.abs(x).max(axis=0) * np.diag(transform)).max()
    upper = np.linalg.qr(scaled, mode="r") / np.sqrt(len(x))
    _, singular_values, directions = np.linalg.svd(upper)
    null_directions = directions[singular_values < max(ZERO_SINGULAR_VALUE, rounding)]
    if null_directions.size:
        loadings = np.abs(null_directions).max(axis=0)
        culprits = [names[k] for k in np.flatnonzero(loadings > LEAST_COLLINEAR_LOADING)]
        raise DataError(
            f"The covariates {listing(culprits, 10)} are collinear {where}: one is a linear "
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
        """Count them from the regression of the response on the design within areas."""
        area = np.unique(area, return_inverse=True)[1]
        area_sizes = np.bincount(area)
        basis = Basis.of(x, y)
        columns = np.column_stack([basis.columns, basis.residual])  # the response is the last
        area_means = sum_by(area, columns, len(area_sizes)) / area_sizes[:, None]
        within = columns - area_means[area]

        upper = np.linalg.qr(within, mode="r") / np.sqrt(len(y))
        left, singular_values, right = np.linalg.svd(upper[:, :-1], full_matrices=False)
        within_span = left[:, singular_values > ZERO_SINGULAR_VALUE]
        within_rank = within_span.shape[1]

        response = upper[:, -1]
        residual_norm = np.linalg.norm(response - within_span @ (within_span.T @ response))
        rounding = RELATIVE_ROUNDING * np.abs(y).max() / basis.scale
        varies_within = bool(residual_norm > max(ZERO_SINGULAR_VALUE, rounding))

        coefficient_directions = basis.to_beta / np.linalg.norm(
            basis.to_beta, axis=1, keepdims=True
        )
        between_loadings = np.linalg.norm(coefficient_directions @ right[within_rank:].T, axis=1)
        return cls(
            n=len(y),
            q=x.shape[1],
            m=len(area_sizes),
            r=x.shape[1] - within_rank,
            depends_on_areas=(between_loadings > LEAST_BETWEEN_AREA_LOADING).tolist(),
            varies_within=varies_within,
            exact_fits=count_exact_fits(x, y, area, within, within_rank) if varies_within else 0,
        )

    @classmethod
    def of_areas(cls, m: int, q: int) -> "Information":
        """Count them for one direct estimate in each of m areas, and q design columns."""
        return cls(m, q, m, r=q, depends_on_areas=[True] * q, varies_within=False, exact_fits=0)

    def problem(
        self,
        variances: Collection[str],
        proper: Collection[str] = (),
        exact_fit_limit: float = np.inf,
    ) -> str | None:
        """Say why the posterior is improper, given the unit variances and the proper priors.

        The limit is the share of responses that may be fitted exactly before a variance collapses.
        """
        between_df = self.m if "beta" in proper else self.m - self.r
        residual_df = self.n if "beta" in proper else self.n - self.q
        improper = [name for name in variances if name not in proper]
        if "sigma2_v" not in proper and between_df < FEWEST_DEGREES_OF_FREEDOM:
            return (
                f"The posterior is improper: the sample covers {counted(self.m, 'area')} and has "
                f"{counted(self.r, 'design column')} constant within areas (the intercept is one), "
                "and the default priors need at least 3 more areas than such columns. Add areas, "
                f"drop area-level covariates, or {_remedy(['sigma2_v'])}."
            )
        if residual_df < FEWEST_DEGREES_OF_FREEDOM and "sigma2_v" not in proper and improper:
            return (
                f"The posterior is improper: the sample has {counted(self.n, 'row')} for "
                f"{counted(self.q, 'design column')}, and the default priors need at least 3 more "
                f"rows than columns. Drop covariates, or {_remedy(['sigma2_v', *improper])}."
            )
        if improper and not self.varies_within:
            cause = (
                "every area has one sampled unit"
                if self.n == self.m
                else "the covariates and area effects fit the response exactly"
            )
            return (
                f"The posterior is improper: {cause}, so there is no variation within areas to "
                f"tell the unit variance from the area variance. Add units, or {_remedy(improper)}."
            )
        within_df = self.n - self.m - (self.q - self.r)
        too_many_exact_fits = max(FEWEST_EXACT_FITS, exact_fit_limit * max(within_df, 1))
        if improper and self.exact_fits >= too_many_exact_fits:
            variance = "A mixture variance" if len(variances) > 1 else "The errors' scale"
            return (
                f"{variance} would collapse to 0, and the posterior is improper: the "
                f"regression can fit {self.exact_fits:,} more responses exactly than its "
                "parameters account for, as with many zeros, tied or coarsely rounded values. "
                f'Add terms.Zeros(), use model="dg", or {_remedy(improper)}.'
            )
        return None


def _remedy(names: list[str]) -> str:
    example = ", ".join(f'"{name}": pm.InverseGamma.dist(a, b)' for name in names)
    return f'give proper priors with priors={{{example}}}. Or use model="auto", which has its own'
