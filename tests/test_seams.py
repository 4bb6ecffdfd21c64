"""A family, a prior and observations that are defined outside the package work throughout it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_sae as sae
from pymc_sae.models.engines import Engine, engine_of
from pymc_sae.models.resolving import specify
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.escalation import first_settings, sample_until_converged
from pymc_sae.structure.building import build_structure
from pymc_sae.structure.families import FAMILIES
from pymc_sae.structure.sums import Sum
from tests.features import population
from tests.newcomers import AreaEstimates, KnownVariances, Poisson, RandomWalk, StandardErrors
from tests.support import mcse, paper_data

AREAS, SAMPLED, WALK_SCALE = 20, 18, 0.5


def sampled(spec, survey, sampler="nuts"):
    settings = first_settings(survey, spec, sampler, None, None, 4, 1, False)
    return sae.Fit(*sample_until_converged(survey, spec, sampler, settings, may_lengthen=True))


def with_a_walk(structure):
    """Give the area effects a random walk for their prior."""
    beta, areas = structure.main.mean.blocks
    walk = replace(areas, prior=RandomWalk.of(WALK_SCALE, areas.size))
    return replace(structure, main=replace(structure.main, mean=Sum((beta, walk))))


def test_what_the_kernels_do_not_know_never_reaches_them():
    spec, survey = specify(paper_data("corn")._survey, FAMILIES["gdm"])
    assert engine_of(spec) is Engine.NESTED_ERROR
    of_counts = replace(spec.structure, main=replace(spec.structure.main, family=Poisson()))
    for structure in (of_counts, with_a_walk(spec.structure)):
        assert engine_of(ModelSpec(structure)) is Engine.ORDINARY
        with pytest.raises(sae.DataError, match='cannot serve.*sampler="nuts"'):
            sampled(ModelSpec(structure), survey, "gibbs")


def test_fay_herriot_with_a_random_walk_has_its_closed_form():
    rng = np.random.default_rng(0)
    means = pd.DataFrame({"area": np.arange(AREAS), "x": rng.normal(size=AREAS), "N": 1000})
    se = rng.uniform(0.3, 0.9, SAMPLED)
    truth = 5 + means["x"] + np.cumsum(rng.normal(0, 0.4, AREAS))
    table = means[:SAMPLED].assign(y=truth[:SAMPLED] + rng.normal(0, se))
    data = sae.prepare("y ~ x", table, area="area", means=means, size="N", check_propriety=False)
    units = data._survey.units
    rows = AreaEstimates(units.index, units.area, units.raw, units.y, units.x, added=se[:, None])
    survey = replace(data._survey, observed=rows)
    structure, survey = build_structure(survey, KnownVariances(), [StandardErrors()])
    fit = sampled(ModelSpec(with_a_walk(structure)), survey)

    # Given the steps' SD, theta is normal. A huge variance stands in for beta's flat prior.
    x, y = survey.areas.means, table["y"].to_numpy()
    steps = np.minimum.outer(np.arange(1, AREAS + 1), np.arange(1, AREAS + 1))
    log_weights, moments = [], []
    for sd in np.linspace(0.002, 3, 750):
        prior = 1e5 * x @ x.T + sd**2 * steps
        marginal = prior[:SAMPLED, :SAMPLED] + np.diag(se**2)
        gain = np.linalg.solve(marginal, prior[:SAMPLED]).T
        moments.append([gain @ y, (gain @ y) ** 2 + np.diag(prior - gain @ prior[:SAMPLED])])
        log_evidence = stats.multivariate_normal(cov=marginal).logpdf(y)
        log_weights.append(log_evidence + stats.t(4, 0, WALK_SCALE).logpdf(sd))
    mean, square = np.tensordot(special.softmax(log_weights), moments, 1)
    theta = fit.draws("theta").to_numpy()
    for draws, expected in ((theta, mean), ((theta - mean) ** 2, square - mean**2)):
        assert np.abs((draws.mean(axis=(0, 1)) - expected) / mcse(draws)).max() < 4.5

    estimates = fit.estimates()
    assert sae.verdict(estimates).ok
    assert estimates.attrs["overall"]["theta"]["direct"] == pytest.approx(y.mean())
    assert np.isfinite(fit.loo(max_refits=25, progressbar=False).pareto_k).all()
    assert_allclose(fit.outliers()["standardised"], (y - mean[:SAMPLED]) / se, atol=0.05)
    with pytest.raises(sae.DataError, match="needs sampled units"):
        fit.estimates("mean", errors="sample")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_poisson_counts_are_fitted_predicted_and_checked():
    people, rng = population(m=40), np.random.default_rng(0)
    census = people.census
    log_mean = 0.5 + 0.4 * census["a"] + rng.normal(0, 0.4, 40)[census["area"]]
    census = census.assign(y=rng.poisson(np.exp(log_mean)).astype(float))
    sample = census.loc[people.sample.index]
    data = sae.prepare("y ~ a", sample, area="area", census=census, unit="id")
    fit = sampled(*specify(data._survey, Poisson()))
    slope = fit.summary().loc["beta[a]"]
    assert abs(slope["mean"] - 0.4) < 4 * slope["sd"]

    table = fit.estimates("mean", max_draws=400, progressbar=False)
    assert sae.verdict(table).ok
    z = (table["estimate"] - census.groupby("area")["y"].mean()) / table["sd"]
    assert 1e-3 < stats.chi2(len(z)).cdf((z**2).sum()) < 1 - 1e-3
    assert sae.check_model(fit).ok
    assert np.isfinite(fit.loo(progressbar=False).pareto_k).all()
    assert len(sae.plots.qq(fit).axes) == 2
