"""How much of the response's variation the model explains, and where the rest lies."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.sampling.run import Run

_VALUES = 2_000_000


def variance_shares(run: Run) -> pd.Series:
    """Give the posterior mean shares, on the model's scale, in Nakagawa and Schielzeth's way.

    The covariates' share is the marginal R², and all but the units' is the conditional one.
    """
    sample = run.samples[0]
    draws = run.draws.take(run.draws.spaced(min(max(_VALUES // len(sample.y), 8), 1000)))
    mean, clusters = sample.part.mean, sample.part.clusters
    areas = mean.indexed[0]
    with single_threaded_blas:
        fitted = sample.units(draws.flat).fitted
    fixed = fitted.copy()
    for k, block in enumerate(mean.indexed):
        if block is areas or block is clusters:
            fixed -= draws.flat(block.name)[:, sample.mean.codes[:, k]]
    parts = {"covariates": fixed.var(axis=1), "areas": draws.flat(areas.variance)}
    if clusters:
        parts["clusters"] = draws.flat(clusters.variance)
    errors = ((sample.y - fitted) ** 2).mean(axis=1)
    parts["units"] = errors if run.law.variances else np.full_like(errors, np.pi**2 / 3)
    table = pd.DataFrame(parts)
    return table.div(table.sum(axis="columns"), axis="index").mean()
