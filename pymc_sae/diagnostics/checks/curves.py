"""The curves against which residuals are tested for a trend."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.verdict import NEGLIGIBLE_RESIDUAL_SD
from pymc_sae.data.regression.basis import centring
from pymc_sae.sampling.run import Run


class Covariate(NamedTuple):
    """A covariate, or the fitted value, against which the residuals may curve."""

    name: str
    values: Floats


def unfitted_curves(run: Run) -> tuple[list[Covariate], Floats]:
    """Give curves that the design cannot follow: squares and cubes, less their linear part.

    Return the covariate of each, and the curves as (unit, curve).
    """
    x = run.data.observations.x[run.samples[0].rows]
    basis = linalg.orth(centring(x)[0]) * np.sqrt(len(x))
    columns = {quoted(name): column for name, column in zip(run.data.coefs, x.T, strict=True)}
    if len(columns) > 2:  # with one covariate, the fitted value only repeats it
        columns["the fitted value"] = x @ run.draws.flat("beta").mean(axis=0)
    covariates = []
    curves = []
    for name, column in columns.items():
        if len(np.unique(column)) <= 2:  # a line fits any two values
            continue
        standardised = (column - column.mean()) / column.std()
        for power in (2, 3):
            curve = standardised**power
            curve = curve - basis @ (basis.T @ curve) / len(curve)
            if curve.std() > NEGLIGIBLE_RESIDUAL_SD:
                covariates.append(Covariate(name, column))
                curves.append(curve)
    return covariates, np.array(curves).reshape(len(covariates), len(x)).T
