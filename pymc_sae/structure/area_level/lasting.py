"""The areas' lasting effects, in the quick approximate fit of several periods."""

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by


class IntegratedPlaces:
    """What a weighted regression becomes when each place's effect is integrated out.

    ``weights`` are the rows' precisions, with their own effects integrated out already.
    """

    def __init__(self, place: Ints, variance: float, columns: Floats, weights: Floats) -> None:
        self._place = place
        self._variance = variance
        information = np.bincount(place, weights)
        self._column_sums = sum_by(place, columns * weights[:, None], len(information))
        self._inflation = 1 + variance * information
        self._conditional_variance = variance / self._inflation

    @property
    def lost_precision(self) -> Floats:
        """What the places take from the coefficients' precision."""
        return (self._column_sums.T * self._conditional_variance) @ self._column_sums

    @property
    def log_determinant(self) -> float:
        """What they add to the log determinant of the rows' covariance."""
        return float(np.log(self._inflation).sum())

    def lost_canonical_mean(self, weighted_response: Floats) -> Floats:
        """Give what they take from the coefficients' canonical mean."""
        return self._column_sums.T @ self.effects(weighted_response, None)

    def effects(self, weighted_response: Floats, coefficients: Floats | None) -> Floats:
        """Give their conditional mode."""
        sums = np.bincount(self._place, weighted_response)
        if coefficients is not None:
            sums = sums - self._column_sums @ coefficients
        return self._conditional_variance * sums

    def fitted_variances(self, columns: Floats, covariance: Floats) -> Floats:
        """Give the posterior variance of each row's regression value plus its place's effect."""
        slopes = self._conditional_variance[:, None] * self._column_sums
        net_columns = columns - slopes[self._place]
        from_coefficients = np.einsum("ij,ij->i", net_columns @ covariance, net_columns)
        return from_coefficients + self._conditional_variance[self._place]

    def effective_number(self, covariance: Floats) -> float:
        """Count how many of the effects the data determine."""
        slopes = self._conditional_variance[:, None] * self._column_sums
        variances = self._conditional_variance + np.einsum("ij,ij->i", slopes @ covariance, slopes)
        return float(np.sum(1 - variances / self._variance))
