"""The log densities of the discrete models, written from their definitions.

Only the terms' columns and prior scales come from the package.
"""

import functools

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_sae as sae
from pymc_sae import terms
from pymc_sae.models.resolving import resolve_model
from tests.features import TERMS

FORMULA = "y ~ a + b"
CATEGORIES = ["walk", "bus", "car", "bike"]  # from the most common to the rarest
MEAN_TERMS = [TERMS[name] for name in ("effect", "smooth", "interactions", "area_slope")]
# The model's name, the response, and the options of prepare and of fit.
CASES = {
    "logistic": ("logistic", "yes", {}, {}),
    "logistic with all": (
        "logistic",
        "yes",
        {"cluster": "village"},
        {"terms": MEAN_TERMS, "weighted": True},
    ),
    "count": ("negative_binomial", "visits", {}, {}),
    "count with all": (
        "negative_binomial",
        "visits",
        {"cluster": "village", "exposure": "months"},
        {"terms": MEAN_TERMS, "weighted": True},
    ),
    "hurdle": (
        "negative_binomial",
        "visits",
        {"cluster": "village", "exposure": "months"},
        {"terms": [terms.Zeros()], "weighted": True},
    ),
    "automatic count": ("auto", "visits", {"exposure": "months"}, {}),
    "categories": ("multinomial", "travel", {}, {}),
    "categories with all": (
        "multinomial",
        "travel",
        {"cluster": "village"},
        {"terms": [TERMS["effect"], TERMS["area_slope"]], "weighted": True},
    ),
    "automatic categories": ("auto", "travel", {}, {}),
}


@functools.cache
def tables():
    """A sample and its census. The areas are in no order, and one is unsampled."""
    rng, n = np.random.default_rng(0), 72
    census = pd.DataFrame({"area": np.repeat([4, 1, 5, 0, 3, 2], 15)})
    census["village"] = 2 * census["area"] + census.index % 2
    census["trade"] = census.index % 4
    census["a"], census["b"] = rng.normal([[2], [0]], [[3], [1]], (2, len(census)))
    census["months"] = rng.integers(1, 13, len(census))
    sample = census[:n].sample(frac=1, random_state=0).reset_index(drop=True)
    sample["w"] = np.exp(rng.normal(0, 0.5, n))
    sample["yes"] = (rng.logistic(size=n) < sample["b"]).astype(int)
    sample["visits"] = rng.poisson(sample["months"] * rng.gamma(1, 0.5, n) * np.exp(sample["b"]))
    sample.loc[:2, "visits"] = 64, 65, 66  # where the kernel turns from a sum to an integral
    sample.loc[3, ["visits", "months"]] = 0
    sample["travel"] = rng.permutation(np.repeat(CATEGORIES, [30, 20, 14, 8]))
    return sample, census


class Hierarchy:
    """One of the cases. Its response may be replaced by ``y``."""

    def __init__(self, case, y=None):
        self.name, response, self.design, self.options = CASES[case]
        sample, census = tables()
        self.sample = sample.assign(y=sample[response] if y is None else y)
        self.data = sae.prepare(
            FORMULA, self.sample, area="area", census=census, weights="w", **self.design
        )
        self.spec, self.survey = resolve_model(self.name, self.data._survey, **self.options)
        self.structure = self.spec.structure
        self.x = np.column_stack([np.ones(len(sample)), sample["a"], sample["b"]])
        self.exposure = np.ones(len(sample))
        if "exposure" in self.design:
            self.exposure = np.maximum(sample["months"].to_numpy(), 1e-100)
        self.weight = np.ones(len(sample))
        if self.options.get("weighted"):  # to sum to each area's effective size
            by_area = sample.assign(square=sample["w"] ** 2).groupby("area").transform("sum")
            self.weight = (sample["w"] * by_area["w"] / by_area["square"]).to_numpy()
        self.parts = self.structure.on_every_unit(self.survey)

    def pymc_model(self, parameterization="whitened"):
        return sae.pymc_model(
            self.data, self.name, parameterization=parameterization, **self.options
        )

    def predictor(self, number, at):
        part, design = self.parts[number].part, self.parts[number].mean
        of_blocks = part.mean.evaluate(design, lambda name: np.asarray(at[name])[None])[0]
        return of_blocks - design.offset + np.log(self.exposure)

    def _regression_prior(self, beta, rows, centre, unit):
        x = self.x[rows]
        level = stats.norm(centre, 5 * unit).logpdf(x.mean(axis=0) @ beta)
        return level + stats.norm(0, unit).logpdf((x.std(axis=0) * beta)[1:]).sum()

    def _effects_scale(self, unit):
        """The scale of the prior on the SD of the areas, or of the clusters."""
        return 0.2 if self.name == "auto" else 0.5 * unit

    def _effects_prior(self, blocks, at, unit):
        total = 0.0
        for block in blocks:
            is_cluster = block.shared_dim == "cluster"
            scale = self._effects_scale(unit) if is_cluster else block.prior.scale
            total += stats.norm(0, np.sqrt(at[block.variance])).logpdf(at[block.name]).sum()
            total += half_t_of_root(at[block.variance], scale)
        return total

    def _part_prior(self, number, at, rows, centre, unit):
        part = self.parts[number].part
        assert part.areas.prior.scale == self._effects_scale(unit)
        total = self._regression_prior(at[part.regression.name], rows, centre, unit)
        return total + self._effects_prior(part.learned_blocks, at, unit)

    def of_binary_part(self, at):
        number = len(self.parts) - 1
        centre = -np.log(self.exposure.mean())
        signs = np.where(self.sample["y"] > 0, 1, -1)
        likelihood = self.weight @ special.log_expit(signs * self.predictor(number, at))
        return likelihood + self._part_prior(number, at, slice(None), centre, 1.8)

    def of_count_part(self, at):
        least = len(self.parts) - 1
        rows = self.sample["y"].to_numpy() >= least
        y = self.sample["y"].to_numpy()[rows] - least
        centre = np.log((y.sum() + 0.5) / self.exposure[rows].sum())
        chances = log_chances_of_counts(y, self.predictor(0, at)[rows], at["dispersion"])
        prior = self._part_prior(0, at, rows, centre, 1.0) + half_t_of_root(at["dispersion"], 1.0)
        return self.weight[rows] @ chances + prior

    def of_categories(self, at):
        log_odds = [np.zeros(len(self.sample))]
        names = [f"v_{label}" for label in CATEGORIES[1:]]
        total = area_effects_prior(at, names, self._effects_scale(1.8))
        for number, label in enumerate(CATEGORIES[1:]):
            log_odds.append(self.predictor(number, at))
            total += self._regression_prior(at[f"beta_{label}"], slice(None), 0.0, 1.8)
            total += self._effects_prior(self.parts[number].part.learned_blocks[1:], at, 1.8)
        is_observed = self.sample["y"].to_numpy() == np.array(CATEGORIES)[:, None]
        return total + self.weight @ (special.log_softmax(log_odds, axis=0) * is_observed).sum(0)

    def log_density(self, at):
        """Of the whole model at named values, up to a constant."""
        if self.structure.categories:
            return self.of_categories(at)
        if self.structure.is_binary:
            return self.of_binary_part(at)
        return self.of_count_part(at) + (self.of_binary_part(at) if self.structure.hurdle else 0)


def half_t_of_root(variance, scale):
    """The log density of a variance whose root has a half-t prior."""
    return stats.t(4, 0, scale).logpdf(np.sqrt(variance)) - 0.5 * np.log(variance)


def log_chances_of_counts(y, log_means, dispersion):
    """The negative binomial's, term by term. scipy's overflows, or rounds, at the extremes."""
    rising = np.r_[0, np.cumsum(np.log1p(np.arange(y.max(), dtype=np.longdouble) * dispersion))]
    log_ratio = np.log1p(dispersion * np.exp(log_means))
    kernel = y * log_means - (y + 1 / dispersion) * log_ratio
    return (rising[y] + kernel - special.gammaln(y + 1)).astype(float)


def area_effects_prior(at, names, scale=0.9):
    """The log density of the categories' area effects, with their variances and correlations."""
    count = len(names)
    correlation = np.eye(count)
    for j, k in zip(*np.triu_indices(count, 1), strict=True):
        correlation[j, k] = correlation[k, j] = at[f"rho_{names[j]}_{names[k]}"]
    sds = np.sqrt([at[f"sigma2_{name}"] for name in names])
    covariance = correlation * np.outer(sds, sds)
    effects = np.column_stack([at[name] for name in names])
    total = stats.multivariate_normal(cov=covariance).logpdf(effects).sum()

    # The priors are on each category's regression on the earlier ones. The determinants take that
    # to the covariances, and the SDs take those to the correlations.
    total += half_t_of_root(covariance[0, 0], scale)
    for k in range(1, count):
        slopes = np.linalg.solve(covariance[:k, :k], covariance[:k, k])
        total += stats.norm(0, k**-0.5).logpdf(slopes).sum()
        total += half_t_of_root(covariance[k, k] - slopes @ covariance[:k, k], scale)
        total -= np.linalg.slogdet(covariance[:k, :k])[1]
    return total + (count - 1) * np.log(sds).sum()
