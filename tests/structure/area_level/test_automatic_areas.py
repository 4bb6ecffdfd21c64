"""The automatic area-level model: its choices, its posterior, and the tables that are hard."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import pymc_sae as sae
from pymc_sae.constants.area_models import (
    AREA_VARIANCE_PRIOR_SCALE,
    LEVEL_PRIOR_SD,
    MOST_UNPOOLED_INFLATION,
)
from pymc_sae.data.prepared import survey_of
from pymc_sae.structure.area_level.automatic import automatic_area_structure
from pymc_sae.structure.area_level.dispersions import Reported, chosen_family, pooled_dispersions
from tests.area_tables import (
    KINDS,
    coverage,
    fit_of,
    prepared,
    rmse,
    simulated_areas,
    usual_fit,
    usual_table,
)
from tests.support import VERDICT_ASIDE, assert_same_means, mcse

every_kind = pytest.mark.parametrize("kind", KINDS)


def choices(table, formula=None, **options):
    _, _, made = automatic_area_structure(survey_of(prepared(table, formula, **options)), ())
    return {choice.topic: choice for choice in made}


def precise(table, truth, relative_error=0.03, power=2):
    """The same areas with other true values, and errors whose variance is a power of those."""
    se = relative_error * truth.mean() * (truth / truth.mean()) ** (power / 2)
    se = se * np.sqrt(20 / table["n"])
    return table.assign(y=np.random.default_rng(0).normal(truth, se), se=se, truth=truth)


@pytest.mark.parametrize(
    ("kind", "likelihood", "link"),
    [("rate", "binomial", "logit"), ("positive", "Tweedie", "log"), ("any", "normal", "identity")],
)
def test_the_likelihood_and_link_suit_the_estimates(kind, likelihood, link):
    made = choices(simulated_areas(kind))
    assert made["likelihood"].chosen.startswith(likelihood)
    assert made["link"].chosen == link
    assert made["outlying areas"].chosen == "none"


def test_the_link_follows_how_the_covariates_act():
    table = simulated_areas("positive", m=100)
    table[["x0", "x1"]] = stats.norm.cdf(table[["x0", "x1"]])
    adding = precise(table, 20 + 100 * table["x0"] + 100 * table["x1"])
    multiplying = precise(table, 50 * np.exp(table["x0"] + table["x1"]))
    assert choices(adding)["link"].chosen.startswith("identity")
    assert choices(adding, "log(y) ~ x0 + x1")["link"].chosen == "log"
    assert choices(multiplying)["link"].chosen == "log"


@pytest.mark.parametrize(("power", "likelihood"), [(0, "normal"), (2, "Tweedie")])
def test_the_likelihood_follows_how_the_variances_grow(power, likelihood):
    table = simulated_areas("positive")
    made = choices(precise(table, table["truth"], power=power))
    assert made["likelihood"].chosen == likelihood


def test_a_curve_is_added_only_where_there_is_one():
    table = simulated_areas("any", m=100)
    assert "Curves" not in choices(table)["covariates"].reason
    assert "Curves" in choices(table.assign(y=table["y"] + table["x0"] ** 2))["covariates"].reason


@pytest.mark.parametrize(("kind", "of_one_unit"), [("rate", 1), ("any", 1)])
def test_pooling_recovers_the_dispersion_of_a_unit(kind, of_one_unit):
    table = simulated_areas(kind, m=500)
    survey = survey_of(prepared(table))
    reported = Reported.of(survey)
    pooled = pooled_dispersions(chosen_family(survey, reported), reported)
    df = (table["n"] - 1).sum()
    assert abs(pooled.of_one_unit - of_one_unit) < 4.5 * np.sqrt(2 / df)
    if kind == "any":
        assert np.std(pooled.of_estimates * reported.n) < 0.5 * np.std(reported.se**2 * reported.n)


def test_one_large_sample_does_not_set_every_dispersion():
    table = simulated_areas("any")
    table.loc[0, ["n", "se"]] = 2500, 2 / np.sqrt(2500)  # its units vary twice as much
    survey = survey_of(prepared(table))
    reported = Reported.of(survey)
    assert pooled_dispersions(chosen_family(survey, reported), reported).of_one_unit < 1.25


def test_without_sample_sizes_only_small_skewed_dispersions_are_raised():
    table = simulated_areas("positive")
    table.loc[0, "se"] /= 100
    for kind, most in [("positive", 1.1 * MOST_UNPOOLED_INFLATION), ("any", 1)]:
        survey = survey_of(prepared(table, n=None, kind=kind))
        reported = Reported.of(survey)
        family = chosen_family(survey, reported)
        as_reported = reported.se**2 / family.variance_function(reported.estimate)
        factor = pooled_dispersions(family, reported).of_estimates / as_reported
        assert factor.argmax() == 0 and 0.9 * most < factor[0] <= most
        assert 1 <= factor[as_reported.argmax()] < 1.1


def log_kernel(family, y, linear):
    """The log likelihood for a dispersion of 1, written from the distributions' definitions."""
    if family.title == "Binomial":
        return y * linear - np.logaddexp(0, linear), special.expit(linear)
    if family.title == "Normal":
        return -((y - linear) ** 2) / 2, linear
    mean, power = np.exp(linear), family.power
    return y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power), mean


@every_kind
def test_the_posterior_is_that_of_quadrature(kind):
    """With no covariates there are two parameters to integrate over, beside each area's value."""
    table = simulated_areas(kind, m=15, covariates=0, area_sd=0.5, log_odds=-2, seed=1)
    fit = fit_of(table, size=None, draws=3000)
    run = fit._run
    (sample,) = run.samples
    unit, dispersion = sample.part.scale, np.exp(2 * sample.spread.offset)
    centre = run.family.on_link_scale(np.average(table["y"], weights=table["n"]))
    linear = centre + unit * np.linspace(-9, 9, 1801)
    kernel, mean = log_kernel(run.family, table["y"].to_numpy()[:, None], linear)
    likelihood = special.softmax(kernel / dispersion[:, None], axis=1)
    log_weights, moments = [], []
    for variance in unit**2 * np.exp(np.linspace(-9, 3, 70)):
        levels = centre + unit * np.linspace(-3, 3, 241)
        effects = stats.norm.pdf(linear[:, None], levels, np.sqrt(variance))
        marginal = likelihood @ effects + 1e-300
        prior = stats.lomax.logpdf(variance, 2, scale=AREA_VARIANCE_PRIOR_SCALE * unit**2)
        prior += np.log(variance) + stats.norm.logpdf(levels, centre, LEVEL_PRIOR_SD * unit)
        log_weights.append(np.log(marginal).sum(axis=0) + prior)
        moments.append([(likelihood * mean**power) @ effects / marginal for power in (1, 2)])
    expected = np.einsum("vl,vpal->pa", special.softmax(log_weights), np.array(moments))
    draws = fit.draws().to_numpy()
    for values, moment in zip((draws, draws**2), expected, strict=True):
        assert np.abs((values.mean(axis=(0, 1)) - moment) / mcse(values)).max() < 4.5


@every_kind
def test_it_beats_the_direct_estimates_with_honest_intervals(kind):
    tables = [simulated_areas(kind, m=100, seed=seed) for seed in range(5)]
    estimates = [fit_of(table, size=None).estimates() for table in tables]
    for found, table in zip(estimates, tables, strict=True):
        assert rmse(found["estimate"], table) < rmse(table["y"], table)
    # One table's intervals share its estimated variance, which about triples their count's.
    error = np.sqrt(3 * 0.9 * 0.1 / 500)
    assert abs(np.mean(list(map(coverage, estimates, tables))) - 0.9) < 3 * error


@every_kind
def test_the_order_of_the_rows_changes_nothing(kind):
    shuffled = fit_of(usual_table(kind).sample(frac=1, random_state=0)).estimates()
    expected = usual_fit(kind).estimates()
    assert_allclose(shuffled.loc[expected.index], expected, rtol=1e-6)


@pytest.mark.parametrize(("kind", "factor"), [("rate", 100), ("positive", 1e-9), ("any", 1e12)])
def test_the_units_change_nothing(kind, factor):
    table = usual_table(kind)
    table = table.assign(y=factor * table["y"], se=factor * table["se"], x0=1e6 * table["x0"] + 1e8)
    assert_same_means(fit_of(table).draws() / factor, usual_fit(kind).draws())


def test_estimates_far_from_zero_fit_as_they_do_near_it():
    table = usual_table("any")
    assert_same_means(
        fit_of(table.assign(y=table["y"] + 1e9)).draws() - 1e9, usual_fit("any").draws()
    )


@pytest.mark.parametrize(
    ("kind", "y", "se"),
    [("rate", 0.97, 0.02), ("positive", 1e4, 1e3), ("positive", 1.0, 0.1), ("any", 1e6, 0.1)],
)
def test_an_outlying_area_keeps_its_value_and_moves_no_other(kind, y, se):
    table = usual_table(kind)
    table.loc[20, ["y", "se", "n"]] = y, se, 100
    fit = fit_of(table)
    found = fit.estimates()
    assert found.loc["a20", "lower"] < y < found.loc["a20", "upper"]
    assert fit.choices.table.loc["outlying areas", "chosen"] == "'a20'"
    assert fit.outliers()["p_wide"].idxmax() == "a20"
    assert "outlying_areas" in set(sae.verdict(found).table["check"])

    table.loc[20, ["y", "se", "n"]] = np.nan, np.nan, 0
    without = fit_of(table).estimates().drop("a20")
    others = found.drop("a20")
    assert ((others["estimate"] - without["estimate"]).abs() < 0.25 * without["sd"]).all()
    assert_allclose((others["sd"] / without["sd"]).median(), 1, atol=0.05)


@VERDICT_ASIDE
@pytest.mark.parametrize("kind", ["positive", "any"])
def test_one_giant_unit_does_not_ruin_its_area(kind):
    table = usual_table(kind)
    rise = 50 * table["y"].std()  # one unit raises the mean and its standard error alike
    table.loc[20, ["y", "se"]] = table["y"][20] + rise, rise
    fit = fit_of(table)
    if kind == "positive":
        assert "'a20'" in fit.choices.table.loc["extreme samples", "chosen"]
    assert abs(fit.estimates().loc["a20", "estimate"] - table["truth"][20]) < 0.05 * rise


@VERDICT_ASIDE
@pytest.mark.parametrize("counts", [{"n": None}, {"clusters": "clusters"}])
def test_a_huge_estimate_that_may_be_from_one_cluster_is_not_believed(counts):
    table = usual_table("positive").eval("clusters = n")
    table.loc[20, ["y", "se", "clusters"]] = 5000, np.nan, 1
    assert fit_of(table, **counts).estimates().loc["a20", "estimate"] < 3 * table["truth"][20]


@every_kind
@pytest.mark.parametrize("se", [0.0, np.nan])
def test_no_area_is_dropped(kind, se):
    table = usual_table(kind)
    table.loc[:9, "se"] = se
    fit = fit_of(table)
    assert len(fit.outliers()) == table["y"].count()
    expected = usual_fit(kind).estimates()
    assert ((fit.estimates()["estimate"] - expected["estimate"]).abs() < expected["sd"]).all()


@every_kind
@pytest.mark.parametrize(("m", "covariates"), [(100, 200), (5, 2), (5, 8), (3, 0)])
def test_many_covariates_and_few_areas_converge(kind, m, covariates):
    table = simulated_areas(kind, m, covariates)
    fit = fit_of(table)
    assert fit.diagnostics.ok
    if m == 100:
        assert rmse(fit.estimates()["estimate"], table) < rmse(table["y"], table)


def test_half_of_the_rates_may_be_zero():
    table = simulated_areas("rate", m=80, log_odds=-3.6)
    assert (table["y"] == 0).mean() >= 0.5
    fit = fit_of(table)
    found = fit.estimates()
    assert fit.diagnostics.ok and (found["estimate"] > 0).all()
    assert rmse(found["estimate"], table) < 0.5 * rmse(table["y"], table)
    level = table["truth"].mean()
    assert abs(found["estimate"].mean() - level) < 3 * np.sqrt(level / table["n"].sum())


def test_positive_estimates_may_be_zero():
    table = simulated_areas("positive", m=80)
    rng = np.random.default_rng(0)
    samples = [
        (rng.random(n) < 0.06) * rng.gamma(2, mean / 0.12, n)
        for mean, n in zip(table["truth"], table["n"], strict=True)
    ]
    table = table.assign(y=list(map(np.mean, samples)), se=list(map(stats.sem, samples)))
    assert (table["y"] == 0).mean() > 0.2
    found = fit_of(table).estimates()
    assert (found["lower"] > 0).all()
    assert rmse(found["estimate"], table) < 0.6 * rmse(table["y"], table)


@every_kind
def test_a_small_population_is_known_as_far_as_it_was_sampled(kind):
    table = usual_table(kind)
    table.loc[[0, 1], "N"] = table["n"][:2] + [0, 1]
    found = fit_of(table).estimates()
    assert_allclose(found.iloc[0][["lower", "upper"]], table["y"][0])
    assert found["sd"].iloc[1] < 0.6 * table["se"][1]


def test_the_rate_of_a_few_unsampled_people_is_a_share_of_them():
    table = usual_table("rate")
    table.loc[41, "N"] = 4
    assert set(np.unique(fit_of(table).draws().sel(area="a41"))) == {0, 0.25, 0.5, 0.75, 1}


@pytest.mark.parametrize("m", [40, 41])
def test_single_precision_for_many_areas_gives_the_same_draws(m, monkeypatch):
    table = simulated_areas("rate", m=m)
    plain = fit_of(table)
    monkeypatch.setattr("pymc_sae.sampling.parts.MOST_DOUBLE_PRECISION_EFFECTS", 10)
    lean = fit_of(table)
    assert lean._run.draws.variables["v"].dtype == np.float32
    assert_allclose(lean.draws("theta"), plain.draws("theta"), atol=1e-6)


def test_the_default_model_is_automatic_and_a_seed_repeats_it():
    fit = sae.fit(prepared(usual_table("rate")), random_seed=1, progressbar=False)
    assert fit.model == "auto"
    assert_frame_equal(fit.estimates(), usual_fit("rate").estimates(), check_exact=True)


def test_a_term_may_be_added():
    table = simulated_areas("any")
    shift = table["region"].map({"r0": -1.0, "r1": 0.0, "r2": 1.0})
    table = table.assign(y=table["y"] + shift, truth=table["truth"] + shift)
    table.loc[54:, ["y", "se", "n"]] = np.nan, np.nan, 0
    options = {"terms": [sae.terms.Effect("region")], "random_seed": 1, "progressbar": False}
    for model in ("auto", "fh"):
        found = sae.fit(prepared(table), model, **options).estimates()
        errors = pd.Series(found["estimate"].to_numpy()) - table["truth"]
        assert errors[54:].abs().max() < 0.8
