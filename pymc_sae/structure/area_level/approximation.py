"""A quick approximate fit of an area-level model, from which the automatic model's choices come.

The coefficients and the area effects are at their joint mode. Their variances are at the mode of
Laplace's approximation, which Schall's iteration finds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae.constants.area_models import (
    AREA_VARIANCE_PRIOR_SCALE,
    COEFFICIENT_PRIOR_DF,
    COVARIATES_PRIOR_SCALE,
    CURVES_PRIOR_SCALE,
    LEVEL_PRIOR_SD,
)
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.structure.area_level.lasting import IntegratedPlaces
from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.families.of_estimates import EstimateFamily

_ROUNDS = 25
_MOST_HALVINGS = 12
MOST_LEVERAGE = 0.99


@dataclass(frozen=True, eq=False)
class AreaRegression:
    """Direct estimates, and the columns that are to explain them."""

    family: EstimateFamily
    y: Floats
    dispersion: Floats
    columns: Floats  # from `shrinkage_basis`
    n_curves: int
    centre: float  # of the intercept's prior
    unit: float  # of every prior's scale
    added_variance: Floats  # of each area's effect, beyond the shared one
    # With periods, the rows' places have lasting effects, and each later period has a column of its
    # own after the intercept.
    place: Ints | None = None
    n_levels: int = 1  # those columns and the intercept

    def only(self, is_kept: Bools) -> "AreaRegression":
        """Keep some areas."""
        return replace(
            self,
            y=self.y[is_kept],
            dispersion=self.dispersion[is_kept],
            columns=self.columns[is_kept],
            added_variance=self.added_variance[is_kept],
            place=None if self.place is None else self.place[is_kept],
        )

    def rows(self, fitted: Floats) -> FittedRows:
        """Give the estimates, with a linear predictor."""
        return FittedRows(self.y, fitted, 0.5 * np.log(self.dispersion), np.zeros(1))

    @property
    def shrunken_sets(self) -> list[tuple[slice, float]]:
        """The linear columns and the curves, each with the scale of its SD's prior."""
        first_curve = self.columns.shape[1] - self.n_curves
        sets = [
            (slice(self.n_levels, first_curve), COVARIATES_PRIOR_SCALE * self.unit),
            (slice(first_curve, self.columns.shape[1]), CURVES_PRIOR_SCALE * self.unit),
        ]
        return [(columns, scale) for columns, scale in sets if columns.stop > columns.start]


class Predictions(NamedTuple):
    """What the other areas say of each area's linear predictor."""

    mean: Floats
    variance: Floats  # with the shared variance of the effects


class Approximation(NamedTuple):
    """The approximate fit."""

    log_evidence: float  # the log marginal likelihood, less what only the family decides
    prior_sds: Floats  # of the coefficients
    predictions: Predictions
    coefficients: Floats  # less their prior mean


def _left_out_predictions(
    regression_mean: Floats,
    regression_variance: Floats,
    effect: Floats,
    effect_variance: Floats,
    shared_variance: float,
    information: Floats,
) -> Predictions:
    """Take each area's estimate out of the posterior of its regression value.

    ``information`` is the estimate's on the linear predictor, and ``effect`` is the fitted one.
    """
    weight = information / (1 + information * effect_variance)
    remaining = 1 - np.minimum(weight * regression_variance, MOST_LEVERAGE)
    variance = regression_variance / remaining
    mean = regression_mean - variance * effect / effect_variance
    return Predictions(mean, variance + shared_variance)


def _log_sd_prior(variance: float, scale: float) -> float:
    """Return the log density of a log SD, under a half-t prior on the SD."""
    ratio = variance / scale**2
    return float(0.5 * np.log(ratio) - (SD_PRIOR_DF + 1) / 2 * np.log1p(ratio / SD_PRIOR_DF))


def _next_variance(variance: float, squares: float, effective_number: float, scale: float) -> float:
    """Take one of Schall's steps, under that prior."""
    from_prior = (SD_PRIOR_DF + 1) * variance / (SD_PRIOR_DF * scale**2 + variance)
    return float((squares + variance) / (max(effective_number, 0) + from_prior))


class _Iteration:
    """The current effects, variances, and coefficients less their prior mean."""

    def __init__(self, regression: AreaRegression) -> None:
        self._regression = regression
        n_areas, n_columns = regression.columns.shape
        self._area_scale = regression.unit * np.sqrt(AREA_VARIANCE_PRIOR_SCALE / 2)
        self.coefficients = np.zeros(n_columns)
        self.effects = np.zeros(n_areas)
        self.area_variance = self._area_scale**2 / 2
        self.lasting = np.zeros(0 if regression.place is None else regression.place.max() + 1)
        self.lasting_variance = self.area_variance
        self.set_variances = [scale**2 / 4 for _, scale in regression.shrunken_sets]
        self.relative_variances = np.ones(n_columns)  # of a coefficient, within its set

    @property
    def effect_variances(self) -> Floats:
        return self.area_variance + self._regression.added_variance

    @property
    def prior_variances(self) -> Floats:
        variances = np.full(len(self.coefficients), (LEVEL_PRIOR_SD * self._regression.unit) ** 2)
        sets = self._regression.shrunken_sets
        for (columns, _), variance in zip(sets, self.set_variances, strict=True):
            variances[columns] = variance * self.relative_variances[columns]
        return variances

    def _fitted(self, coefficients: Floats, lasting: Floats, effects: Floats) -> Floats:
        regression = self._regression
        fitted = regression.centre + regression.columns @ coefficients + effects
        return fitted if regression.place is None else fitted + lasting[regression.place]

    def _penalised_deviance(self, coefficients: Floats, lasting: Floats, effects: Floats) -> float:
        regression = self._regression
        with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long is halved
            fitted = self._fitted(coefficients, lasting, effects)
            deviance = regression.family.deviance(regression.y, fitted)
        penalty = np.sum(coefficients**2 / self.prior_variances)
        penalty += np.sum(effects**2 / self.effect_variances)
        penalty += np.sum(lasting**2) / self.lasting_variance
        return float(np.sum(deviance / regression.dispersion) + penalty)

    def _places(self, weights: Floats) -> IntegratedPlaces | None:
        regression = self._regression
        if regression.place is None:
            return None
        return IntegratedPlaces(
            regression.place, self.lasting_variance, regression.columns, weights
        )

    def _precision_factor(
        self, weights: Floats, places: IntegratedPlaces | None
    ) -> tuple[Floats, bool]:
        """Factor the coefficients' precision, with the effects integrated out."""
        root = self._regression.columns * np.sqrt(weights)[:, None]
        precision = root.T @ root + np.diag(1 / self.prior_variances)
        return linalg.cho_factor(precision - places.lost_precision if places else precision)

    def move_toward_mode(self) -> None:
        """Take a Newton step, or as much of it as is an improvement."""
        regression = self._regression
        fitted = self._fitted(self.coefficients, self.lasting, self.effects)
        score, information, _ = regression.family.scores_toward_mode(regression.rows(fitted), {})
        weighted_response = information * (fitted - regression.centre) + score
        kept = 1 / (1 + self.effect_variances * information)
        places = self._places(kept * information)
        canonical_mean = regression.columns.T @ (kept * weighted_response)
        if places:
            canonical_mean -= places.lost_canonical_mean(kept * weighted_response)
        goal = linalg.cho_solve(self._precision_factor(kept * information, places), canonical_mean)
        explained = regression.columns @ goal
        lasting_goal = self.lasting
        if places:
            lasting_goal = places.effects(kept * weighted_response, goal)
            explained += lasting_goal[regression.place]
        unexplained = weighted_response - information * explained
        effects_goal = self.effect_variances * kept * unexplained
        before = self._penalised_deviance(self.coefficients, self.lasting, self.effects)
        for halvings in range(_MOST_HALVINGS):
            share = 0.5**halvings
            coefficients = self.coefficients + share * (goal - self.coefficients)
            effects = self.effects + share * (effects_goal - self.effects)
            lasting = self.lasting + share * (lasting_goal - self.lasting)
            if self._penalised_deviance(coefficients, lasting, effects) <= before:
                self.lasting = lasting
                self.coefficients = coefficients
                self.effects = effects
                return

    def measure_curvature(self) -> None:
        """Find the normal approximation around the current point."""
        regression = self._regression
        rows = regression.rows(self._fitted(self.coefficients, self.lasting, self.effects))
        self._information = regression.family.scores(rows, {}).information
        self._kept = 1 / (1 + self.effect_variances * self._information)
        self._integrated = self._places(self._kept * self._information)
        factor = self._precision_factor(self._kept * self._information, self._integrated)
        self._log_determinant = 2 * np.log(np.diag(factor[0])).sum()
        self._covariance = linalg.cho_solve(factor, np.eye(len(self.coefficients)))
        if self._integrated:
            self._log_determinant += self._integrated.log_determinant
            variances = self._integrated.fitted_variances(regression.columns, self._covariance)
            self._regression_variance = variances
            return
        projected = regression.columns @ self._covariance
        self._regression_variance = np.einsum("ij,ij->i", projected, regression.columns)

    def update_variances(self, lets_coefficients_differ: bool) -> None:
        """Move each variance toward its mode."""
        weights = self._kept * self._information
        from_regression = self.effect_variances * weights**2 * self._regression_variance
        effective_numbers = 1 - self._kept - from_regression
        is_ordinary = self._regression.added_variance == 0
        self.area_variance = _next_variance(
            self.area_variance,
            np.sum(self.effects[is_ordinary] ** 2),
            effective_numbers[is_ordinary].sum(),
            self._area_scale,
        )
        if self._integrated:
            self.lasting_variance = _next_variance(
                self.lasting_variance,
                np.sum(self.lasting**2),
                self._integrated.effective_number(self._covariance),
                self._area_scale,
            )
        posterior_variances = np.diag(self._covariance)
        determined = 1 - posterior_variances / self.prior_variances
        squares = self.coefficients**2 / self.relative_variances
        for k, (columns, scale) in enumerate(self._regression.shrunken_sets):
            self.set_variances[k] = _next_variance(
                self.set_variances[k], squares[columns].sum(), determined[columns].sum(), scale
            )
        if lets_coefficients_differ and self.set_variances:
            # A t prior is a normal one whose variance follows the coefficient's expected square.
            linear, _ = self._regression.shrunken_sets[0]
            expected_squares = (self.coefficients**2 + posterior_variances)[linear]
            relative_squares = expected_squares / self.set_variances[0]
            df = COEFFICIENT_PRIOR_DF
            self.relative_variances[linear] = (df + relative_squares) / (df + 1)

    def result(self) -> Approximation:
        """Summarise the current point."""
        regression = self._regression
        log_evidence = -0.5 * (
            self._penalised_deviance(self.coefficients, self.lasting, self.effects)
            - np.log(self._kept).sum()
            + self._log_determinant
            + np.log(self.prior_variances).sum()
        )
        log_evidence += _log_sd_prior(self.area_variance, self._area_scale)
        if self._integrated:
            log_evidence += _log_sd_prior(self.lasting_variance, self._area_scale)
        for (_, scale), variance in zip(regression.shrunken_sets, self.set_variances, strict=True):
            log_evidence += _log_sd_prior(variance, scale)
        predictions = _left_out_predictions(
            self._fitted(self.coefficients, self.lasting, np.zeros(1)),
            self._regression_variance,
            self.effects,
            self.effect_variances,
            self.area_variance,
            self._information,
        )
        return Approximation(
            float(log_evidence), np.sqrt(self.prior_variances), predictions, self.coefficients
        )


def approximate_fit(
    regression: AreaRegression, *, lets_coefficients_differ: bool = False
) -> Approximation:
    """Fit the model roughly. If asked, strong covariates get wider priors than weak ones."""
    iteration = _Iteration(regression)
    for _ in range(_ROUNDS):
        iteration.move_toward_mode()
        iteration.measure_curvature()
        iteration.update_variances(lets_coefficients_differ)
    iteration.move_toward_mode()
    iteration.measure_curvature()
    return iteration.result()
