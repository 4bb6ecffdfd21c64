import functools
import itertools

import arviz as az
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_sae as sae
from pymc_sae.diagnostics.loo import pointwise as module
from pymc_sae.diagnostics.loo import refits
from pymc_sae.diagnostics.loo.psis import importance_sample
from pymc_sae.diagnostics.loo.quadrature import Group, integrated, integrated_by_kernel
from pymc_sae.diagnostics.loo.quadrature_kernel import mixture_terms, normal_terms
from pymc_sae.diagnostics.loo.unit_quadrature_kernel import (
    mixture_unit_terms,
    unit_terms_outside_logs,
)
from pymc_sae.structure.families import FAMILIES
from pymc_sae.structure.families.base import FittedRows
from tests.features import fitted
from tests.support import (
    MODELS,
    components,
    corn_data,
    from_tables,
    outside_file,
    paper_data,
    paper_fit,
    quick,
    reference,
    simulated_tables,
)


def pointwise(elpd_data):
    return elpd_data["loo_i" if isinstance(elpd_data, pd.Series) else "elpd_i"]


def enumerated(r, between, narrow, wide, p):
    """The area's density as a sum over every assignment of units to components."""
    if not len(r):
        return 0.0
    terms = [
        np.log(np.where(z, p, 1 - p)).sum()
        + stats.multivariate_normal(cov=between + np.diag(np.where(z, narrow, wide))).logpdf(r)
        for z in itertools.product([True, False], repeat=len(r))
    ]
    return special.logsumexp(terms)


@given(
    st.lists(st.floats(-12, 12), min_size=1, max_size=4),
    st.floats(0.01, 30),
    st.floats(4, 400),
    st.floats(0.02, 0.98),
)
def test_quadrature_equals_enumeration(r, between, wide, p):
    r = np.array(r)
    shared = r[None], np.ones((1, len(r))), np.zeros(len(r)), np.array([between])
    mixture = mixture_terms(*shared, np.array([[1, wide, p]]), True, np.zeros(1))
    normal = normal_terms(*shared, np.array([[wide, wide, 1]]), True)
    for (whole, units), narrow in ((mixture, 1), (normal, wide)):
        exact = enumerated(r, between, narrow, wide, p)
        assert_allclose(whole, exact, atol=1e-4)
        assert_allclose(
            units[:, 0],
            [exact - enumerated(np.delete(r, j), between, narrow, wide, p) for j in range(len(r))],
            atol=1e-4,
        )


@given(st.integers(0, 999), st.integers(1, 50), st.sampled_from([1, 5, 60]), st.booleans())
def test_the_quadrature_outside_logs_is_the_same(seed, n, outlier, uneven):
    rng, count = np.random.default_rng(seed), 150
    r = rng.normal(size=n) * np.r_[outlier, np.ones(n - 1)] + rng.normal(0, 0.3, (count, 1))
    inverse = np.exp(rng.normal(size=(count, n))) if uneven else np.ones((1, n))
    errors = np.c_[np.ones(count), np.exp(rng.uniform(0, 6, count)), rng.uniform(0.02, 1, count)]
    shared = r, inverse, uneven * rng.random(n), np.exp(rng.uniform(-8, 8, count)), errors
    start = rng.normal(size=count) / np.sqrt(n + 1 / shared[3])
    expected = mixture_terms(*shared, True, start)[1]
    assert_allclose(mixture_unit_terms(*shared, start), expected, atol=1e-6)


def ordinary_arguments(n, count=150):
    """Arguments of the mixture's kernels as a fit gives them, with an outlier of 6 narrow SDs."""
    rng = np.random.default_rng(n)
    residuals = np.r_[6, rng.normal(size=n - 1)] + rng.normal(0, 0.3, (count, 1))
    relative_precision = np.exp(rng.normal(0, 0.3, (count, n)))
    sigma2_v = rng.uniform(0.1, 2, count)
    errors = np.c_[np.ones(count), rng.uniform(4, 50, count), rng.uniform(0.6, 0.98, count)]
    start = rng.normal(size=count) / np.sqrt(n + 1 / sigma2_v)
    return (residuals, relative_precision, 0.1 * rng.random(n), sigma2_v, errors), start


@pytest.mark.parametrize("count", [64, 150])
@pytest.mark.parametrize("n", [1, 2, 10, 50])
def test_the_route_outside_logs_answers_ordinary_inputs_itself(n, count):
    shared, start = ordinary_arguments(n, count)
    terms = unit_terms_outside_logs(*shared, start)
    assert np.isfinite(terms).all()
    assert_allclose(terms, mixture_terms(*shared, True, start)[1], atol=1e-6)


def test_the_route_outside_logs_gives_up_only_on_the_draws_beyond_its_range():
    shared, start = ordinary_arguments(5)
    residuals, *_, errors = shared
    residuals[3, 0] = 1e4
    errors[100, 2] = 1
    gave_up = np.isnan(unit_terms_outside_logs(*shared, start)).any(axis=0)
    assert np.flatnonzero(gave_up).tolist() == [3, 100]
    terms = mixture_unit_terms(*shared, start)
    assert np.isfinite(terms).all()
    assert_allclose(terms, mixture_terms(*shared, True, start)[1], atol=1e-6)


@pytest.mark.parametrize(("narrow_weight", "variance"), [(0.0, 25.0), (1.0, 1.0)])
def test_a_mixture_with_an_empty_component_is_normal(narrow_weight, variance):
    shared = np.array([[60.0, 0.5, -1]]), np.ones((1, 3)), np.zeros(3), np.ones(1)
    mixture = mixture_terms(*shared, np.array([[1, 25, narrow_weight]]), True, np.zeros(1))
    normal = normal_terms(*shared, np.array([[variance, variance, 1]]), True)
    for actual, expected in zip(mixture, normal, strict=True):
        assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("count", [5, 150])  # too few for the route outside logs, and enough
@pytest.mark.parametrize("spread_rows", ["one", "each draw"])
@pytest.mark.parametrize("model", ["dg", "gdm"])
def test_the_plain_quadrature_equals_the_kernels(model, spread_rows, count, by_row):
    rng = np.random.default_rng(0)
    family = FAMILIES[model]
    n = 6
    rows = FittedRows(
        y=np.r_[8, rng.normal(size=n - 1)],
        fitted=rng.normal(0, 0.3, (count, n)),
        log_sd=rng.normal(0, 0.3, (1 if spread_rows == "one" else count, n)),
        rounding_variance=0.1 * rng.random(n),
    )
    values = {name: np.exp(rng.uniform(-1, 3, (count, 1))) for name in family.variances}
    if family.is_mixture:
        values["p_e"] = rng.uniform(0.5, 0.98, (count, 1))
    group = Group(family, rows, values, rng.uniform(0.1, 2, count), rng.normal(0, 0.3, count))
    assert_allclose(integrated(group, by_row), integrated_by_kernel(group, by_row), atol=1e-4)


def t_log_integral(y, nu, effect_variance):
    """The log density of a group with standard t errors, by adaptive quadrature."""
    sd = np.sqrt(effect_variance)

    def integrand(v):
        return stats.norm.pdf(v, 0, sd) * stats.t.pdf(y - v, nu).prod()

    end = np.abs(y).max(initial=0) + 10 * sd
    peaks = [-5 * sd, 0, 5 * sd, *y]
    return np.log(integrate.quad(integrand, -end, end, points=peaks, epsabs=0, limit=200)[0])


@pytest.mark.parametrize("y", [[25.0], [0.3, 25.0], [-0.8, 0.1, 0.6, 200.0]])
@pytest.mark.parametrize("effect_variance", [0.05, 1.0, 100.0])
def test_the_plain_quadrature_equals_scipys_for_long_tails_and_an_outlier(y, effect_variance):
    y = np.array(y)
    nu = 2.01
    no_shift = np.zeros((1, len(y)))
    rows = FittedRows(y, fitted=no_shift, log_sd=no_shift, rounding_variance=np.zeros(len(y)))
    values = {"sigma2_e": np.ones((1, 1)), "nu": np.full((1, 1), nu)}
    group = Group(FAMILIES["t"], rows, values, np.array([effect_variance]), np.zeros(1))
    whole = t_log_integral(y, nu, effect_variance)
    without = [t_log_integral(np.delete(y, j), nu, effect_variance) for j in range(len(y))]
    assert_allclose(integrated(group, by_row=False)[0, 0], whole, atol=2e-4)
    assert_allclose(integrated(group, by_row=True)[:, 0], whole - np.array(without), atol=2e-4)


@given(st.integers(0, 999), st.integers(100, 5000), st.floats(0.05, 3), st.sampled_from([2, 12]))
@example(94, 100, 0.0625, 2)  # tied within the tail
@example(95, 100, 0.0625, 2)  # and with the value below it
def test_smoothing_equals_arviz(seed, count, sd, digits):
    density = -0.5 * (sd * np.random.default_rng(seed).normal(1, 1, count)).round(digits) ** 2
    if has_a_tied_tail(-density):
        weights, k = special.log_softmax(-0.7 * density), np.inf
    else:
        weights = array_stats.psislw(np.linspace(0, 1, 200))[0]
        sign = np.sign(weights[0] - weights[-1])  # its versions differ in what they take
        weights, k = array_stats.psislw(sign * 0.7 * density)
    expected = special.logsumexp(weights + density), np.log(np.exp(density).mean()), k
    found = importance_sample(density[None], 0.7 * density[None])[0]
    assert_allclose(found, expected, atol=1e-8)


def has_a_tied_tail(log_ratios):
    """No Pareto distribution fits a tail whose lowest quarter is tied, so its weights are kept.

    arviz-stats 1 refuses such a tail too. Version 0.8 fits it anyway, or divides by zero.
    """
    size = int(min(len(log_ratios) / 5, 3 * np.sqrt(len(log_ratios))))
    tail = np.sort(log_ratios)[-size:]
    return tail[int(size / 4 + 0.5) - 1] == tail[0]


@pytest.mark.parametrize("values", [[0.0], [0.0, np.nan], [0.0, -np.inf], np.arange(400) ** 2.0])
def test_smoothing_never_vouches_for_what_it_cannot_compute(values):
    density = -np.resize(values, (1, 400))
    assert not importance_sample(density, density)[0, 2] < 0.7


@pytest.mark.parametrize("name", ["corn", "aagis"])
def test_loo_matches_exact_refits_and_dg_is_last(name):
    fits = {model: paper_fit(name, model) for model in MODELS}
    for model, fit in fits.items():
        errors = (
            pointwise(fit.loo()).to_numpy()
            - reference("exact_loo", data=name, model=model)["elpd"].to_numpy()
        )
        assert abs(errors.sum()) < 0.5
        assert np.abs(errors).max() < 0.3
    table = sae.compare(fits)
    assert table.index[-1] == "dg"
    assert table["verdict"].iloc[1] == "too small a difference to matter"
    gap = pointwise(fits[table.index[0]].loo()) - pointwise(fits["dg"].loo())
    assert_allclose(
        table.loc["dg", ["elpd_diff", "dse"]].astype(float),
        [gap.sum(), np.sqrt(gap.size * gap.var())],
    )
    assert az.compare({name: fit.loo() for name, fit in fits.items()}).index[-1] == "dg"


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_plain_arviz_works_on_the_stored_values():
    fits = {model: paper_fit("aagis", model) for model in ("dg", "gdm")}
    assert az.compare({name: fit.idata for name, fit in fits.items()}).index[0] == "gdm"
    theirs, ours = az.loo(fits["gdm"].idata, pointwise=True), fits["gdm"].loo()
    reliable = theirs["pareto_k"].to_numpy() < 0.5
    assert_allclose(pointwise(theirs)[reliable], pointwise(ours)[reliable], atol=0.01)
    assert "elpd_loo" in str(ours)


@pytest.mark.parametrize("model", ["dg", "gdm"])
def test_leaving_out_areas_agrees_with_brute_force(model):
    sample, result = sae.datasets.corn().sample, pointwise(paper_fit("corn", model).loo("area"))
    for county in ("Worth", "Kossuth", "Hardin"):
        rows = sample[sample["county"] == county]
        run = quick(corn_data(sample.drop(rows.index)), model, draws=10_000)._run
        draws = run.draws
        mean = draws.flat("beta") @ np.c_[np.ones(len(rows)), rows[["corn_pixels", "soy_pixels"]]].T
        errors = (
            rows["corn_hectares"].to_numpy()
            - mean
            - draws.flat("v")[:, [paper_data("corn").areas.get_loc(county)]]
        )
        narrow, wide, p = components(run)[..., None]
        density = (
            p * stats.norm.pdf(errors, 0, narrow**0.5)
            + (1 - p) * stats.norm.pdf(errors, 0, wide**0.5)
        ).prod(axis=1)
        assert result.sel(area=county) == pytest.approx(np.log(density.mean()), abs=0.3)


def test_large_areas_use_the_conditional_terms_and_agree(monkeypatch):
    data = from_tables(*simulated_tables(m=6, n=60))
    conditional = pointwise(quick(data, "gdm", draws=2000).loo())
    monkeypatch.setattr(module, "MOST_INTEGRATED_UNITS", 60)
    by_quadrature = pointwise(quick(data, "gdm", draws=2000).loo())
    assert 0 < np.abs(conditional - by_quadrature).max() < 0.05


def test_the_cap_on_refits_is_reported():
    with pytest.warns(sae.ModelWarning, match="unreliable for .*17.*max_refits="):
        assert paper_fit("aagis", "dg").loo(max_refits=0).warning


def test_the_jacobian_puts_transforms_on_one_scale():
    plain, affine = (
        quick(corn_data(formula=f"{left} ~ corn_pixels"))
        for left in ("corn_hectares", "boxcox(corn_hectares, 1)")
    )
    root, scaled_root = (
        quick(corn_data(formula=f"{left} ~ corn_pixels"))
        for left in ("sqrt(corn_hectares)", "boxcox(corn_hectares, 0.5)")
    )
    assert sae.compare({"a": plain, "b": affine})["elpd_diff"].max() < 1e-6
    assert sae.compare({"a": root, "b": scaled_root})["elpd_diff"].max() < 1e-6


@pytest.mark.parametrize("kind", ["unit", "area"])
def test_compare_pairs_rows_by_value(kind):
    corn = sae.datasets.corn()
    shuffled = quick(corn_data(corn.sample[::-1].reset_index(drop=True), corn.means[::-1]))
    assert (
        sae.compare({"a": quick(paper_data("corn")), "b": shuffled}, kind=kind)["dse"].max() < 0.1
    )


def test_compare_refuses_other_responses_and_rows():
    fit = quick(paper_data("corn"))
    for other, message in (
        (corn_data(formula="soy_hectares ~ soy_pixels"), "different response"),
        (paper_data("corn_reduced"), "different rows"),
    ):
        with pytest.raises(sae.DataError, match=message):
            sae.compare({"a": fit, "b": quick(other)})
    with pytest.raises(sae.DataError, match="two or more"):
        sae.compare([fit, fit])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))]
)
@pytest.mark.slow
def test_mu284_prefers_logs(seed):
    census = pd.read_csv(outside_file("mu284_census"))
    sample = census.sample(100, random_state=seed)
    formulas = {"raw": "RMT85 ~ P85", "logs": "log(RMT85) ~ log(P85)"}
    with pytest.warns(sae.SAEWarning) as caught:
        fits = {
            name: quick(sae.prepare(f, sample, area="CL", census=census, unit="LABEL"), "gdm")
            for name, f in formulas.items()
        }
        table = sae.compare(fits)
    assert table.index[0] == "logs"
    assert any("'raw'" in str(w.message) and "spread grows" in str(w.message) for w in caught)
    assert "Try logs" in sae.check_model(fits["raw"]).verdict


@pytest.mark.parametrize(("kind", "rows"), [("unit", [32]), ("area", [31, 32, 33, 34, 35, 36])])
def test_dgs_closed_form_refit_is_the_mean_over_gibbs_draws(kind, rows):
    corn = sae.datasets.corn()
    formula = "log(corn_hectares) ~ corn_pixels + soy_pixels"
    run = quick(sae.prepare(formula, corn.sample, area="county", means=corn.means), draws=500)._run
    (exact,) = refits.refit_terms(run, kind, [np.array(rows)], None)
    drawn = [
        refits._sampled_refit(run.data, run.spec, "gibbs", seed, kind, np.array(rows))
        for seed in range(1, 9)
    ]
    mean = np.mean(np.exp(np.array(drawn) - exact))
    assert abs(mean - 1) < 5 * np.std(drawn, ddof=1) / np.sqrt(8) < 0.2


@functools.cache
def rounded_fit():
    sample, means = simulated_tables(m=25, n=20, share=0)
    return fitted(from_tables(sample.assign(y=sample["y"].round()), means), "auto", "nuts")


def test_the_automatic_models_terms_are_a_proper_density():
    run = rounded_fit()._run.thinned(8)
    units = run.samples[0].fitted_rows(run.draws.flat)
    assert units.rounding_variance.mean() > 0.03  # so the likelihood's own terms are far from one
    narrow, wide, share = components(run)[..., None]
    narrow, wide = (
        stats.norm.pdf(units.y, units.fitted, np.exp(units.log_sd) * np.sqrt(variance))
        for variance in (narrow, wide)
    )
    terms = module.Pointwise(run.data, run.spec, run.draws).given_effects(np.arange(500))
    assert_allclose(terms.density.T, np.log(share * narrow + (1 - share) * wide))


@pytest.mark.parametrize("kind", ["unit", "area"])
def test_rounding_costs_the_automatic_model_nothing_in_loo(kind):
    """The errors are normal, so it should tie with DG. The penalty was worth over 13."""
    fit = rounded_fit()
    table = sae.compare({"auto": fit, "dg": quick(fit.data)}, kind=kind, progressbar=False)
    assert table["elpd_diff"].max() < 2 * max(table["dse"].max(), 2) < 10
    if kind == "unit":
        by_arviz = pointwise(az.loo(fit.idata, pointwise=True)).sum()
        assert abs(by_arviz - table.loc["auto", "elpd"]) < 1


def test_an_automatic_refit_gives_the_same_proper_density():
    fit = rounded_fit()
    row = int(fit._run.data.units.rounding_variance.argmax())
    (exact,) = refits.refit_terms(fit._run, "unit", [np.array([row])], None)
    assert exact == pytest.approx(pointwise(fit.loo())[row].item(), abs=0.02)  # a refit's precision
