"""One conformance test for every term, and what terms refuse."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_sae as sae
from pymc_sae import terms
from pymc_sae.models.resolving import resolve_model
from pymc_sae.structure.population import sample_rows
from tests.features import EVERY_TERM, TERMS, fitted, population
from tests.support import MODELS, mcse

TARGETS = ["theta", "mean", "total", "poverty_rate(29)", "poverty_gap(29)", "gini", "quantile(0.5)"]
SHORT = pytest.mark.filterwarnings(
    "ignore::pymc_sae.ConvergenceWarning", "ignore:LOO is unreliable"
)


def test_every_exported_term_is_tested():
    tested_apart = {"DriftingSlopes", "Neighbours", "Surface"}  # each in a file of its name
    assert {type(term).__name__ for term in EVERY_TERM} | tested_apart == set(terms.__all__)


def cases():
    """Each term with one family, in turn. The other pairs are slow tests."""
    for k, name in enumerate(TERMS):
        for turn, model in enumerate(MODELS):
            yield pytest.param(name, model, marks=() if turn == k % 3 else pytest.mark.slow)


@SHORT
@pytest.mark.parametrize(("name", "model"), list(cases()))
def test_a_term_conforms(name, model, tmp_path):
    people = population(name, m=12, n=8)
    people.census.to_parquet(tmp_path / "census.parquet", row_group_size=97)
    data = people.prepared(census=tmp_path / "census.parquet")
    fit = fitted(data, model, terms=[TERMS[name]], draws=100, tune=100)
    assert repr(TERMS[name]) in repr(fit)

    table = fit.estimates(TARGETS)
    assert np.isfinite(table[["estimate", "sd", "lower", "upper"]]).all(axis=None)
    fit.save(tmp_path / "fit.nc")
    again = sae.load(tmp_path / "fit.nc", data=people.prepared())
    with ThreadPoolExecutor(2) as threads:
        assert_frame_equal(again.estimates(TARGETS, chunk_size=53, executor=threads), table)

    # Theta comes from the census's averages, and the mean from its units, one by one.
    if name != "zeros":
        gap = (fit.draws("mean") - fit.draws("theta")).to_numpy()[..., -3:]  # unsampled areas
        assert (np.abs(gap.mean(axis=(0, 1))) < 4.5 * mcse(gap)).all()

    loaded = sae.load(tmp_path / "fit.nc")
    for call in (sae.Fit.outliers, sae.Fit.summary, lambda own: sae.check_model(own).table):
        assert_frame_equal(call(loaded), call(fit))
    assert fit.outliers()["residual"].notna().tolist() == (people.sample["y"] > 0).tolist()
    for kind in ("unit", "area"):
        assert str(loaded.loo(kind, max_refits=0)) == str(fit.loo(kind, max_refits=0))
    assert fit.posterior_predictive(max_draws=8).posterior_predictive["y"].shape == (4, 2, 72)
    panels = [axes.get_title("left") for axes in sae.plots.term_effects(loaded).axes]
    assert len(panels) == len(fit._run.structure.blocks) - len(fit._run.structure.parts)


@given(st.integers(0, 999))
def test_a_rows_blocks_do_not_depend_on_the_other_rows(seed):
    spec, data = every_term_model()
    rows, rng = sample_rows(data), np.random.default_rng(seed)
    some = rng.choice(len(rows.area), rng.integers(1, 20))
    for part in spec.structure.parts:
        for total in (part.mean, part.spread):
            for few, whole in zip(total.design(rows.take(some)), total.design(rows), strict=True):
                assert_array_equal(few, whole[some])


@functools.cache
def every_term_model():
    return resolve_model("gdm", population(*TERMS).prepared()._survey, terms=EVERY_TERM)


@SHORT
def test_neither_units_nor_the_order_of_rows_matter():
    people = population(*TERMS)

    def means(sample, census):
        data = people._replace(sample=sample, census=census).prepared()
        return fitted(data, terms=EVERY_TERM, draws=4, tune=0).estimates("mean")["estimate"]

    expected = means(*people)
    assert_array_equal(means(people.sample.iloc[::-1], people.census), expected)
    other = (
        own.assign(y=1e9 * own["y"], a=1e-6 * own["a"] + 1e-3, variance=7 * own["variance"])
        for own in people
    )
    # The same random numbers lead the same way, until a chain amplifies the rounding.
    assert_allclose(means(*other), 1e9 * expected, rtol=1e-6)


@SHORT
def test_area_means_serve_the_terms_that_are_linear():
    people = population("area_means", "area_slope", "spread", "known_spread", size=200)
    own = [TERMS[name] for name in ("area_means", "area_slope", "spread", "known_spread")]
    by_means, by_census = (
        fitted(data, "dg", terms=own, draws=500) for data in (people.by_means(), people.prepared())
    )
    for target in ("theta", "mean"):
        first, second = (fit.draws(target).to_numpy() for fit in (by_means, by_census))
        gap = first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))
        assert (np.abs(gap) < 4.5 * np.hypot(mcse(first), mcse(second))).all()
        assert np.mean(first.std(axis=(0, 1)) / second.std(axis=(0, 1))) == pytest.approx(
            1, abs=0.05
        )
    zones = fitted(people.by_means(), "dg", terms=[terms.Effect("zone")], draws=20)
    assert zones.idata.posterior["effect_zone"].shape == (4, 20, 6)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (terms.Smooth("a"), r"Smooth\('a'\) with area means: the mean of a curve.*census="),
        (terms.Interactions(), "the mean of a product"),
        (terms.Zeros(), "mean chance"),
        (terms.Effect("trade"), "no column 'trade' in the means table"),
        (terms.Effect("a"), "which the population lacks"),
    ],
)
def test_area_means_refuse_the_rest(term, message):
    with pytest.raises(sae.DataError, match=message):
        fitted(population().by_means(), terms=[term])


@pytest.mark.parametrize(
    ("given", "spoil", "message"),
    [
        (["Smooth"], {}, "must come from sae.terms"),
        ([terms.Spread], {}, r"Call Spread\(...\)"),
        ([terms.Spread(), terms.Spread()], {}, "more than once"),
        ([terms.Smooth("varianse")], {}, r"Smooth\('varianse'\).*Did you mean 'variance'"),
        ([terms.Smooth("y")], {}, "is the response"),
        ([terms.Smooth("trade")], {"trade": 1}, "under 3 values"),
        ([terms.Effect("area")], {}, "have an effect already"),
        ([terms.Effect("id")], {}, "a label each"),
        ([terms.AreaSlope("area")], {}, "does not vary within areas"),
        ([terms.Spread(known="a")], {}, "must be positive"),
        ([terms.Spread("variance")], {"variance": np.nan}, "'variance' has .* missing"),
        ([terms.Zeros()], {"y": lambda own: own["y"] - 30}, "is negative in"),
    ],
)
def test_bad_terms(given, spoil, message):
    people = population()
    with pytest.raises(sae.DataError, match=message):
        fitted(people._replace(sample=people.sample.assign(**spoil)).prepared(), terms=given)


def test_a_gap_in_the_census_is_found_before_sampling():
    people = population()
    census = people.census.assign(
        variance=people.census["variance"].mask(people.census["id"] == 1400)
    )
    with pytest.raises(sae.DataError, match=r"census table, 'variance' has 1 value.*row 1400"):
        fitted(people.prepared(census=census), terms=[terms.Spread(known="variance")], draws=10**9)


def test_other_refusals():
    data = population().prepared()
    with pytest.raises(sae.DataError, match="takes a column's name"):
        terms.Smooth(["a", "b"])
    with pytest.raises(sae.DataError, match="no terms, clusters, periods or weights"):
        fitted(data, "dg", "exact", terms=[terms.AreaMeans()])
    with pytest.warns(sae.DataWarning, match=r"Interactions\(\) nothing to work on"):
        resolve_model("dg", population().prepared("y ~ a")._survey, terms=[terms.Interactions()])


@SHORT
def test_a_response_of_0_and_1_gives_proportions(tmp_path):
    people = population("zeros")
    people = people._replace(sample=people.sample.assign(y=1.0 * (people.sample["y"] > 0)))
    fit = fitted(people.prepared(), terms=[terms.Zeros()], draws=400)
    assert list(fit.summary().index) == ["beta[Intercept]", "beta[a]", "beta[b]", "sigma2_v"]
    table = fit.estimates("mean", ci_prob=0.999)
    truth = (people.census["y"] > 0).groupby(people.census["area"]).mean()
    assert (truth.between(table["lower"], table["upper"]) & (table["upper"] <= 1)).all()
    assert list(sae.check_model(fit).table.index) == ["trend", "calibration", "area_effects"]

    by_unit = fit.loo(max_refits=0)
    by_area = fit.loo("area", max_refits=0)
    sample = people.sample
    share_alone = stats.bernoulli.logpmf(sample["y"], sample["y"].mean()).sum()
    true_chances = stats.bernoulli.logpmf(sample["y"], sample["chance"]).sum()
    for result, count in (by_unit, len(sample)), (by_area, sample["area"].nunique()):
        is_legacy_arviz = isinstance(result, pd.Series)
        log_chances = result["loo_i" if is_legacy_arviz else "elpd_i"].to_numpy()
        assert log_chances.shape == (count,)
        assert (log_chances < 0).all()
        # The covariates must beat the sample's share, but cannot clearly beat the true chances: a
        # likelihood ratio against the truth passes 1,000 at most about once in 1,000.
        assert share_alone < log_chances.sum() < true_chances + np.log(1000)

    sae.write_report(fit, tmp_path / "report.html", table)
    with pytest.raises(sae.DataError, match="only 0 and 1"):
        sae.plots.qq(fit)
