"""An area-level fit does what any fit does, and refuses whatever needs units."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_sae as sae
from tests.area_tables import KINDS, fit_of, prepared, simulated_areas, usual_fit, usual_table
from tests.sampling.fay_herriot import by_quadrature
from tests.support import VERDICT_ASIDE, paper_data, paper_fit

CASES = [*((kind, "auto") for kind in KINDS), ("any", "fh")]
every_case = pytest.mark.parametrize(("kind", "model"), CASES)


def loo_terms(fit):
    loo = fit.loo(progressbar=False)
    return loo["loo_i" if isinstance(loo, pd.Series) else "elpd_i"].to_numpy()


def by_size(values, table):
    """Each region's mean of its areas' values."""
    regions = table["region"].to_numpy()
    sizes = table["N"].to_numpy()
    return (np.asarray(values) * pd.Series(sizes)).groupby(regions).sum() / pd.Series(
        sizes
    ).groupby(regions).sum()


@every_case
def test_groups_and_totals_add_the_areas_up_by_size(kind, model):
    fit, table = usual_fit(kind, model), usual_table(kind)
    areas, regions = fit.estimates(), fit.estimates(by="region")
    assert list(areas.index) == list(table["area"])
    assert_allclose(areas[["n", "N"]], table[["n", "N"]])
    assert_allclose(regions["estimate"], by_size(areas["estimate"], table))
    assert_allclose(regions["n"], table.groupby("region")["n"].sum())
    total = fit.estimates("total", by=sae.OVERALL)["estimate"]
    assert_allclose(total, areas["estimate"] @ areas["N"])
    assert sae.verdict(areas).ok


def test_direct_estimates_of_groups_have_the_closed_form():
    table = simulated_areas("positive")
    found = sae.direct(prepared(table), by="region")
    share = table["N"] / table.groupby("region")["N"].transform("sum")
    assert_allclose(found["estimate"], by_size(table["y"], table))
    assert_allclose(found["sd"] ** 2, ((share * table["se"]) ** 2).groupby(table["region"]).sum())


@every_case
def test_a_benchmark_is_met(kind, model):
    fit, table = usual_fit(kind, model), usual_table(kind)
    before = fit.estimates(by="region")
    figures = before["estimate"] + 0.5 * before["sd"]
    assert_allclose(by_size(fit.estimates(benchmark=figures)["estimate"], table), figures)


@every_case
def test_the_tables_own_figures_move_only_the_areas_that_are_in_them(kind, model):
    fit, table = usual_fit(kind, model), usual_table(kind)
    with pytest.warns(sae.SAEWarning, match="unsampled ones are left"):
        moved = fit.estimates(benchmark="direct")["estimate"].to_numpy()
    sampled = table["y"].notna()
    assert_allclose(moved[~sampled], fit.estimates()["estimate"].to_numpy()[~sampled])
    direct = sae.direct(fit.data, by=sae.OVERALL).iloc[0]
    found = np.average(moved[sampled], weights=table["N"][sampled])
    assert abs(found - direct["estimate"]) < 4.5 * direct["sd"] / np.sqrt(4000)


def test_the_tables_own_total_is_that_of_the_sampled_areas():
    fit, table = usual_fit("positive"), usual_table("positive")
    with pytest.warns(sae.SAEWarning, match="unsampled ones are left"):
        moved = fit.estimates("total", benchmark="direct")["estimate"].to_numpy()
    error = np.sqrt(((table["N"] * table["se"]) ** 2).sum() / 4000)
    assert abs(moved[table["y"].notna()].sum() - (table["N"] * table["y"]).sum()) < 4.5 * error


@every_case
def test_ranks_and_thresholds_are_those_of_the_draws(kind, model):
    fit = usual_fit(kind, model)
    draws = fit.draws().to_numpy().reshape(-1, 42)
    middle = float(np.median(draws)) + 1e-9
    found = fit.estimates(ranks=True, threshold=middle)
    assert_allclose(found["p_above"], (draws > middle).mean(axis=0))
    assert abs(stats.spearmanr(found["rank"], found["estimate"]).statistic) > 0.98


def test_loo_is_that_of_refitting_by_quadrature():
    table = simulated_areas("any", m=20)
    y, psi, x = table["y"].to_numpy(), table["se"] ** 2, table[["x0", "x1"]].assign(one=1)
    expected = []
    for area in range(20):
        rest = by_quadrature(np.where(np.arange(20) == area, np.nan, y), psi, x)
        sds = np.sqrt(rest.sds[:, area] ** 2 + psi[area])
        expected.append(np.log(rest.weights @ stats.norm.pdf(y[area], rest.means[:, area], sds)))
    fit = fit_of(table, "fh", draws=10_000)
    # Each term is the log of a mean of 40,000 weights, whose CV is under 4.
    assert_allclose(loo_terms(fit), expected, atol=4.5 * 4 / np.sqrt(40_000))


@pytest.mark.parametrize("kind", ["rate", "positive"])
def test_loo_of_auto_integrates_the_areas_own_effect_out(kind):
    fit = usual_fit(kind)
    run = fit._run
    (sample,) = run.samples
    rows = sample.fitted_rows(run.draws.flat, without=sample.part.areas)
    sd = np.sqrt(run.draws.flat("sigma2_v"))[:, None]
    nodes = np.linspace(-6, 6, 97)
    terms = [
        run.family.log_likelihood(rows._replace(fitted=rows.fitted + sd * node), {})
        for node in nodes
    ]
    log_masses = special.log_softmax(-(nodes**2) / 2)[:, None, None]
    log_density = special.logsumexp(terms + log_masses, axis=0)
    harmonic = -special.logsumexp(-log_density, axis=0) + np.log(len(sd))
    # The difference is Pareto smoothing, which is within the harmonic mean's own error.
    errors = stats.variation(np.exp(-log_density), axis=0) / np.sqrt(len(sd))
    assert (np.abs(loo_terms(fit) - harmonic) < 0.002 + errors).all()


@VERDICT_ASIDE
def test_compare_prefers_the_covariates_and_the_scale_that_made_the_data():
    table = simulated_areas("positive", area_sd=0.1)
    table["x0"] *= 2
    table[["y", "se"]] = table[["y", "se"]].mul(np.exp(0.3 * table["x0"]), axis=0)
    formulas = ["log(y) ~ x0 + x1", "y ~ x0 + x1", "y ~ 1"]
    fits = {formula: fit_of(table, "fh", formula) for formula in reversed(formulas)}
    assert list(sae.compare(fits, progressbar=False).index) == formulas


@VERDICT_ASIDE
def test_compare_uses_the_areas_that_both_models_used():
    table = usual_table("any")
    table.loc[20, "se"] = 0
    with pytest.warns(sae.DataWarning, match="cannot use"):
        fits = {model: fit_of(table, model) for model in ("auto", "fh")}
    with pytest.warns(sae.ModelWarning, match=r"without 1 area \('a20'\)"):
        ranking = sae.compare(fits, progressbar=False)
    terms = loo_terms(fits["auto"])
    assert_allclose(ranking.loc["auto", "elpd"], np.delete(terms, 20).sum())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: paper_fit("corn", "dg", "exact"), "units with one of direct estimates"),
        (lambda: fit_of(simulated_areas("any", seed=5), "fh"), "different direct estimates"),
    ],
)
def test_compare_refuses_other_data(other, message):
    with pytest.raises(sae.DataError, match=message):
        sae.compare({"a": usual_fit("any", "fh"), "b": other()}, progressbar=False)


@every_case
def test_summaries_and_arviz_data_have_a_row_for_each_estimate(kind, model):
    fit, table = usual_fit(kind, model), usual_table(kind).dropna()
    assert_allclose(fit.outliers()[["value", "se"]], table[["y", "se"]])
    assert "sigma2_v" in fit.summary().index
    assert fit.idata.posterior.sizes["area"] == 42
    (replicated,) = fit.posterior_predictive(max_draws=400).posterior_predictive.values()
    scores = (table["y"].to_numpy() - replicated.mean(("chain", "draw"))) / table["se"].median()
    assert replicated.shape[-1] == 39 and abs(scores.mean()) < 0.5
    assert sae.compare_direct(fit).table["direct"].count() == 39


def _fit(model="auto", **options):
    return lambda fit: sae.fit(fit.data, model, progressbar=False, **options)


NEEDS_UNITS = {
    "a Gini": lambda fit: fit.estimates("gini"),
    "a poverty rate": lambda fit: fit.estimates(sae.indicators.poverty_rate(50)),
    "a direct Gini": lambda fit: sae.direct(fit.data, "gini"),
    "sampled errors": lambda fit: fit.estimates(errors="sample"),
    "GDM": _fit("gdm"),
    "its factory": lambda fit: sae.gdm_model(fit.data),
    "weights": _fit(weighted=True),
    "a family": _fit(family="count"),
    "a term of units": _fit(terms=[sae.terms.AreaMeans()]),
    "the covariates' comparison": lambda fit: sae.compare_covariates(fit.data),
    "the errors' density": sae.plots.error_density,
    "outlying units": sae.plots.outlier_probabilities,
    "calibration": sae.plots.calibration,
    "counts": sae.plots.count_frequencies,
}


@pytest.mark.parametrize("case", NEEDS_UNITS)
def test_whatever_needs_units_is_refused_with_the_reason(case):
    with pytest.raises(sae.DataError, match=r"sampled units.* direct estimates"):
        NEEDS_UNITS[case](usual_fit("positive"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sae.fit(paper_data("corn"), "fh"), "give it to sae.prepare_areas"),
        (lambda: _fit(sampler="exact")(usual_fit("any")), "exact"),
        (lambda: _fit(sampler="gibbs")(usual_fit("rate")), "(?i)gibbs"),
        (lambda: usual_fit("any").loo("cluster"), "cluster"),
        (lambda: fit_of(usual_table("any"), "fh", size=None).estimates(by="region"), "size="),
        (lambda: fit_of(usual_table("any"), "fh", size=None).estimates("total"), "size="),
        (lambda: fit_of(usual_table("any"), "fh", size=None).estimates(benchmark=0.1), "size="),
    ],
)
def test_what_the_data_cannot_serve_is_refused(call, message):
    with pytest.raises(sae.DataError, match=message):
        call()


def test_percentages_have_no_total():
    table = usual_table("rate")
    with pytest.raises(sae.DataError, match="percentages"):
        fit_of(table.assign(y=100 * table["y"], se=100 * table["se"])).estimates("total")
