from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_sae as sae
from pymc_sae.estimation.prediction.census.compiled_loop import CompiledLoop
from pymc_sae.estimation.prediction.census.hashing import draw_keys
from pymc_sae.estimation.prediction.census.posterior import CensusPosterior, CensusUnits
from pymc_sae.estimation.prediction.from_means import finite_means
from pymc_sae.estimation.prediction.rule import Finishing
from pymc_sae.indicators import gini, poverty_gap, poverty_rate, quantile
from pymc_sae.sampling.contract import Draws
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.building import plain_structure
from pymc_sae.structure.families import FAMILIES
from tests.support import (
    VERDICT_ASIDE,
    assert_same_means,
    corn_data,
    country_data,
    country_fit,
    country_tables,
    from_tables,
    mcse,
    outside_file,
    paper_fit,
    quick,
    reference,
    simulated_tables,
)

RATE = poverty_rate(9000)
TARGETS = ["mean", "total", RATE, poverty_gap(9000), gini(), quantile(0.5)]


@given(
    st.lists(st.tuples(st.integers(1, 50), st.integers(1, 4)), min_size=1, max_size=20),
    st.sampled_from([0.1, 0.25, 0.5, 0.9]),
)
def test_indicators_equal_their_definitions_with_weights_as_repeats(units, q):
    y, weights = np.array(units).T
    repeated = np.repeat(y, weights)
    assert poverty_rate(20)(y, weights) == pytest.approx((repeated < 20).mean())
    assert poverty_gap(20)(y, weights) == pytest.approx(((20 - repeated).clip(0) / 20).mean())
    assert gini()(y, weights) == pytest.approx(
        np.abs(repeated - repeated[:, None]).mean() / (2 * repeated.mean())
    )
    assert (
        quantile(q)(y, weights)
        == quantile(q)(repeated)
        == np.quantile(repeated, q, method="averaged_inverted_cdf")
    )


def test_dgs_means_use_the_random_numbers_that_saved_fits_were_summarised_with(monkeypatch):
    run = paper_fit("corn", "dg")._run
    skipping = finite_means(run, None)
    monkeypatch.setattr(type(run.family), "is_mixture", True)  # so the binomial is drawn
    assert_array_equal(skipping, finite_means(run, None))


def test_dg_finite_means_match_hbsae():
    means = [
        124.33,
        124.91,
        109.16,
        113.34,
        140.42,
        110.68,
        115.46,
        123.12,
        113.03,
        123.52,
        110.36,
        131.18,
    ]
    sds = [10.71, 10.54, 11.32, 9.30, 8.96, 8.12, 7.80, 7.82, 7.39, 6.62, 7.34, 6.25]
    fit = paper_fit("corn", "dg", "nuts", 5000)
    table = fit.estimates("mean")
    assert ((table["estimate"] - means).abs() / sds).max() < 0.06
    assert_allclose(table["sd"], sds, rtol=0.05)
    assert_allclose(fit.estimates("total")["estimate"], table["estimate"] * table["N"])


@pytest.mark.parametrize("model", ["dg", "gdm"])
def test_means_from_a_census_and_from_its_area_means_agree(model):
    census, _ = simulated_tables(m=12, n=14, share=0.2)
    census["id"] = census.index
    sample = census[(census.index % 2 == 0) | (census["area"] == 0)]
    means = census.groupby("area").agg(x=("x", "mean"), N=("x", "size"))
    fits = [
        quick(data, model)
        for data in (
            from_tables(sample, means),
            sae.prepare("y ~ x", sample, area="area", census=census, unit="id"),
        )
    ]
    draws = [fit.draws("mean").to_numpy()[..., 1:] for fit in fits]
    centre = np.median(draws[0], axis=(0, 1))
    assert_same_means(*draws)
    assert_same_means(*(np.abs(own - centre) for own in draws))
    for fit in fits:
        enumerated = fit.estimates("mean").iloc[0]
        assert (enumerated["sd"], enumerated["cv"]) == (0, 0)
        assert enumerated["estimate"] == pytest.approx(census["y"][:14].mean())


def test_unit_errors_follow_the_mixture_and_are_independent():
    ones, n = np.ones((2, 500)), 2000
    zeros = np.zeros((2, 500, 1))
    draws = Draws(
        {
            "beta": zeros,
            "v": zeros,
            "sigma2_1": 9 * ones,
            "sigma2_2": ones,
            "p_e": 0.7 * ones,
        }
    )
    structure = plain_structure(corn_data(formula="corn_hectares ~ 1")._survey, FAMILIES["gdm"])
    posterior = CensusPosterior(
        structure,
        {name: draws.flat(name) for name in draws.variables},
        draw_keys(1, 2, np.arange(500)),
        Finishing.of_model(structure),
        None,
        np.zeros(1000),
    )
    loop, area = CompiledLoop.of(posterior), np.zeros(n, dtype=int)
    units = CensusUnits(
        np.arange(n), area, np.ones(n), np.ones(n), np.full(n, np.nan), np.empty((n, 0))
    )
    errors = loop.simulate(units, loop.replayed(Rows(np.ones((n, 1)), area)), slice(0, 1000))
    uniform = 0.7 * stats.norm.cdf(errors / 3) + 0.3 * stats.norm.cdf(errors)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.001
    assert stats.binomtest(int((uniform > 0.9999).sum()), uniform.size, 1e-4).pvalue > 0.001
    for axis in (0, 1):  # any dependence would inflate or deflate the variance of sums
        z = (uniform - 0.5).sum(axis=axis) / np.sqrt(uniform.shape[axis] / 12)
        assert abs(z.var() - 1) < 4 * np.sqrt(2 / len(z))


@pytest.mark.parametrize(
    "left",
    ["income", "log(income + 500)", "sqrt(income)", "boxcox(income, 0.2)", "boxcox(income, -0.1)"],
)
@VERDICT_ASIDE
def test_poverty_rates_equal_the_closed_form_for_every_transform(left):
    fit = quick(
        country_data(formula=f"{left} ~ schooling", unit=None, census_weights="members"), draws=400
    )
    census, draws = country_tables()[1], fit._run.draws
    mean = (
        draws.flat("beta") @ np.c_[np.ones(len(census)), census["schooling"]].T
        + draws.flat("v")[:, fit.data.areas.get_indexer(census["district"])]
    )
    chance = stats.norm.cdf(
        fit.data._survey.response.forward(np.array(9000.0)),
        mean,
        draws.flat("sigma2_e")[:, None] ** 0.5,
    )
    noise = fit.draws(RATE, by=sae.OVERALL).to_numpy().ravel() - np.average(
        chance, axis=1, weights=census["members"]
    )
    assert abs(noise.mean()) < 4 * noise.std() / np.sqrt(len(noise))


@pytest.mark.parametrize("model", ["dg", "gdm"])
@pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")
@VERDICT_ASIDE
def test_eusilc_poverty_rates(model):
    census = outside_file("eusilc_census")
    covariates = " + ".join(pd.read_csv(census, nrows=0).columns[3:])
    data = sae.prepare(
        f"log(eqIncome) ~ {covariates}",
        outside_file("eusilc_sample"),
        area="district",
        census=census,
    )
    expected = reference("eusilc_poverty_rate", model=model).set_index("district")
    draws = sae.fit(data, model, random_seed=1).draws(poverty_rate(10_900))
    draws = draws.sel(area=expected.index.to_numpy()).to_numpy()
    assert draws.shape[-1] == 94
    squares = (draws - expected["mean"].to_numpy()) ** 2
    # The reference's Monte Carlo error is taken to be as large as ours.
    for values, known in ((draws, expected["mean"]), (squares, expected["sd"] ** 2)):
        assert (np.abs(values.mean(axis=(0, 1)) - known) < 4.5 * np.sqrt(2) * mcse(values)).all()


def fresh(fit):
    return sae.Fit(fit._run, fit.diagnostics)


@pytest.mark.parametrize("by", [None, "province", "urban"])
def test_chunks_workers_and_company_do_not_change_a_digit(by):
    options = {"by": by, "max_draws": 100}
    together = fresh(country_fit()).estimates(TARGETS, **options)
    with ThreadPoolExecutor(3) as threads:
        chunked = fresh(country_fit()).estimates(
            TARGETS, chunk_size=171, executor=threads, **options
        )
    pd.testing.assert_frame_equal(together, chunked, check_exact=True)
    alone = fresh(country_fit()).estimates(TARGETS[:4], chunk_size=333, **options)
    assert_allclose(alone, together.loc[alone.index], rtol=1e-12)
    assert_array_equal(alone, fresh(country_fit()).estimates(TARGETS[:4], **options))


@pytest.mark.parametrize(
    ("left", "zeros", "errors"),
    [
        ("log(income)", False, "model"),
        ("log(income + 5000)", False, "model"),
        ("log(income)", False, "sample"),
        ("log(income + 500)", True, "model"),
        ("sqrt(income)", False, "model"),
    ],
)
@VERDICT_ASIDE
def test_a_rate_is_the_same_with_and_without_other_targets(left, zeros, errors):
    sample = country_tables()[0]
    sample["income"] = sample["income"].round(-3).clip(1000)  # many lie on the lines
    if zeros:
        sample.loc[::7, "income"] = 0
    data = country_data(sample, formula=f"{left} ~ schooling")
    fit = quick(data, sampler="gibbs", terms=[sae.terms.Zeros()] if zeros else [])
    for line in (1000, np.nextafter(9000, np.inf), 9000):
        rate, options = poverty_rate(line), {"max_draws": 100, "errors": errors}
        together = fresh(fit).estimates([rate, poverty_gap(line)], **options)
        alone = fresh(fit).estimates([rate], **options)
        assert_allclose(alone, together.loc[alone.index], rtol=1e-12)


def test_totals_add_up_draw_by_draw():
    fit, census = country_fit(), country_tables()[1]
    districts = fit.draws("total", max_draws=200).to_numpy()
    provinces = fit.draws("total", by="province", max_draws=200)
    province_of = census.groupby("district")["province"].first().to_numpy()
    for name in provinces["area"].values:
        assert_allclose(provinces.sel(area=name), districts[..., province_of == name].sum(axis=-1))
    for by in ("urban", sae.OVERALL):
        assert_allclose(
            fit.draws("total", by=by, max_draws=200).sum("area"), districts.sum(axis=-1)
        )
    assert (
        fit.estimates("total", by="urban", max_draws=200)["n"].to_dict()
        == country_tables()[0]["urban"].value_counts().to_dict()
    )


@VERDICT_ASIDE
def test_a_provinces_indicators_come_from_its_units():
    sample, census = country_tables()
    fit = quick(country_data(census.assign(weight=1), census, census_weights="members"), draws=400)
    table = fit.estimates(TARGETS[2:], by="province", max_draws=8)
    for target in TARGETS[2:]:
        for name, units in census.groupby("province"):
            assert table.loc[(repr(target), name), "estimate"] == pytest.approx(
                target(units["income"], units["members"])
            )
    assert (table["sd"] == 0).all()


def test_a_users_function_matches_the_built_in_and_is_never_remembered():
    lines = [9000]
    mine = {
        "rate": lambda y, w: np.average(y < lines[0], weights=w),
        "mean": lambda y, w: np.average(y, weights=w),
    }
    table = country_fit().estimates(mine, max_draws=40)
    assert_allclose(table, country_fit().estimates([RATE, "mean"], max_draws=40), atol=1e-12)
    lines[0] = 0
    assert (country_fit().estimates(mine, max_draws=40).loc["rate", "estimate"] == 0).all()


def test_groups_from_a_means_table():
    means = sae.datasets.corn().means.assign(half=[*"NNNNNNSSSSSS"])
    fit = quick(corn_data(means=means))
    assert_allclose(
        fit.draws(by="half").sel(area="N"),
        np.average(fit.draws()[..., :6], axis=-1, weights=means["N"][:6]),
    )
    assert fit.estimates("mean", by=sae.OVERALL)[["n", "N"]].to_numpy().tolist() == [
        [37, means["N"].sum()]
    ]


@pytest.mark.parametrize(
    ("fit", "target", "options", "message"),
    [
        (paper_fit, RATE, {}, "needs a census"),
        (lambda: paper_fit("aagis"), "mean", {}, "transformed response needs a census"),
        (paper_fit, "geometric_mean", {}, "log response"),
        (paper_fit, "maen", {}, "Did you mean 'mean'"),
        (paper_fit, gini, {}, r"Call gini\("),
        (paper_fit, "theta", {"by": "state"}, "no column 'state'"),
        (paper_fit, "theta", {"ci_prob": 90}, "between 0 and 1"),
        (lambda: quick(corn_data(size=None)), "total", {}, "size="),
        (country_fit, "theta", {"by": "urban"}, "varies within areas"),
        (country_fit, lambda y, w: y, {}, "one number"),
        (country_fit, ["mean", "mean"], {}, "distinct names"),
        (country_fit, gini(), {"executor": 4}, "Executor"),
    ],
)
def test_targets_that_cannot_be_had(fit, target, options, message):
    with pytest.raises(sae.DataError, match=message):
        fit().estimates(target, **options)


@pytest.mark.parametrize(
    ("model", "populations"),
    [("gdm", 5), *(pytest.param(model, 60, marks=pytest.mark.slow) for model in ("dg", "gdm"))],
)
@VERDICT_ASIDE
def test_intervals_cover_on_populations_from_the_model(model, populations):
    """Means and rates, in sampled and unsampled areas: 87-93% over 60 populations."""
    covered = []
    for seed in range(populations):
        census, _ = simulated_tables(m=60, n=100, share=0.1 * (model == "gdm"), seed=seed)
        census = census.assign(id=census.index, y=np.exp(census["y"] / 4), poor=census["y"] < 1.5)
        sample = census[(census["area"] < 30) & (census.index % 100 < 6)]
        fit = quick(
            sae.prepare("log(y) ~ x", sample, area="area", census=census, unit="id"),
            model,
            random_seed=seed,
        )
        table = fit.estimates(["mean", poverty_rate(np.exp(1.5 / 4))], max_draws=600)
        truth = census.groupby("area")[["y", "poor"]].mean().to_numpy().T.ravel()
        # A rate is a multiple of 0.01, so it can sit on an interval's end; that counts half.
        inside = [
            (table["lower"] - slack <= truth) & (truth <= table["upper"] + slack)
            for slack in (1e-9, -1e-9)
        ]
        covered.append(np.mean(inside, axis=0).reshape(4, 30).mean(axis=1))
    print(model, np.mean(covered, axis=0))
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.03 * np.sqrt(60 / populations))
