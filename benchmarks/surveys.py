"""Clustered surveys, each with the population that it came from."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sae as sae

_DATA = Path(os.environ.get("PYMC_SAE_DATA", Path(__file__).parents[2] / "shared" / "data"))
PAKISTAN = _DATA / "populations" / "pakistan.csv.gz"


@dataclass(frozen=True)
class Survey:
    """A population with columns ``y``, ``area``, ``cluster`` and covariates, and a sample of it."""

    population: pd.DataFrame
    sample: pd.DataFrame  # with the weight ``w`` too

    @property
    def right_side(self) -> str:
        """The covariates, as a formula has them."""
        return " + ".join(self.population.columns.drop(["y", "area", "cluster"]))

    def prepared(self) -> sae.SAEData:
        """Prepare it."""
        census = self.population.drop(columns="y")
        design = {"weights": "w", "cluster": "cluster"}
        return sae.prepare(
            f"y ~ {self.right_side}", self.sample, area="area", census=census, **design
        )


def pakistan() -> Survey:
    """Draw 240 of the clusters, and up to 10 households in each."""
    units, rng = pd.read_csv(PAKISTAN).query("y > 0"), np.random.default_rng(0)
    clusters = units["cluster"].unique()
    chosen = units[units["cluster"].isin(rng.choice(clusters, 240, replace=False))]
    sample = chosen.sample(frac=1, random_state=rng).groupby("cluster").head(10).sort_index()
    within = chosen["cluster"].value_counts() / sample["cluster"].value_counts()
    return Survey(units, sample.assign(w=sample["cluster"].map(within) * len(clusters) / 240))


def simulated(rows: int) -> Survey:
    """Sample half of a population with 100 sampled rows and 8 clusters in each area."""
    rng, cluster = np.random.default_rng(0), np.arange(2 * rows) // 25
    area, x = cluster // 8, rng.normal(size=(2 * rows, 5))
    errors = rng.normal(0, 0.4, len(x)) * np.where(rng.random(len(x)) < 0.1, 3, 1)
    effects = rng.normal(0, 0.2, len(x))[area] + rng.normal(0, 0.15, len(x))[cluster]
    y = np.exp(8 + 0.2 * x.sum(axis=1) + 0.05 * x[:, 0] ** 2 + effects + errors)
    units = pd.DataFrame(x).add_prefix("x").assign(y=y, area=area, cluster=cluster)
    return Survey(units, units.iloc[::2].assign(w=2.0))
