"""The preliminary fit's variances, where blocks overlap so much that they must move together.

Each step is Newton's on the log variances, with the average information of Gilmour, Thompson and
Cullis (1995). The coefficients are integrated out, to a normal approximation.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_sae._runtime.arrays import Bools, Floats, Ints, sum_by
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.models.markov_field.solving import ConstrainedSolver

_PROBES = 8  # of a trace. Its error is then well under the sampling error of a variance
_LEAST_CURVATURE = 0.25  # in a log variance, whose SD is then at most 2
_LONGEST_STEP = 1.5
# Coordinates that were made for too large a variance only slow NUTS down, but those for too small
# a one make it diverge. So the fit is drawn upward, as by this power of the variance.
_UPWARD_POWER = 1.0


class JointPosterior(NamedTuple):
    """The normal approximation for the dense coefficients, followed by the effects."""

    solver: ConstrainedSolver  # for the effects, given the dense coefficients
    sums: sparse.csr_array  # of the effects
    slopes: Floats  # by which the effects fall as the dense coefficients rise
    dense_covariance: Floats
    mode: Floats
    owner: Ints
    prior_precision: sparse.csr_array  # 0 where no variance is learned

    def times_covariance(self, vectors: Floats) -> Floats:
        """Multiply some columns by the covariance."""
        of_dense, of_effects = np.split(vectors, [len(self.dense_covariance)])
        dense = self.dense_covariance @ (of_dense - self.slopes.T @ of_effects)
        return np.vstack([dense, self.solver.solve(of_effects) - self.slopes @ dense])

    def effective_numbers(self) -> Floats:
        """Count how many of each block's coefficients the data determine, and not the prior.

        That is a trace, which is exact for a dense block and else Hutchinson's estimate.
        """
        n_dense = len(self.dense_covariance)
        n_variances = self.owner.max() + 1
        dense_shares = (
            1 - np.diag(self.dense_covariance) * self.prior_precision.diagonal()[:n_dense]
        )
        is_learned = self.owner[:n_dense] >= 0
        numbers = sum_by(self.owner[:n_dense][is_learned], dense_shares[is_learned], n_variances)

        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.mode) - n_dense, _PROBES))
        signs -= self.sums.T @ ((self.sums @ signs) / self.sums.sum(axis=1)[:, None])
        signs = np.pad(signs, ((n_dense, 0), (0, 0)))
        for number in np.unique(self.owner[n_dense:]):
            probes = signs * (self.owner == number)[:, None]
            determined = probes - self.times_covariance(self.prior_precision @ probes)
            numbers[number] = np.sum(determined * probes) / _PROBES
        return numbers.clip(0)

    def prior_slopes(self) -> Floats:
        """Give, for each variance, the prior's pressure on its block's mode, as a column."""
        is_in_block = self.owner[:, None] == np.arange(self.owner.max() + 1)
        return (self.prior_precision @ self.mode)[:, None] * is_in_block


def stepped_log_variances(
    posterior: JointPosterior,
    effective_numbers: Floats,
    variances: Floats,
    scales: Floats,
    is_drawn_up: Bools,
) -> Floats:
    """Take a step. Return each log variance's new value, with one SD to each side, as a row."""
    prior_slopes = posterior.prior_slopes()
    squares = posterior.mode @ prior_slopes
    of_likelihood = 0.5 * (squares - effective_numbers)
    information = 0.5 * (
        np.diag(squares) - prior_slopes.T @ posterior.times_covariance(prior_slopes)
    )

    share = variances / (variances + SD_PRIOR_DF * scales**2)
    of_prior = np.where(np.isfinite(scales), 0.5 - (SD_PRIOR_DF + 1) / 2 * share, 1.0)
    prior_curvature = (SD_PRIOR_DF + 1) / 2 * share * (1 - share)
    # Where the data would have a variance be 0, their log likelihood falls as its exponential.
    curvature = prior_curvature + np.maximum(-of_likelihood, 0) + _LEAST_CURVATURE
    covariance = np.linalg.inv(information + np.diag(curvature))
    step = covariance @ (of_likelihood + of_prior + _UPWARD_POWER * is_drawn_up)
    centres = np.log(variances) + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    return centres[:, None] + np.sqrt(np.diag(covariance))[:, None] * np.array([-1, 0, 1])
