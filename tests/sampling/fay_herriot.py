"""Fay and Herriot's posterior by quadrature over the area variance, with no code of the package."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Posterior(NamedTuple):
    """A mixture of normals for each area's theta, with a row for each node."""

    variances: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    def expected(self, function=lambda theta: theta):
        nodes, masses = np.polynomial.hermite_e.hermegauss(40)
        values = function(self.means[..., None] + self.sds[..., None] * nodes)
        return self.weights @ (values @ masses) / masses.sum()

    def cdf(self, theta):
        return self.weights @ special.ndtr((theta - self.means) / self.sds)


def given_variance(y, psi, x, variance):
    """The restricted log likelihood, and every area's conditional mean and SD. y may hold NaN."""
    is_seen = ~np.isnan(y)
    weight = np.where(is_seen, 1 / (psi + variance), 0)
    y = np.nan_to_num(y)
    covariance = np.linalg.inv(x.T @ (weight[:, None] * x))
    synthetic = x @ covariance @ x.T @ (weight * y)
    log_determinants = np.log(weight[is_seen]).sum() + np.linalg.slogdet(covariance)[1]
    log_likelihood = (log_determinants - weight @ (y - synthetic) ** 2) / 2
    gamma = variance * weight
    from_beta = (1 - gamma) ** 2 * np.einsum("ij,jk,ik->i", x, covariance, x)
    mean = gamma * y + (1 - gamma) * synthetic
    return log_likelihood, mean, np.sqrt((1 - gamma) * variance + from_beta)


def by_quadrature(y, psi, x, log_prior=np.zeros_like):
    y, psi, x = (np.asarray(values, float) for values in (y, psi, x))
    variances = (np.nanvar(y) + np.nanmedian(psi)) * np.exp(np.linspace(-20, 5, 1001))
    rows = [given_variance(y, psi, x, variance) for variance in variances]
    log_likelihood, means, sds = map(np.array, zip(*rows, strict=True))
    weights = special.softmax(log_likelihood + np.log(variances) + log_prior(variances))
    return Posterior(variances, weights, means, sds)
