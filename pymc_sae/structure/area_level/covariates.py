"""The automatic area-level model's design columns, and the basis in which they are shrunk."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae.constants.area_models import MOST_SIZE_RANGES_OUTSIDE, SHARED_VARIATION_POWER
from pymc_sae.constants.automatic import (
    FEWEST_VALUES_FOR_LOG,
    LOG_CANDIDATE_SKEWNESS,
    LOG_SHIFT_QUANTILE,
)
from pymc_sae.constants.data_checks import RELATIVE_ROUNDING
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.design import INTERCEPT
from pymc_sae.structure.reshaping import Reshaping

_SAME_COLUMN_CORRELATION = 0.9999


@dataclass(frozen=True, eq=False)
class Covariates:
    """Every area's design columns, without the intercept. Any curves come last."""

    names: tuple[str, ...]
    x: Floats
    logged: tuple[str, ...] = ()  # the formula's columns that were logged
    n_curves: int = 0

    @property
    def n_linear(self) -> int:
        """The number of columns that are not curves."""
        return len(self.names) - self.n_curves

    @property
    def coefs(self) -> tuple[str, ...]:
        """The names of the model's coefficients."""
        return (INTERCEPT, *self.names)

    @property
    def design(self) -> Floats:
        """The columns, with the intercept."""
        return np.column_stack([np.ones(len(self.x)), self.x])


def _varies(x: Floats) -> Bools:
    return np.ptp(x, axis=0) > RELATIVE_ROUNDING * np.abs(x).max(axis=0, initial=0)


def _log_shift(column: Floats) -> float:
    """Give the c of log(x + c) for a column with a long right tail, and NaN for any other."""
    column = np.sort(column)
    if column[0] < 0 or len(np.unique(column)) < FEWEST_VALUES_FOR_LOG:
        return np.nan
    standardised = (column - column.mean()) / column.std()
    if np.mean(standardised**3) <= LOG_CANDIDATE_SKEWNESS:
        return np.nan
    return 0.0 if column[0] > 0 else float(np.quantile(column[column > 0], LOG_SHIFT_QUANTILE))


def _with_log_size(survey: Survey, covariates: Covariates) -> Covariates:
    """Add the log of the population, which tells towns from the countryside."""
    assert survey.area_table is not None
    log_size = np.log(survey.areas.size)
    name = f"log({survey.area_table.columns['size']})"
    if np.isnan(log_size).any() or not np.ptp(log_size) or name in covariates.names:
        return covariates
    correlations = [np.corrcoef(log_size, column)[0, 1] for column in covariates.x.T]
    if np.max(np.abs(correlations), initial=0) > _SAME_COLUMN_CORRELATION:
        return covariates
    of_sampled = log_size[survey.published.has_estimate]
    reach = MOST_SIZE_RANGES_OUTSIDE * np.ptp(of_sampled)
    if not reach:
        return covariates
    log_size = log_size.clip(of_sampled.min() - reach, of_sampled.max() + reach)
    x = np.column_stack([covariates.x, log_size])
    return Covariates((*covariates.names, name), x, covariates.logged)


def linear_covariates(survey: Survey, *, in_logs: bool) -> Covariates:
    """Take the formula's columns, and if asked the logs of the skewed ones."""
    is_kept = _varies(survey.areas.means)
    names = tuple(name for name, kept in zip(survey.coefs, is_kept, strict=True) if kept)
    x = survey.areas.means[:, is_kept]
    if not in_logs:
        return _with_log_size(survey, Covariates(names, x))
    shift = np.array([_log_shift(column) for column in x.T])
    no_bound = np.full(len(shift), np.inf)
    # A formula with both x and log(x) keeps the two apart.
    would_repeat = np.isin(Reshaping(-no_bound, no_bound, shift).names(names), names)
    logs = Reshaping(-no_bound, no_bound, np.where(would_repeat, np.nan, shift))
    logged = tuple(name for name, c in zip(names, logs.shift, strict=True) if not np.isnan(c))
    return _with_log_size(survey, Covariates(logs.names(names), logs.apply(x), logged))


def _centre_and_sd(x: Floats, sampled: Ints) -> tuple[Floats, Floats]:
    """Go by the sampled areas, or for a column that is constant in those, by its range."""
    in_sample = x[sampled]
    sd = np.where(_varies(in_sample), in_sample.std(axis=0), np.ptp(x, axis=0))
    return in_sample.mean(axis=0), sd


def with_curves(covariates: Covariates, sampled: Ints) -> Covariates:
    """Add a hyperbola in each column. It bends like a square, but extrapolates like a line."""
    centre, sd = _centre_and_sd(covariates.x, sampled)
    curves = np.hypot(1, (covariates.x - centre) / sd)
    can_bend = [
        len(np.unique(column)) >= FEWEST_VALUES_FOR_LOG for column in covariates.x[sampled].T
    ]
    names = [
        f"curve({name})" for name, bends in zip(covariates.names, can_bend, strict=True) if bends
    ]
    x = np.column_stack([covariates.x, curves[:, np.array(can_bend, bool)]])
    return Covariates((*covariates.names, *names), x, covariates.logged, len(names))


def _favouring_shared_variation(standardised: Floats) -> Floats:
    """Give the matrix that stretches the directions in which the columns vary together."""
    variances, directions = np.linalg.eigh(standardised.T @ standardised / len(standardised))
    # A direction that the sampled areas do not span keeps some prior, for the other areas' sake.
    stretch = np.maximum(variances, 1 / len(standardised)) ** SHARED_VARIATION_POWER
    return (directions * stretch) @ directions.T


def shrinkage_basis(covariates: Covariates, sampled: Ints) -> Floats:
    """Give the matrix that takes the design to columns whose coefficients are alike beforehand.

    The first stays the intercept. The linear ones are centred, and have a total variance of 1 over
    the sampled areas. So do the curves.
    """
    centre, sd = _centre_and_sd(covariates.x, sampled)
    standardised = (covariates.x[sampled] - centre) / sd
    linear = standardised[:, : covariates.n_linear]
    stretch = _favouring_shared_variation(linear)
    stretch /= np.sqrt((linear @ stretch).var(axis=0).sum()) or 1.0
    of_curves = np.eye(covariates.n_curves) / np.sqrt(max(covariates.n_curves, 1))
    to_slopes = linalg.block_diag(stretch, of_curves) / sd[:, None]
    basis = linalg.block_diag([[1.0]], to_slopes)
    basis[0, 1:] = -centre @ to_slopes
    return np.asarray(basis)
