"""How much of the response's variation the model explains, and where the rest lies."""

import pandas as pd

from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.constants.verdict import (
    FEWEST_VARIANCE_SHARE_DRAWS,
    MOST_VARIANCE_SHARE_DRAWS,
    VARIANCE_SHARE_VALUES,
)
from pymc_sae.sampling.run import Run


def variance_shares(run: Run, part_number: int = 0) -> pd.Series:
    """Give the posterior mean shares, on the model's scale, in Nakagawa and Schielzeth's way.

    The covariates' share is the marginal R², and all but the units' is the conditional one. An
    exposure is given and explains nothing, so it has no share.
    """
    sample = run.samples[part_number]
    n_draws = max(VARIANCE_SHARE_VALUES // len(sample.y), FEWEST_VARIANCE_SHARE_DRAWS)
    draws = run.draws.take(run.draws.spaced(min(n_draws, MOST_VARIANCE_SHARE_DRAWS)))
    mean = sample.part.mean
    clusters = sample.part.clusters
    of_areas = [sample.part.areas, *(block for block in mean.indexed if block.term.describes_areas)]
    with single_threaded_blas:
        rows = sample.fitted_rows(draws.flat)
    fixed = rows.fitted - sample.mean.offset
    for k, block in enumerate(mean.indexed):
        if block in of_areas or block is clusters:
            fixed -= draws.flat(block.name)[:, sample.mean.codes[:, k]]
    area_variance = sum(draws.flat(block.variance) for block in of_areas)
    variances = {"covariates": fixed.var(axis=1), "areas": area_variance}
    if clusters:
        variances["clusters"] = draws.flat(clusters.variance)
    family = sample.part.family
    variances["units"] = family.latent_variance(rows, family.values(draws.flat))
    table = pd.DataFrame(variances)
    return table.div(table.sum(axis="columns"), axis="index").mean()
