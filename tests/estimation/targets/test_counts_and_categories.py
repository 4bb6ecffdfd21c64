"""The targets of models of counts and of categories."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sae as sae
from pymc_sae.indicators import per_exposure, poverty_rate, share, standard
from tests.cells import STATUSES, cells_and_sample, people
from tests.support import COVARIATES_ASIDE, VERDICT_ASIDE

pytestmark = [VERDICT_ASIDE, COVARIATES_ASIDE]
UNEMPLOYMENT = share("unemployed", among=["employed", "unemployed"])
DRAW_DIMS = ["chain", "draw"]


def tables():
    """With a group of 1, one of 3, and one that has no exposure."""
    cells, sample = cells_and_sample()
    sample["weight"] = sample["area"].map(cells.groupby("area")["people"].sum()) / 40
    young_man = cells.query("area == 0 and age == 0 and sex == 'm'")
    few = [young_man.assign(kind="one", people=1), young_man.assign(kind="three", people=3)]
    unexposed = young_man.assign(kind="unexposed", people=30, months=0)
    cells = pd.concat([cells.assign(kind="most"), *few, unexposed], ignore_index=True)
    return cells, sample.assign(kind="most")


@functools.cache
def fitted(response):
    cells, sample = tables()
    data = sae.prepare(
        f"{response} ~ age + sex",
        sample,
        area="area",
        census=cells,
        count="people",
        weights="weight",
        exposure="months" if response == "visits" else None,
    )
    model = {"status": "multinomial", "visits": "negative_binomial", "yes": "logistic"}[response]
    with warnings.catch_warnings(action="ignore", category=sae.ConvergenceWarning):
        return sae.fit(data, model, chains=2, draws=300, tune=300, random_seed=1, progressbar=False)


def assert_near_the_truth(table, truth):
    """The errors are within what the posterior SDs allow, by Bonferroni's bound at 0.1%."""
    z = (table["estimate"] - truth[table.index]) / table["sd"]
    assert z.abs().max() < stats.norm.isf(0.0005 / len(z))


def overall_check(table):
    return sae.verdict(table).table.query("check == 'overall'")


def test_the_default_for_categories_is_the_share_of_each():
    fit = fitted("status")
    table = fit.estimates()
    assert list(table.index.unique("target")) == STATUSES
    assert_allclose(table["estimate"].groupby("area").sum(), 1)
    assert_near_the_truth(
        table, pd.crosstab(people()["status"], people()["area"], normalize="columns").stack()
    )
    assert_allclose(sum(fit.draws(share(status)) for status in STATUSES), 1)
    assert_allclose(fit.estimates("total")["estimate"], table["estimate"] * table["N"])
    assert list(overall_check(table)["result"]) == ["passed"] * 3
    assert "mistakes" not in set(sae.verdict(table).table["check"])
    assert "error_cut" not in table.attrs
    assert table.attrs["note"] == ""


def test_a_share_among_some_divides_the_shares_in_each_draw():
    fit = fitted("status")
    for by in (None, "region", ["area", "sex"]):
        employed = fit.draws(share("employed"), by=by)
        unemployed = fit.draws(share("unemployed"), by=by)
        assert_allclose(fit.draws(UNEMPLOYMENT, by=by), unemployed / (employed + unemployed))
        overall = fit.estimates(UNEMPLOYMENT, by=by).attrs["overall"][repr(UNEMPLOYMENT)]
        assert_allclose(overall["estimate"], fit.draws(UNEMPLOYMENT, by=sae.OVERALL).mean())
        direct = sae.direct(fit.data, UNEMPLOYMENT, by=sae.OVERALL)
        assert_allclose(overall["direct"], direct["estimate"])
    truth = people().groupby(["area", "sex"])["status"].agg(UNEMPLOYMENT)
    assert_near_the_truth(fit.estimates(UNEMPLOYMENT, by=["area", "sex"]), truth)
    assert sae.compare_direct(fit, UNEMPLOYMENT).df == 12


def test_a_denominator_that_may_be_empty_is_reported():
    fit = fitted("status")
    of_the_rest = share("inactive", among=["inactive", "unemployed"])
    with pytest.warns(sae.DataWarning, match="no estimate.*for 'one', 'three'"):
        assert list(fit.estimates(of_the_rest, by="kind")["estimate"].isna()) == [0, 1, 1, 0]

    # Three people are all inactive in only a few draws.
    parts = [fit.draws(share(status), by="kind") for status in ("employed", "unemployed")]
    expected = (parts[1] / sum(parts)).to_numpy().reshape(-1, 4)
    assert 0 < np.isnan(expected[:, 2]).mean() < 0.05
    with pytest.warns(sae.DataWarning, match="no estimate.*for 'one'\\."):
        table = fit.estimates(UNEMPLOYMENT, by="kind", ranks=True, threshold=0.1)
    defined = expected[~np.isnan(expected[:, 2]), 2]
    summary = [defined.mean(), defined.std(ddof=1), (defined > 0.1).mean()]
    assert_allclose(table.loc["three", ["estimate", "sd", "p_above"]].astype(float), summary)
    assert table.loc["one", ["estimate", "rank", "rank_upper", "p_above"]].isna().all()
    assert table["rank_upper"].max() == 3
    assert "nobody in 'three'" in table.attrs["note"]
    assert list(overall_check(table)["result"]) == ["passed"]


@pytest.mark.parametrize("by", [None, ["area", "sex"]])
@pytest.mark.parametrize("target", ["mean", "total"])
def test_benchmarked_categories_still_make_up_everyone(target, by):
    fit = fitted("status")
    direct = sae.direct(fit.data, target, by=sae.OVERALL)
    table = fit.estimates(target, by=by, benchmark="direct")
    everyone = table["N"] if target == "total" else 1
    shares = table["estimate"] / everyone
    assert_allclose(shares.unstack("target").sum(axis=1), 1)
    overall = fit.estimates(target, by=sae.OVERALL, benchmark="direct")
    assert_allclose(overall["estimate"], direct["estimate"], rtol=1e-8)
    numbers = (shares * table["N"]).groupby("target").sum()
    assert_allclose(
        numbers / numbers.sum(), direct["estimate"] / direct["estimate"].sum(), rtol=1e-8
    )
    # Raking must not cancel the survey's errors. This allows four errors of an SD from 600 draws.
    assert_allclose(overall["sd"], direct["sd"], rtol=4 / np.sqrt(2 * 600))


def test_a_direct_table_of_every_category_is_a_benchmark():
    fit = fitted("status")
    direct = sae.direct(fit.data, by="region")
    assert_allclose(fit.estimates(by="region", benchmark=direct)["estimate"], direct["estimate"])
    one = fit.estimates(share("inactive"), by="region", benchmark=direct)
    assert_allclose(one["estimate"], direct.loc["inactive", "estimate"])
    with pytest.raises(sae.DataError, match="add up to 1.2, and not to 1"):
        fit.estimates(benchmark=direct.assign(estimate=direct["estimate"] * 1.2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.draws(), "one share"),
        (lambda fit: sae.compare_direct(fit), "one share"),
        (lambda fit: fit.estimates("theta"), "is for numbers"),
        (lambda fit: fit.estimates("standard"), "is for numbers"),
        (lambda fit: fit.estimates(threshold=0.1), "for one target"),
        (lambda fit: fit.estimates(benchmark=0.1), "for one target"),
        (lambda fit: fit.estimates(UNEMPLOYMENT, benchmark="direct"), "does not add up"),
        (lambda fit: fit.estimates(share("retired")), "'employed', 'inactive', 'unemployed'"),
    ],
)
def test_what_categories_cannot_give_is_refused(call, message):
    with pytest.raises(sae.DataError, match=message):
        call(fitted("status"))


@pytest.mark.parametrize("microdata", [True, False])
def test_saved_categories_need_their_census(microdata, tmp_path):
    fit = fitted("status")
    assert "the share of each category" in repr(fit)
    fit.save(tmp_path / "fit.nc", microdata=microdata)
    loaded = sae.load(tmp_path / "fit.nc")
    for display in (repr(loaded), loaded._repr_html_()):
        assert "status ~ age + sex" in display
        assert "data=" in display
    with pytest.raises(sae.DataError, match="data="):
        loaded.estimates()
    again = sae.load(tmp_path / "fit.nc", data=fit.data).estimates(UNEMPLOYMENT)
    assert_allclose(again, fit.estimates(UNEMPLOYMENT))


@pytest.mark.parametrize("by", [["area"], ["region"], ["region", "age"]])
def test_a_rate_is_the_groups_events_over_its_exposure(by):
    fit = fitted("visits")
    cells, _ = tables()
    exposure = cells.eval("people * months").groupby([cells[name] for name in by]).sum()
    table = fit.estimates(["total", per_exposure()], by=by)
    rates = table.loc["per_exposure"]
    assert_allclose(rates["estimate"], table.loc["total", "estimate"] / exposure[rates.index])
    assert_allclose(rates["estimate"], fit.draws(per_exposure(), by=by).mean(DRAW_DIMS))
    sums = people().groupby(by)[["visits", "months"]].sum()
    assert_near_the_truth(rates, sums["visits"] / sums["months"])
    overall = table.attrs["overall"]
    assert_allclose(
        overall["per_exposure"]["estimate"] * exposure.sum(), overall["total"]["estimate"]
    )
    assert list(overall_check(table)["result"]) == ["passed"] * 2
    assert table.attrs["note"] == ""


@pytest.mark.parametrize("by", [["area"], ["region", "sex"]])
def test_rates_are_ranked_in_each_draw(by):
    fit = fitted("visits")
    table = fit.estimates(per_exposure(), by=by, ranks=True)
    rates = fit.draws(per_exposure(), by=by).to_numpy().reshape(-1, len(table))
    assert_allclose(table["rank"], stats.rankdata(-rates.mean(axis=0)))
    for column, ties, level in ("rank_lower", "min", 0.05), ("rank_upper", "max", 0.95):
        ranks = stats.rankdata(-rates, ties, axis=1)
        assert_allclose(table[column], np.quantile(ranks, level, axis=0, method="inverted_cdf"))


def test_rates_are_benchmarked_by_exposure_and_need_some():
    fit = fitted("visits")
    cells, _ = tables()
    for by in ("area", "kind"):
        exposure = cells.eval("people * months").groupby(cells[by]).sum()
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = fit.estimates(per_exposure(), by=by, benchmark=0.17)
        assert_allclose((table["estimate"] * exposure).sum() / exposure.sum(), 0.17)
        assert_allclose(table.attrs["overall"]["per_exposure"]["estimate"], 0.17)
    assert list(table["estimate"].isna()) == [0, 0, 0, 1]
    assert any("'unexposed'. It needs some exposure" in str(each.message) for each in caught)
    with pytest.warns(sae.ModelWarning, match="benchmark is over"):
        assert fit.draws("mean", benchmark=0.05).min() == 0


def test_the_shares_of_a_count_agree_with_its_poverty_rate():
    fit = fitted("visits")
    table = fit.estimates({"few": share([0, 1]), "below": poverty_rate(2), "many": share(500)})
    gap = table.loc["few", "estimate"] - table.loc["below", "estimate"]
    # Both have the same parameters in each draw, so only the units' chance can differ.
    monte_carlo_error = np.sqrt(2 * 0.25 / table.loc["few", "N"] / 600)
    assert (gap.abs() < 4.5 * monte_carlo_error).all()
    assert_near_the_truth(table.loc["few"], people().groupby("area")["visits"].agg(share([0, 1])))
    assert (table.loc["many", "estimate"] == 0).all()


def test_a_binary_models_shares_follow_from_its_mean():
    fit = fitted("yes")
    assert_allclose(fit.draws(share(False), by="sex"), 1 - fit.draws("mean", by="sex"))
    assert list(overall_check(fit.estimates(share(0, among=[0, 1])))["result"]) == ["passed"]


@pytest.mark.parametrize(
    "target", ["gini", "quantile(0.5)", "poverty_rate(of_median())", "theil", np.average]
)
def test_cells_refuse_what_needs_each_unit(target):
    with pytest.raises(sae.DataError, match="table of cells.*Write the rows out"):
        fitted("visits").estimates(target)


def test_the_standard_indicators_of_cells_are_those_that_they_can_give():
    with pytest.warns(sae.DataWarning, match="cells cannot give 'gini'"):
        table = fitted("visits").estimates(standard(2))
    assert list(table.index.unique("target")) == ["mean", "poverty_rate", "poverty_gap"]
