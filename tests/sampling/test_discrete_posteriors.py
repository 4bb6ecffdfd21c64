"""The discrete models' posteriors against those of JAGS, which are stored."""

import functools
import shutil

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae
from tests.features import fitted
from tests.sampling import discrete_jags
from tests.sampling.discrete_jags import AREAS, CATEGORIES, DRAWS, RESPONSES
from tests.support import reference

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")

# In Monte Carlo errors. Of the three families' 440 normal gaps, one is larger in 0.3% of runs.
LIMIT = 4.5


@functools.cache
def prepared(family):
    units = discrete_jags.survey()
    units = units.assign(village=100 + units["village"])  # since clusters are sorted as text
    unsampled = units[:1].assign(area=AREAS - 1, village=0)
    return sae.prepare(
        f"{RESPONSES[family]} ~ age + female",
        units,
        area="area",
        census=pd.concat([units, unsampled]),
        cluster="village",
        exposure="months" if family == "negative_binomial" else None,
    )


def summary_of(fit, family):
    """Under the names that JAGS gives."""
    assert fit.diagnostics.ok
    posterior = {name: np.asarray(values) for name, values in fit.idata.posterior.items()}
    suffixes = [f"_{label}" for label in CATEGORIES[1:]] if family == "multinomial" else [""]
    draws = {}
    for k, suffix in enumerate(suffixes, start=1):
        for block in ("beta", "v", "u"):
            for j, values in enumerate(np.moveaxis(posterior[block + suffix], -1, 0), start=1):
                draws[f"{block}[{j},{k}]"] = values
        for block in ("v", "u"):
            name = f"sd_{block}[{k}]" if suffix else f"sd_{block}"
            draws[name] = np.sqrt(posterior[f"sigma2_{block}{suffix}"])
    if family == "negative_binomial":
        draws["dispersion"] = posterior["dispersion"]
    if family == "multinomial":
        draws["rho"] = posterior["rho_v_inactive_v_unemployed"]
    return discrete_jags.summary(draws)


def largest_gap(found, family):
    """Of any mean or SD from the stored one, in their joint Monte Carlo error."""
    stored = reference("jags_posteriors", family=family).set_index("quantity")
    assert set(found.index) == set(stored.index)
    assert stored["r_hat"].max() < 1.01
    gaps = [
        (found[name] - stored[name]) / np.hypot(found[error], stored[error].loc[found.index])
        for name, error in (("mean", "mean_error"), ("sd", "sd_error"))
    ]
    largest = np.abs(np.array(gaps)).max()
    print(f"{family}: {len(stored)} quantities, and the largest gap is {largest:.1f} errors")
    return largest


@pytest.mark.parametrize("family", RESPONSES)
def test_the_posterior_is_that_of_jags(family):
    fit = fitted(prepared(family), family, "nuts", draws=2500)
    assert largest_gap(summary_of(fit, family), family) < LIMIT


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(BLAS|Potentials):UserWarning")
@pytest.mark.parametrize("family", RESPONSES)
def test_the_ordinary_graphs_posterior_is_that_of_jags(family):
    model = sae.pymc_model(prepared(family), family, parameterization="ordinary")
    fit = fitted(prepared(family), model, "nuts")
    assert largest_gap(summary_of(fit, family), family) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("family", RESPONSES)
def test_jags_gives_the_stored_posterior(family):
    if not shutil.which("jags"):
        pytest.skip("needs JAGS")
    again = discrete_jags.jags_summary(family, DRAWS[family] // 4, seeds=(3, 4))
    assert largest_gap(again, family) < LIMIT
