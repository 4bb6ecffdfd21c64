"""The further indicators, lines and ranks, against their definitions written out."""

import functools
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_sae as sae
from pymc_sae import indicators
from pymc_sae.cli.main import main
from pymc_sae.estimation.targets.reading import as_target
from tests.diagnostics.faults import FORMULA, prepared, world
from tests.support import paper_data, quick

DEFINED = {
    indicators.poverty_severity(7000): lambda y: np.mean((y < 7000) * (1 - y / 7000) ** 2),
    indicators.quintile_share(): lambda y: np.divide(
        *np.sort(np.tile(y, 5)).reshape(5, -1).sum(axis=1)[[4, 0]]
    ),
    indicators.theil(): lambda y: np.log(len(y)) - stats.entropy(y),
    indicators.mean_log_deviation(): lambda y: np.log(y.mean() / stats.gmean(y)),
    indicators.atkinson(0.5): lambda y: 1 - stats.pmean(y, 0.5) / y.mean(),
    indicators.atkinson(1): lambda y: 1 - stats.gmean(y) / y.mean(),
    indicators.atkinson(2): lambda y: 1 - stats.hmean(y) / y.mean(),
}
RELATIVE = indicators.poverty_rate(indicators.of_median(0.6))


@given(st.integers(0, 999), st.integers(1, 30))
def test_a_weight_counts_as_so_many_copies(seed, count):
    rng = np.random.default_rng(seed)
    y, weights = rng.lognormal(9, 1, count).round(-2) + 100, rng.integers(1, 4, count)
    for indicator, definition in DEFINED.items():
        assert indicator(y, weights) == pytest.approx(definition(np.repeat(y, weights)), abs=1e-12)


@given(st.text(min_size=1).filter(lambda name: name.strip(" +-.,0123456789")))
def test_an_indicator_is_read_back_from_its_name(column):
    for indicator in (*DEFINED, RELATIVE, indicators.poverty_gap(column)):
        assert as_target(repr(indicator)) == as_target(indicator)


@functools.cache
def tables():
    sample, census = world(size=60)
    census = census.assign(
        line=5000.0 + 300 * census["area"] + census["id"] % 7, members=1 + census["id"] % 3
    )
    return sample, census.assign(zone=census["area"] % 3, sex=census["id"] % 2)


@functools.cache
def fit():
    return quick(prepared(*tables(), unit="id", census_weights="members"), draws=600)


@pytest.mark.parametrize("by", [None, "zone", "sex"])
def test_streamed_indicators_equal_functions_of_the_gathered_units(by):
    written = {repr(own): (lambda y, w, own=own: own(y, w)) for own in DEFINED}
    streamed, gathered = (
        fit().estimates(own, by=by, max_draws=16) for own in (list(DEFINED), written)
    )
    assert_allclose(streamed[["median", "lower", "upper"]], gathered[["median", "lower", "upper"]])


def every_unit():
    """Each unit's value in 16 draws, as (draw, unit)."""
    kept = []
    fit().draws(lambda y, w: kept.append(y) or 0, by=sae.OVERALL, max_draws=16)
    return np.array([y for y in kept if len(y) == len(tables()[1])][:16])


def rates(is_poor):
    census = tables()[1]
    shares = pd.get_dummies(census["area"]).mul(census["members"], axis="index")
    return is_poor @ (shares / shares.sum()).to_numpy()


def test_a_relative_line_follows_each_draws_median():
    y, copies = every_unit(), tables()[1]["members"]
    lines = 0.6 * np.median(np.repeat(y, copies, axis=1), axis=1, keepdims=True)
    assert_allclose(
        fit().draws(RELATIVE, max_draws=16).to_numpy().reshape(16, -1), rates(y < lines)
    )
    with ThreadPoolExecutor(2) as threads:
        again = sae.Fit(fit()._run).estimates(RELATIVE, chunk_size=77, executor=threads)
    assert_frame_equal(again, fit().estimates(RELATIVE), check_exact=True)


def test_a_line_may_be_a_column():
    draws = fit().draws(indicators.poverty_rate("line"), max_draws=16).to_numpy().reshape(16, -1)
    assert_allclose(draws, rates(every_unit() < tables()[1]["line"].to_numpy()))
    sampled = tables()[1].loc[tables()[0].index]
    poor = sampled["members"] * (sampled["income"] < sampled["line"])
    expected = poor.groupby(sampled["area"]).sum() / sampled.groupby("area")["members"].sum()
    assert_allclose(sae.direct(fit().data, "poverty_rate(line)")["estimate"], expected)
    with pytest.raises(sae.DataError, match="no column 'lines'.*Did you mean 'line'"):
        fit().estimates(indicators.poverty_gap("lines"))


def test_a_direct_relative_rate_has_the_error_of_repeated_samples():
    census = world(m=4, size=5000)[1]
    rows = [
        sae.direct(
            prepared(
                census.sample(400, random_state=seed).assign(w=50.0),
                census.iloc[::20],
                "income ~ 1",
            ),
            RELATIVE,
            by=sae.OVERALL,
        ).iloc[0]
        for seed in range(8)
    ]
    truth = [
        RELATIVE(own) for own in np.random.default_rng(0).choice(census["income"], (2000, 400))
    ]
    sds = np.array([row["sd"] for row in rows])
    assert abs(sds.mean() - np.std(truth)) < 4 * stats.sem(sds)


def test_one_name_gives_emdis_ten():
    table = fit().estimates("standard", max_draws=16)
    assert list(table.index.unique("target")) == list(indicators.standard())
    assert_allclose(table.loc["poverty_rate"], fit().estimates(RELATIVE, max_draws=16))
    assert len(sae.direct(fit().data, "standard(6000)", by="zone")) == 30


def test_an_index_of_values_that_are_not_positive_is_refused():
    sample, census = tables()
    data = prepared(sample.assign(income=sample["income"] - 4000), census, "income ~ age")
    with pytest.raises(sae.DataError, match="'theil'.*needs positive values"):
        quick(data, draws=600).estimates("theil")
    with pytest.warns(sae.DataWarning, match="needs positive values"):
        assert sae.direct(data, "mean_log_deviation")["estimate"].isna().any()


def test_ranks_and_the_chance_of_being_above():
    corn = quick(paper_data("corn"), draws=500)
    table, draws = (
        corn.estimates(threshold=120, ranks=True),
        corn.draws().to_numpy().reshape(2000, 12),
    )
    assert_allclose(table["p_above"], (draws > 120).mean(axis=0))
    assert list(table.sort_values("rank").index) == list(table.nlargest(12, "estimate").index)
    ranks = 1 + (draws[:, None, :] > draws[:, :, None]).sum(axis=2)
    for end, share in (("rank_lower", 0.05), ("rank_upper", 0.95)):
        assert ((ranks <= table[end].to_numpy()).mean(axis=0) >= share - 1e-9).all()
        assert ((ranks < table[end].to_numpy()).mean(axis=0) < share + 1e-9).all()
    direct = sae.direct(corn.data, threshold=120, ranks=True)
    own = direct.loc["Hardin"]
    assert own["p_above"] == pytest.approx(stats.t.sf(120, 5, own["estimate"], own["sd"]))
    assert direct["rank"].isna().equals(direct["n"] == 1)
    with pytest.raises(sae.DataError, match="for one target"):
        corn.estimates(["mean", "total"], threshold=120)


def test_the_command_gives_them(tmp_path, capsys):
    for name, table in zip(("sample", "census"), tables(), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    data = [f"--{name}={tmp_path / name}.csv" for name in ("sample", "census")]
    data += [
        "--formula",
        FORMULA,
        *["--area", "area", "--unit", "id", "--weights", "w", "--census-weights", "members"],
    ]
    fitting = ["fit", "--model", "dg", "--sampler", "exact", "--draws", "600", "--seed", "1"]
    asked = "--target poverty_severity --poverty-line of_median(0.6) --ranks "
    asked += "--target atkinson --epsilon 2"
    targets = ["poverty_severity(of_median(0.6))", "atkinson(2)"]
    for command, call in (
        (fitting, fit().estimates),
        (["direct"], functools.partial(sae.direct, fit().data)),
    ):
        assert main([*command, *data, *asked.split()]) == 0
        table = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=[0, 1])
        assert_allclose(table, call(targets, ranks=True).astype(float))
