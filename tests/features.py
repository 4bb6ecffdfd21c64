"""Populations with any of the features that terms describe, and surveys of them."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import pymc_sae as sae
from pymc_sae import terms

FORMULA = "y ~ a + b"
TERMS = {
    "effect": terms.Effect("trade"),
    "smooth": terms.Smooth("a"),
    "area_means": terms.AreaMeans(),
    "interactions": terms.Interactions(),
    "area_interactions": terms.AreaInteractions(),
    "area_slope": terms.AreaSlope("a"),
    "fitted_slope": terms.AreaSlope(),
    "spread": terms.Spread("b"),
    "fitted_spread": terms.Spread(),
    "known_spread": terms.Spread(known="variance"),
    "area_spread": terms.AreaSpread(),
    "zeros": terms.Zeros(),
}
EVERY_TERM = list(TERMS.values())


class Population(NamedTuple):
    sample: pd.DataFrame
    census: pd.DataFrame  # with the true mean, log SD and chance of each unit

    def prepared(self, formula=FORMULA, **options):
        options = {"area": "area", "census": self.census, "unit": "id", **options}
        return sae.prepare(formula, self.sample, **options)

    def by_means(self, **options):
        means = self.census.groupby("area")[["a", "b", "variance"]].mean()
        means = means.assign(N=self.census.groupby("area").size(), zone=means.index % 6)
        sample = self.sample.assign(zone=self.sample["area"] % 6)
        return sae.prepare(FORMULA, sample, area="area", means=means, size="N", **options)


@functools.cache
def population(*features, seed=0, m=24, size=60, n=10, unsampled=3, wide=0.08):
    rng, count = np.random.default_rng(seed), m * size
    area = np.repeat(np.arange(m), size)
    a, b = (rng.normal(0, 0.7, m)[area] + rng.normal(size=count) for _ in "ab")
    b = np.clip(b, -3, 3)
    trade = (rng.integers(0, 12, m)[area] + rng.integers(0, 4, count)) % 12
    village, variance = np.arange(count) // 10, np.exp(rng.normal(0, 1.5, count))
    a_mean = (np.bincount(area, a) / size)[area]
    fitted = a + 0.5 * b
    means = {
        "effect": rng.normal(0, 1.2, 12)[trade],
        "smooth": 1.5 * np.sin(1.5 * a),
        "area_means": 1.5 * a_mean,
        "interactions": 0.7 * np.clip(a, -3, 3) * b,
        "area_interactions": 1.2 * a_mean * np.clip(b, -2.5, 2.5),
        "area_slope": rng.normal(0, 1, m)[area] * (a - a_mean),
        "fitted_slope": rng.normal(0, 1, m)[area]
        * (fitted - np.bincount(area, fitted)[area] / size),
        "village": rng.normal(0, 0.7, count // 10 + 1)[village],
    }
    spreads = {
        "spread": 0.5 * b,
        "fitted_spread": 0.45 * np.clip(fitted, -4, 4),
        "known_spread": 0.5 * np.log(variance),
        "area_spread": rng.normal(0, 0.6, m)[area],
    }
    mean = 30 + fitted + rng.normal(0, 0.5, m)[area] + sum(means.get(own, 0) for own in features)
    log_sd = sum((spreads.get(own, 0) for own in features), np.zeros(count))
    errors = rng.normal(size=count) * np.where(rng.random(count) < wide, 4, 1)
    chance = special.expit(0.5 + 1.5 * a + rng.normal(0, 0.5, m)[area]) ** ("zeros" in features)
    y = np.maximum(mean + np.exp(log_sd) * errors, 0.1) * (rng.random(count) < chance)
    census = pd.DataFrame(
        {"id": np.arange(count), "area": area, "village": village, "trade": trade, "a": a, "b": b}
    ).assign(variance=variance, y=y, mean=mean, log_sd=log_sd, chance=chance)
    surveyed = census[census["area"] < m - unsampled]
    if "village" in features:  # two villages an area
        surveyed = surveyed[surveyed["village"] % (size // 10) < 2]
    sample = surveyed.groupby("area").sample(n, random_state=seed)
    return Population(sample.assign(w=np.exp(rng.normal(0, 0.5, len(sample)))), census)


def fitted(data, model="gdm", sampler="gibbs", **options):
    options = {"random_seed": 1, "progressbar": False, **options}
    return sae.fit(data, model, sampler=sampler, **options)
