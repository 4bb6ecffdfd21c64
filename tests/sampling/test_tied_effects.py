"""Effects that are tied in space or time: against quadrature, and one sampler against another."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_sae as sae
from pymc_sae.structure import layout
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.terms import lasting_effect
from tests.graphs import bym2_covariance
from tests.panels import (
    area_names,
    area_panel,
    fitted,
    named_pairs,
    prepared_areas,
    prepared_units,
    unit_panel,
)
from tests.support import assert_same_means, mcse

pytestmark = pytest.mark.filterwarnings("ignore:The areas have 1 island")
SLOW = pytest.mark.slow

# A ring of seven with a chord, a path of five, and an island.
PAIRS = np.array(
    [*((k, (k + 1) % 7) for k in range(7)), (0, 3), *((k, k + 1) for k in range(7, 11))]
)


@pytest.fixture
def way(request, monkeypatch):
    """The sampler. NUTS takes few tied effects as dense columns, unless it is made not to."""
    if request.param == "field":
        monkeypatch.setattr(layout, "_MOST_LABELS_BESIDE_A_FIELD", 0)
    return "gibbs" if request.param == "gibbs" else "nuts"


def by_quadrature(table, error_covariance, kernels, scales, points):
    """Theta's means and SDs, and each grid point's SDs and weight.

    The first kernel's variance has a flat prior, and the others' SDs have half-t(4) priors.
    """
    seen = table["y"].notna().to_numpy()
    x, y = np.c_[np.ones(len(table)), table["x"]], table["y"].to_numpy()[seen]
    grid = np.array(list(itertools.product(np.geomspace(2e-4, 30, points), repeat=len(kernels))))
    prior = np.einsum("gk,kij->gij", grid**2, np.array(kernels))
    precision = np.linalg.inv(prior[:, seen][:, :, seen] + error_covariance[np.ix_(seen, seen)])
    beta_covariance = np.linalg.inv(x[seen].T @ precision @ x[seen])
    beta = (beta_covariance @ (x[seen].T @ precision @ y)[..., None])[..., 0]
    residuals = y - beta @ x[seen].T
    log_weights = (
        np.linalg.slogdet(precision)[1] / 2
        + np.linalg.slogdet(beta_covariance)[1] / 2
        - np.einsum("gi,gij,gj->g", residuals, precision, residuals) / 2
        + 2 * np.log(grid[:, 0])
        + (stats.t.logpdf(grid[:, 1:] / scales, 4) + np.log(grid[:, 1:])).sum(axis=1)
    )
    weights = special.softmax(log_weights)
    gain = prior[:, :, seen] @ precision
    means = beta @ x.T + np.einsum("gij,gj->gi", gain, residuals)
    net_x = x - gain @ x[seen]
    variances = (
        np.einsum("gii->gi", prior)
        - np.einsum("gij,gij->gi", gain, prior[:, :, seen])
        + np.einsum("gij,gjk,gik->gi", net_x, beta_covariance, net_x)
    )
    mean = weights @ means
    return mean, np.sqrt(weights @ (variances + means**2) - mean**2), grid, weights


def assert_mean_is(draws, expected):
    assert np.abs((np.mean(draws, axis=(0, 1)) - expected) / mcse(draws)).max() < 4.5


def assert_theta_is(fit, mean, sd):
    theta = fit.draws("theta").to_numpy()
    assert_mean_is(theta, mean)
    assert_mean_is((theta - mean) ** 2, sd**2)


def prior_scale(fit, name):
    return next(block.prior.scale for block in fit._run.structure.blocks if block.name == name)


@pytest.mark.parametrize(
    "way", ["gibbs", "field", pytest.param("dense", marks=SLOW)], indirect=True
)
def test_bym2_equals_quadrature_with_an_island_two_parts_and_an_unsampled_area(way):
    rng, spatial = np.random.default_rng(0), bym2_covariance(13, np.sort(PAIRS, axis=1))
    x, se = rng.normal(size=13), rng.uniform(0.15, 0.5, 13)
    y = rng.normal(3 * x + rng.multivariate_normal(np.zeros(13), spatial), se)
    table = pd.DataFrame({"area": area_names(13), "x": x, "y": y, "se": se})
    table.loc[2, ["y", "se"]] = np.nan
    data = sae.prepare_areas("y ~ x", table, area="area", se="se")
    fit = fitted(
        data,
        "fh",
        sampler=way,
        terms=[sae.terms.Neighbours(area_names(13)[PAIRS].tolist() + [("a12", None)])],
    )

    scales = [prior_scale(fit, "neighbours")]
    mean, sd, grid, weights = by_quadrature(
        table, np.diag(se**2), [np.eye(13), spatial], scales, 70
    )
    assert_theta_is(fit, mean, sd)
    posterior = fit.idata.posterior
    phi = posterior["sigma2_neighbours"] / (posterior["sigma2_neighbours"] + posterior["sigma2_v"])
    assert_mean_is(phi.to_numpy(), weights @ (grid[:, 1] ** 2 / (grid**2).sum(axis=1)))
    assert fit.summary().loc["phi", "mean"] == pytest.approx(float(phi.mean()))
    for part in (area_names(13)[:7], area_names(13)[7:12]):
        in_part = np.isin(posterior["neighbours"][posterior["neighbours"].dims[-1]], part)
        assert np.abs(posterior["neighbours"].to_numpy()[..., in_part].sum(axis=-1)).max() < 1e-4


@pytest.mark.parametrize(
    "way", ["gibbs", pytest.param("field", marks=SLOW), "dense"], indirect=True
)
def test_two_periods_with_correlated_errors_equal_quadrature(way):
    table = area_panel(2, 5, periods=(2020, 2022), step=0.4)
    table.loc[5, ["y", "se", "n"]] = np.nan, np.nan, 0
    fit = fitted(prepared_areas(table, correlation=0.6), "fh", sampler=way)

    se = table["se"].fillna(1).to_numpy()
    errors = np.outer(se, se) * np.kron(np.eye(10), [[1, 0.6], [0.6, 1]])
    # The common walk is 0 halfway between the two periods, so its two values are independent.
    kernels = [
        np.eye(20),
        np.kron(np.eye(10), np.ones((2, 2))),
        np.kron(np.ones((10, 10)), np.eye(2)),
    ]
    scales = [prior_scale(fit, name) for name in ("lasting", "trend")]
    mean, sd, *_ = by_quadrature(table, errors, kernels, scales, 32)
    assert_theta_is(fit, mean, sd)


@pytest.mark.parametrize("way", ["gibbs", pytest.param("field", marks=SLOW)], indirect=True)
def test_lasting_effects_that_sum_to_0_predict_as_independent_ones_do(way):
    table = area_panel(2, 5, periods=(2020, 2022), spatial=0.5, step=0.4)
    table.loc[4:5, ["y", "se", "n"]] = np.nan, np.nan, 0
    data = prepared_areas(table)
    terms = [sae.terms.Neighbours(named_pairs(2, 5))]
    centred = fitted(data, "fh", sampler=way, terms=terms)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lasting_effect, "Centred", lambda scale, _: Independent(scale))
        independent = fitted(data, "fh", sampler="gibbs", terms=terms)
    sums = [
        abs(fit.idata.posterior["lasting"].to_numpy().sum(-1)) for fit in (centred, independent)
    ]
    assert sums[0].max() < 1e-4 < sums[1].mean()
    assert_same_posterior(centred, independent)


def assert_same_posterior(first, second):
    assert first.diagnostics.ok and second.diagnostics.ok
    assert_same_means(first.draws("theta"), second.draws("theta"))
    centre = second.draws("theta").mean(("chain", "draw"))
    assert_same_means(*((fit.draws("theta") - centre) ** 2 for fit in (first, second)))
    for block in first._run.structure.main.learned_blocks:
        assert_same_means(
            *(np.sqrt(fit.idata.posterior[block.variance]) for fit in (first, second))
        )


@functools.cache
def units_in_returning_villages():
    sample, census = unit_panel(periods=(2018, 2019, 2021), spatial=0.5, step=0.3, n=10)
    rng = np.random.default_rng(1)
    village = pd.factorize(sample["area"])[0] * 3 + rng.integers(3, size=len(sample))
    outliers = rng.normal(0, 4, len(sample)) * (rng.random(len(sample)) < 0.1)
    sample = sample.assign(
        village=village, y=sample["y"] + rng.normal(0, 0.6, 36)[village] + outliers
    )
    forecast = census[census["year"] == 2021].assign(year=2022)
    return sample[sample["area"] != "a5"], pd.concat([census, forecast])


@functools.cache
def by_gibbs(model):
    return fit_of_units(model, "gibbs")


def fit_of_units(model, sampler):
    data = prepared_units(*units_in_returning_villages(), cluster="village")
    terms = [sae.terms.Neighbours(named_pairs(3, 4)), sae.terms.DriftingSlopes()]
    return fitted(data, model, sampler=sampler, terms=terms)


@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning")
@pytest.mark.parametrize(
    ("model", "way"),
    [
        ("dg", "dense"),
        ("gdm", "field"),
        *(pytest.param(*case, marks=SLOW) for case in [("dg", "field"), ("gdm", "dense")]),
        *(pytest.param(model, "field", marks=SLOW) for model in ("cdm", "auto")),
    ],
    indirect=["way"],
)
def test_nuts_equals_gibbs_in_space_and_time(model, way):
    assert_same_posterior(fit_of_units(model, way), by_gibbs(model))


@SLOW
@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning")
@pytest.mark.parametrize("model", ["dg", "gdm"])
def test_nuts_equals_gibbs_with_a_surface(model):
    data = prepared_units(*unit_panel(periods=(1, 2), spatial=0.8, n=12))
    terms = [sae.terms.Surface("east", "north")]
    assert_same_posterior(
        *(fitted(data, model, sampler=each, terms=terms) for each in ("nuts", "gibbs"))
    )


@SLOW
@pytest.mark.parametrize("way", ["field"], indirect=True)
def test_check_against_gibbs_serves_a_table_in_space_and_time(way):
    data = prepared_areas(area_panel(spatial=0.5), correlation=0.4)
    fit = fitted(data, "fh", terms=[sae.terms.Neighbours(named_pairs(4, 5))])
    assert sae.check_against_gibbs(fit).ok


RESPONSES = {
    "t": lambda y, rng: y,
    "logistic": lambda y, rng: 1 * (y > 10.4),
    "negative_binomial": lambda y, rng: rng.poisson(np.exp((y - 10) / 2)),
    "multinomial": lambda y, rng: np.array(["low", "middle", "high"])[np.digitize(y, [9.7, 11])],
    "auto": lambda y, rng: y * (rng.random(len(y)) < special.expit(y - 10)),  # with zeros
}


@SLOW
@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning")
@pytest.mark.parametrize("model", RESPONSES)
def test_in_every_family_the_field_equals_dense_columns(model, monkeypatch):
    sample, census = unit_panel(periods=(2018, 2019, 2021), spatial=0.5, trend=0.1, n=20)
    sample["y"] = RESPONSES[model](sample["y"].to_numpy(), np.random.default_rng(0))
    data = prepared_units(sample, census)
    terms = [sae.terms.Neighbours(named_pairs(3, 4))]
    dense = fitted(data, model, terms=terms)
    monkeypatch.setattr(layout, "_MOST_LABELS_BESIDE_A_FIELD", 0)
    field = fitted(data, model, terms=terms)
    assert dense.diagnostics.ok and field.diagnostics.ok
    for block in dense._run.structure.blocks:
        assert_same_means(*(fit.idata.posterior[block.name] for fit in (dense, field)))
        if block.learned:
            sds = (np.sqrt(fit.idata.posterior[block.variance]) for fit in (dense, field))
            assert_same_means(*sds)
    assert np.isfinite(field.changes()[["estimate", "lower", "upper"]]).all(axis=None)
