"""The data that the benchmarks fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import pymc_sae as sae

# Areas, covariates, and rows in each area.
SHAPES = {
    "2400": (120, 5, 20),
    "5k": (50, 5, 100),
    "10k": (100, 10, 100),
    "100k": (1000, 10, 100),
    "1m": (10_000, 10, 100),
    "30k-areas": (30_000, 5, 6),
}


@dataclass(frozen=True)
class Case:
    """A sample with columns ``y``, ``area`` (from 0) and covariates, and its area means."""

    sample: pd.DataFrame
    means: pd.DataFrame

    @property
    def covariates(self) -> list[str]:
        """The covariates' names."""
        return [name for name in self.means if name not in ("area", "N")]

    @property
    def formula(self) -> str:
        """The fixed part of the model."""
        return "y ~ " + " + ".join(self.covariates)

    def prepared(self) -> sae.SAEData:
        """Prepare it."""
        return sae.prepare(self.formula, self.sample, area="area", means=self.means, size="N")


def load_case(name: str) -> Case:
    """Give corn, reduced corn, or equal areas with 10% of errors at five times the SD."""
    if name.startswith("corn"):
        corn, covariates = sae.datasets.corn(), ["corn_pixels", "soy_pixels"]
        area = pd.Index(corn.means["county"]).get_indexer(corn.sample["county"])
        sample = corn.sample[covariates].assign(y=corn.sample["corn_hectares"], area=area)
        means = corn.means[covariates].assign(area=np.arange(12), N=corn.means["N"])
        return Case(sample if name == "corn" else sample.drop(32), means)
    (m, q, rows), rng = SHAPES[name], np.random.default_rng(0)
    area, names = np.repeat(np.arange(m), rows), [f"x{k}" for k in range(q)]
    x = rng.normal(1, 1, (len(area), q))
    errors = rng.normal(size=len(area)) * np.where(rng.random(len(area)) < 0.1, 5, 1)
    y = 1 + x.sum(axis=1) + rng.normal(size=m)[area] + errors
    means = pd.DataFrame(rng.normal(1, 0.02, (m, q)), columns=names).assign(area=np.arange(m))
    return Case(pd.DataFrame(x, columns=names).assign(y=y, area=area), means.assign(N=100 * rows))
