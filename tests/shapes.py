"""Populations whose responses have many shapes, with a census or with area means."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_sae as sae
from pymc_sae.data.response.mistakes import mistakes_among


class Noise(NamedTuple):
    """What a shape is made from: a linear predictor, and random values for each unit."""

    eta: np.ndarray
    normal: np.ndarray
    uniform: np.ndarray
    rng: np.random.Generator


def hours(u):
    part_time = np.clip(np.round(25 + 10 * u.normal), 1, 70)
    return np.where(u.uniform < expit(1 + u.eta), 40, part_time)


def rounded_incomes(u):
    income = np.exp(9 + u.eta + 0.5 * u.normal)
    return np.where(u.uniform < 0.6, np.maximum(income.round(-4), 5000), income.round())


def overdispersed(u):
    return u.rng.negative_binomial(0.5, 0.5 / (0.5 + np.exp(u.eta)))


SHAPES = {
    "rare yes": lambda u: u.uniform < expit(u.eta - 2.4),
    "common yes": lambda u: u.uniform < expit(u.eta + 2.4),
    "coded 1 and 2": lambda u: 1 + (u.uniform < expit(2 * u.eta - 1)),
    "hours": hours,
    "rounded incomes": rounded_incomes,
    "scores": lambda u: np.clip(np.round(3.8 + u.eta + u.normal), 1, 5),
    "many zeros": lambda u: np.exp(u.eta + 0.7 * u.normal) * (u.uniform < expit(u.eta - 1)),
    "high second mode": lambda u: 10 + u.eta + 0.3 * u.normal + 30 * (u.uniform < 0.08),
    "low second mode": lambda u: 40 + u.eta + 0.3 * u.normal - 30 * (u.uniform < 0.04),
    "small counts": lambda u: u.rng.poisson(np.exp(u.eta - 1.5)),
    "overdispersed counts": overdispersed,
    "percentages": lambda u: 100 * expit(2 * u.eta + 1 + 1.5 * u.normal),
    "proportions": lambda u: expit(u.eta - 0.5 + u.normal),
    "normal": lambda u: u.eta + u.normal,
    "gains and losses": lambda u: (
        np.exp(u.eta + 0.7 * u.normal) * np.where(u.uniform < 0.15, -1, 1)
    ),
    "lognormal": lambda u: np.exp(9 + u.eta + 0.9 * u.normal),
    "Student's t": lambda u: 30 + u.eta + u.rng.standard_t(3, len(u.eta)),
    "Pareto": lambda u: np.exp(u.eta) * u.uniform**-0.4,
}


class Population(NamedTuple):
    sample: pd.DataFrame
    census: pd.DataFrame

    def prepared(self, table="census", formula="y ~ x + z", **options):
        if table == "census":
            options |= {"census": self.census.drop(columns="y"), "unit": "id"}
        else:
            means = self.census.groupby("area").agg(
                x=("x", "mean"), z=("z", "mean"), N=("x", "size")
            )
            options |= {"means": means, "size": "N"}
        return sae.prepare(formula, self.sample, area="area", **options)

    def with_sampled(self, change):
        return self._replace(sample=self.sample.assign(y=change(self.sample["y"])))

    @property
    def truth(self):
        return self.census.groupby("area")["y"].mean()


@functools.cache
def population(shape, seed=0, m=30, size=200, n=20):
    rng, area = np.random.default_rng([seed, *shape.encode()]), np.repeat(np.arange(m), size)
    x = rng.normal(size=len(area)) + rng.normal(0, 0.4, m)[area]
    z = rng.integers(0, 2, len(area))
    eta = 0.5 * x + 0.3 * z + rng.normal(0, 0.3, m)[area]
    y = SHAPES[shape](Noise(eta, rng.normal(size=len(area)), rng.random(len(area)), rng))
    census = pd.DataFrame({"id": np.arange(len(area)), "area": area, "x": x, "z": z, "y": 1.0 * y})
    return Population(census.groupby("area").sample(n, random_state=seed), census)


def automatic(data, **options):
    """A short fit, for tests of what follows from the draws."""
    options = {"draws": 150, "tune": 150, "chains": 2, "random_seed": 1, **options}
    return sae.fit(data, "auto", progressbar=False, **options)


def found(sample, y=None):
    x = np.column_stack([np.ones(len(sample)), sample[["x", "z"]]])
    return mistakes_among(np.asarray(sample["y"] if y is None else y), x, sample["area"].to_numpy())
