"""Noticing a covariate that is in other units in the population than in the sample."""

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.text import notify, quoted


def notice_other_scales(
    names: tuple[str, ...], x: Floats, area: Ints, means: Floats, spread: Floats | None
) -> None:
    """Warn of covariates that seem to be in other units in the sample and the population."""
    observed, expected, sd = x.mean(axis=0), means[area].mean(axis=0), x.std(axis=0)
    gap = np.abs(observed - expected)
    small, large = np.sort(np.abs([observed, expected]), axis=0)
    apart = (gap > 2.5 * sd) | ((large > 8 * small) & (gap > 4 * sd / np.sqrt(len(x))))
    apart |= means[area].std(axis=0) > 5 * sd
    if spread is not None:
        apart |= sd > 20 * spread
    suspects = [
        f"{quoted(names[k])} averages {observed[k]:.4g} in the sample and {expected[k]:.4g} in "
        "the same areas of the population"
        for k in np.flatnonzero(apart & (np.ptp(x, axis=0) > 0))
    ]
    if suspects:
        notify(
            f"A covariate may be on another scale in the two tables: {'; '.join(suspects[:5])}. "
            "Check its units, because every estimate depends on them."
        )
