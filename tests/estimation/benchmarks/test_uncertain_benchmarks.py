import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.indicators import poverty_rate
from tests.designs import restarted, village_data
from tests.support import (
    COVARIATES_ASIDE,
    VERDICT_ASIDE,
    country_data,
    country_fit,
    country_tables,
    from_tables,
    outside_file,
    paper_fit,
    quick,
    simulated_tables,
)

pytestmark = VERDICT_ASIDE

RATE = poverty_rate(9000)


def fit():
    return country_fit("dg")


@functools.cache
def _by_province(target):
    return sae.direct(fit().data, target, by="province")


def by_province(target=RATE):
    return _by_province(target).copy()


def whole(estimate, sd):
    return pd.DataFrame({"estimate": estimate, "sd": sd}, index=["overall"])


@pytest.mark.parametrize("target", ["mean", "total", "theta", RATE])
def test_groups_take_their_direct_estimates_and_errors(target):
    figures = by_province(target)
    table = fit().estimates(target, by="province", benchmark=figures[::-1])
    assert_allclose(table[["estimate", "sd"]], figures[["estimate", "sd"]], rtol=1e-9)
    assert "direct estimates by province" in table.attrs["note"]


def test_the_errors_of_direct_figures_are_independent():
    draws = fit().draws("mean", by="province", benchmark=by_province("mean")).to_numpy()
    draws = draws.reshape(-1, 4)
    assert np.abs(np.corrcoef(draws.T) - np.eye(4)).max() < 4 / np.sqrt(len(draws))


def test_the_surveys_own_figures_are_known_in_any_form(tmp_path):
    figures = by_province()
    expected = fit().estimates(RATE, benchmark=figures)
    figures.to_csv(tmp_path / "figures.csv")
    from_file = pd.read_csv(tmp_path / "figures.csv", index_col=0)
    other_formula = sae.direct(country_data(formula="income ~ 1"), RATE, by="province")
    for form in (figures["estimate"], from_file, from_file["estimate"], other_formula):
        assert_allclose(fit().estimates(RATE, benchmark=form), expected, rtol=1e-9)
    assert "direct" in fit().estimates(RATE, benchmark=figures.round(3)).attrs["note"]
    assert "exact" in fit().estimates(RATE, benchmark=1.1 * figures["estimate"]).attrs["note"]
    overall = sae.direct(fit().data, RATE, by=sae.OVERALL)
    assert (
        fit().estimates(RATE, benchmark=overall).equals(fit().estimates(RATE, benchmark="direct"))
    )


def test_a_fit_without_microdata_knows_its_direct_table(tmp_path):
    own = paper_fit("corn", "dg", "exact", 500)
    figures = sae.direct(own.data, by=sae.OVERALL)
    own.save(tmp_path / "fit.nc", microdata=False)
    loaded = sae.load(tmp_path / "fit.nc")
    assert_allclose(*(f.estimates("mean", benchmark=figures) for f in (loaded, own)))
    with pytest.raises(sae.DataError, match="whole table"):
        loaded.estimates("mean", benchmark=figures["estimate"])


def test_an_outside_figure_is_weighed_as_an_observation():
    own = paper_fit("corn", "dg", "exact", 50_000)
    draws = own.draws("mean").to_numpy().reshape(-1, 12)
    total = own.draws("mean", by=sae.OVERALL).to_numpy().ravel()
    likelihood = np.exp(-0.5 * ((124 - total) / 3) ** 2)
    mean = np.average(draws, axis=0, weights=likelihood)
    sd = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=likelihood))
    table = own.estimates("mean", benchmark=whole(124, 3).reset_index(drop=True))
    # The tolerances of the exact figure's test: the posterior is only nearly normal.
    assert (np.abs(table["estimate"] - mean) < 0.05 * sd).all()
    assert_allclose(table["sd"], sd, rtol=0.05)


def test_an_outside_figure_runs_from_exact_to_idle():
    assert (
        fit()
        .estimates(RATE, benchmark=whole(0.27, 0))
        .equals(fit().estimates(RATE, benchmark=0.27))
    )
    assert_allclose(fit().estimates("mean", benchmark=whole(14_000, 1e12)), fit().estimates("mean"))


@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning")
@given(st.floats(0.1, 0.9), st.floats(0, 2), st.booleans())
def test_uncertain_rates_stay_in_bounds(figure, sd, same_survey):
    figures = by_province().assign(sd=sd + 0.01)
    figures = figures if same_survey else figures.assign(estimate=figure)
    draws = fit().draws(RATE, benchmark=figures, max_draws=200)
    assert 0 <= draws.min() <= draws.max() <= 1
    if same_survey:
        table = fit().estimates(RATE, by="province", benchmark=figures, max_draws=200)
        assert_allclose(table["estimate"], figures["estimate"], rtol=1e-9)


def test_a_direct_rate_of_0_is_not_forced_on_its_areas():
    lowest = country_tables()[0].groupby("province")["income"].min()
    target = poverty_rate(lowest.max())
    with pytest.warns(sae.DataWarning, match=f"'{lowest.idxmax()}' has no usable"):
        table = fit().estimates(target, by="province", benchmark=by_province(target))
    plain = fit().estimates(target, by="province")
    assert table.loc[lowest.idxmax()].equals(plain.loc[lowest.idxmax()])
    assert f"Not benchmarked: '{lowest.idxmax()}'" in table.attrs["note"]


def test_direct_figures_without_weights_miss_the_unsampled_areas():
    own = quick(from_tables(*simulated_tables(unsampled=2)), draws=500)
    with pytest.raises(sae.DataError, match="needs survey weights"):
        own.estimates(benchmark="direct")
    with pytest.warns(sae.DataWarning, match="sampled areas alone"):
        own.estimates(benchmark=sae.direct(own.data, "theta", by=sae.OVERALL))


@COVARIATES_ASIDE
def test_figures_for_compound_areas_may_have_a_multiindex():
    sample, census = restarted("district", "province")
    area = ["province", "district"]
    own = quick(
        village_data(sample, census, area=area, cluster=None, weights=None, strata=None), draws=500
    )
    figures = pd.Series(
        own.estimates()["estimate"].to_numpy() + 0.01, census.groupby(area, sort=False).size().index
    )
    assert_allclose(own.estimates(benchmark=figures[::-1])["estimate"], figures)


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        (lambda: by_province().drop(columns="sd"), "needs the columns 'estimate' and 'sd'"),
        (lambda: by_province("mean"), "direct estimates of 'mean'"),
        (lambda: whole(0.3, -1), "sd for 'overall' is missing, infinite or negative"),
        (lambda: whole(0.3, np.nan), "sd for 'overall' is missing"),
        (lambda: whole(30, 2), "cannot be reached"),
        (lambda: whole(0.3, 0.1).reset_index(), "index named"),
    ],
)
def test_tables_that_are_refused(figures, message):
    with pytest.raises(sae.DataError, match=message):
        fit().estimates(RATE, benchmark=figures())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
def test_intervals_cover_under_the_true_model():
    target, area, covered = poverty_rate(-0.8), np.arange(32).repeat(150), []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=len(area))
        y = x + rng.normal(0, 0.3, 32)[area] + rng.normal(0, 0.7, len(area))
        census = pd.DataFrame({"area": area, "province": area // 4, "x": x, "y": y}).reset_index()
        sample = census.groupby("area").sample(8, random_state=rng).assign(weight=150 / 8)
        data = sae.prepare(
            "y ~ x", sample, area="area", census=census, unit="index", weights="weight"
        )
        own, poor = quick(data, draws=200, random_seed=seed), pd.Series(y < -0.8)
        noisy = poor.groupby(census["province"]).mean() + rng.normal(0, 0.02, 8)
        benchmarks = {
            "direct by province": sae.direct(data, target, by="province"),
            "direct": "direct",
            "outside": pd.DataFrame({"estimate": noisy, "sd": 0.02}),
        }
        truth = poor.groupby(area).mean()
        tables = {name: own.estimates(target, benchmark=b) for name, b in benchmarks.items()}
        covered.append({k: truth.between(t["lower"], t["upper"]).mean() for k, t in tables.items()})
    coverage = pd.DataFrame(covered).agg(["mean", "sem"])
    print(coverage)
    assert coverage.loc["mean"].between(0.87, 0.93).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
def test_a_large_shift_does_not_stretch_intervals():
    census = pd.read_csv(outside_file("eusilc_census"))
    formula = f"log(eqIncome) ~ {' + '.join(census.columns[3:])}"
    data = sae.prepare(
        formula, outside_file("eusilc_sample"), area="district", census=census, weights="weight"
    )
    own = quick(data, "gdm", draws=1000)
    plain, table = (own.estimates("mean", benchmark=b, max_draws=2000) for b in (None, "direct"))
    assert table["lower"].min() > 0
    assert (table.eval("upper - lower") < 1.5 * plain.eval("upper - lower")).all()
