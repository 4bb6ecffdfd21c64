"""A family, a prior and a kind of observation that the package has never seen.

They prove that each seam needs no change elsewhere.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_sae.data.observations import Observations
from pymc_sae.estimation.direct.table import direct_table_of
from pymc_sae.structure.blocks import Dense, Term
from pymc_sae.structure.families.base import Family, Scores
from pymc_sae.structure.families.symmetric import SymmetricErrors
from pymc_sae.structure.priors import Fixed, Independent


@dataclass(frozen=True, eq=False)
class RandomWalk(Independent):
    """Each coefficient is the one before it, plus a normal step."""

    sums: np.ndarray
    is_independent = False

    @classmethod
    def of(cls, scale, size):
        return cls(scale, np.tri(size))

    @classmethod
    def coefficients(cls, normals, hyperparameters, fields):
        return hyperparameters["sigma2"] ** 0.5 * (fields["sums"] * normals).sum(axis=1)


class Poisson(Family):
    name = "poisson"
    words = "Poisson counts"
    method = "The counts are Poisson."
    link = "log mean"
    prior_unit = 1.0

    def distribution(self, pm, fitted, log_sd, values):
        return pm.Poisson.dist(pm.math.exp(fitted))

    def expected(self, fitted):
        return np.exp(fitted)

    def ordinary_sd(self, rows, values):
        return np.exp(rows.fitted / 2)

    def log_likelihood(self, rows, values):
        return rows.y * rows.fitted - np.exp(rows.fitted) - special.gammaln(rows.y + 1)

    def scores(self, rows, values):
        mean = np.exp(rows.fitted)
        return Scores(rows.y - mean, mean, np.zeros_like(mean))

    def tails(self, rows, values):
        counts = stats.poisson(np.exp(rows.fitted))
        return counts.cdf(rows.y - 1), counts.sf(rows.y)

    def simulate(self, noise, fitted, log_sd, values):
        return stats.poisson.ppf(noise.uniform(), np.exp(fitted)).clip(0)

    def on_link_scale(self, y):
        return np.log(y + 0.5)


class KnownVariances(SymmetricErrors):
    """Fay and Herriot's errors: standard normal, times each row's known SD."""

    name = "known"
    words = "normal errors of known variance"
    method = "The errors' variances are known."

    def distribution(self, pm, fitted, log_sd, values):
        return pm.Normal.dist(fitted, pm.math.exp(log_sd))

    def ordinary_sd(self, rows, values):
        return np.exp(rows.log_sd)

    def log_density(self, squares, values):
        return -0.5 * (squares + np.log(2 * np.pi))

    def precision(self, squares, values):
        return np.ones_like(squares)

    def error_cdf(self, errors, values):
        return special.ndtr(errors)

    def draw_errors(self, noise, values):
        return noise.normal_and_uniform()[0]

    def mean_variance(self, rng, count, values):
        return 1.0


@dataclass(frozen=True, eq=False)
class AreaEstimates(Observations):
    """One direct estimate for each sampled area. Its standard error is the added column."""


@direct_table_of.register
def _from_area_estimates(rows: AreaEstimates, data, target, groups, ci_prob, standings):
    shares = data.areas.size[rows.area] / data.areas.size[rows.area].sum()
    estimate, sd = shares @ rows.raw, np.linalg.norm(shares * rows.added[:, 0])
    lower, upper = stats.norm(estimate, sd).interval(ci_prob)
    return pd.DataFrame([{"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}])


@dataclass(frozen=True, repr=False)
class StandardErrors(Term):
    def learn(self, setting):
        return [Dense(name="se", term=self, labels=(), prior=Fixed(0.0), to_spread=True)]

    def replay(self, block, rows):
        return np.log(rows.added[:, 0])
