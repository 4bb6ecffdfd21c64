"""Predicting a yes or no, a count and categories, from units and from cells."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.special import expit

import pymc_sae as sae
from pymc_sae import terms
from pymc_sae.estimation.prediction.census import choosing
from pymc_sae.estimation.prediction.census.discrete_cells import effect_nodes
from pymc_sae.indicators import per_exposure, poverty_gap, share
from tests.cells import cells_and_sample, people, written_out
from tests.features import fitted

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")

COUNT_TARGETS = {
    "mean": "mean",
    "rate": per_exposure(),
    "none": share(0),
    "two": share(2),
    "gap": poverty_gap(3),
}
CASES = {
    "binary": ("yes", "logistic", None, {"mean": "mean"}),
    "count": ("visits", "negative_binomial", None, COUNT_TARGETS),
    "hurdle": ("visits", "negative_binomial", [terms.Zeros()], COUNT_TARGETS),
    "categories": (
        "status",
        "multinomial",
        None,
        {"inactive": share("inactive"), "rate": share("unemployed", ["employed", "unemployed"])},
    ),
}


def prepared(response, census, sample=None, **options):
    return sae.prepare(
        f"{response} ~ age + sex",
        cells_and_sample()[1] if sample is None else sample,
        area="area",
        census=census,
        count="people" if "people" in census else None,
        exposure="months" if response == "visits" else None,
        **options,
    )


def short_fit(data, model, **options):
    return fitted(data, model, "nuts", **{"chains": 2, "draws": 200, "tune": 200, **options})


@functools.cache
def fit_of(case):
    """The census names no villages, so each of its units has a cluster effect of its own."""
    response, model, model_terms, _ = CASES[case]
    data = prepared(response, cells_and_sample()[0], cluster="village")
    return short_fit(data, model, terms=model_terms)


def one_draw_over_and_over(fit, census, n_draws=2000):
    """A fit of the same parameters in every draw, so that only the population's units vary."""
    run = fit._run
    draws = run.draws.take(np.zeros(n_draws // 2, int))
    variables = {name: values[[0, 0]] for name, values in draws.variables.items()}
    survey = prepared(run.data.response.column, census, cluster="village")._survey
    data = replace(run.data, census=survey.census, areas=survey.areas, n_cells=survey.n_cells)
    return sae.Fit(replace(run, data=data, draws=replace(draws, variables=variables)))


def area_draws(fit, target):
    return fit.draws(target, errors="model").to_numpy().reshape(-1, 12)


def assert_same_average(first, second):
    error = np.hypot(stats.sem(first), stats.sem(second))
    assert np.abs((first.mean(axis=0) - second.mean(axis=0)) / error).max() < 4.5


@pytest.mark.parametrize("case", CASES)
def test_cells_give_the_mean_and_the_variance_of_their_rows_written_out(case):
    cells, _ = cells_and_sample()
    from_cells = one_draw_over_and_over(fit_of(case), cells)
    from_rows = one_draw_over_and_over(fit_of(case), written_out(cells).drop(columns="people"))
    for target in CASES[case][3].values():
        first, second = area_draws(from_cells, target), area_draws(from_rows, target)
        assert_same_average(first, second)
        assert_same_average((first - first.mean(axis=0)) ** 2, (second - second.mean(axis=0)) ** 2)


def test_a_billion_people_have_the_chance_that_their_effects_average_to():
    cells, _ = cells_and_sample()
    cells["people"] = cells["people"] * 200_000.37
    fit = one_draw_over_and_over(fit_of("binary"), cells, n_draws=20)
    posterior = {name: values[0, 0] for name, values in fit._run.draws.variables.items()}
    x = np.column_stack([np.ones(len(cells)), cells["age"], cells["sex"] == "m"])
    log_odds = x @ posterior["beta"] + posterior["v"][cells["area"]]
    scores = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    effects = np.sqrt(posterior[fit._run.structure.main.clusters.variance]) * scores
    cells["ones"] = cells["people"] * expit(log_odds[:, None] + effects).mean(axis=1)
    areas = cells.groupby("area")[["ones", "people"]].sum()
    binomial_sd = np.sqrt(0.25 / areas["people"].min())
    gaps = area_draws(fit, "mean") - (areas["ones"] / areas["people"]).to_numpy()
    assert np.abs(gaps).max() < 4.5 * binomial_sd


@pytest.mark.parametrize("n_effects", [1, 2, 3, 6, 19])
def test_the_nodes_have_the_moments_of_standard_normals(n_effects):
    nodes, weights = effect_nodes(n_effects)
    assert_allclose(weights.sum(), 1)
    assert_allclose(weights @ nodes, 0, atol=1e-12)
    assert_allclose(weights @ nodes**2, 1)


@pytest.mark.parametrize("case", ["hurdle", "categories"])
def test_the_compiled_steps_give_the_plain_loops_table_in_any_chunks(case, monkeypatch):
    units = people().drop(columns=["yes", "visits", "status", "income"])
    fit = one_draw_over_and_over(fit_of(case), units, n_draws=20)
    targets = CASES[case][3]
    compiled = fit.estimates(targets)
    assert_frame_equal(sae.Fit(fit._run).estimates(targets, chunk_size=97), compiled)
    monkeypatch.setattr(choosing, "has_discrete_kernels", lambda structure: False)
    monkeypatch.setattr(choosing, "DiscreteLoop", None)
    assert_frame_equal(sae.Fit(fit._run).estimates(targets), compiled, rtol=1e-12)


RESPONDS = {  # the chance of being in the sample
    "yes": lambda units: np.where(units["yes"] == 1, 0.06, 0.2),
    "visits": lambda units: 0.25 / (1 + units["visits"].clip(upper=3)),
    "status": lambda units: np.where(units["status"] == "unemployed", 0.06, 0.2),
}


@pytest.mark.parametrize("case", ["binary", "count", "categories"])
def test_survey_weights_remove_the_bias_of_a_sample_drawn_by_its_response(case):
    response, model, _, _ = CASES[case]
    units = people()
    chance = RESPONDS[response](units)
    sample = units.assign(weight=1 / chance)[np.random.default_rng(0).random(len(units)) < chance]
    fit = short_fit(prepared(response, cells_and_sample()[0], sample, weights="weight"), model)
    if case == "categories":
        target, truth = share("unemployed"), (units["status"] == "unemployed").mean()
    else:
        target, truth = "mean", units[response].mean()

    def error_in_sds(**options):
        overall = fit.estimates(target, by=sae.OVERALL, **options).iloc[0]
        return (overall["estimate"] - truth) / overall["sd"]

    assert error_in_sds(errors="model") < -5
    assert abs(error_in_sds()) < 3.3


@pytest.mark.slow
def test_separation_and_a_category_absent_from_most_areas_simply_fit():
    cells, sample = cells_and_sample()
    sample["yes"] = (sample["age"] >= 2).astype(int)
    separated = sae.fit(prepared("yes", cells, sample), "auto", random_seed=1, progressbar=False)
    assert separated.diagnostics.ok
    old = cells.eval("people * (age >= 2)").groupby(cells["area"]).sum()
    truth = old / cells.groupby("area")["people"].sum()
    table = separated.estimates("mean")
    assert ((table["lower"] <= truth) & (truth <= table["upper"])).all()

    sample.loc[sample.query("area == 3").index[:4], "status"] = "retired"
    rare = sae.fit(prepared("status", cells, sample), "auto", random_seed=1, progressbar=False)
    assert rare.diagnostics.ok
    retired = rare.estimates(share("retired"))["estimate"]
    assert retired.idxmax() == 3
    assert 0 < retired.min() < 4 / len(sample)
