"""``executor=`` on a real cluster. An idle cluster slows other tests, so it lives in one module."""

import warnings

import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from pymc_sae.estimation.prediction.census.job import Job
from pymc_sae.indicators import gini
from tests.diagnostics.loo.test_loo import pointwise
from tests.estimation.targets.test_targets import RATE, fresh
from tests.features import EVERY_TERM, TERMS, fitted, population
from tests.panels import named_pairs, unit_panel
from tests.simulation.test_studies import country_study, small_study
from tests.support import VERDICT_ASIDE, country_data, country_tables, paper_data, quick


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cluster = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )
    with cluster, distributed.Client(cluster) as client:
        yield client


@VERDICT_ASIDE
def test_dask_workers_read_their_own_part_of_a_parquet_census(dask_client, tmp_path, monkeypatch):
    country_tables()[1].to_parquet(tmp_path / "census.parquet", row_group_size=300)
    fit = quick(country_data(census=tmp_path / "census.parquet"), draws=400)
    requests = [["mean", RATE, "poverty_rate(of_median(0.6))"], [gini(), lambda y, w: y.max()]]
    expected = [fresh(fit).estimates(targets) for targets in requests]
    monkeypatch.delattr(Job, "rows")  # so no row can be decoded in this process
    for targets, table in zip(requests, expected, strict=True):
        assert_array_equal(
            fresh(fit).estimates(targets, executor=dask_client.get_executor(), chunk_size=100),
            table,
        )


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_every_term_is_predicted_on_dask(dask_client, tmp_path):
    people = population(*TERMS, "village", m=12)
    people.census.to_parquet(tmp_path / "census.parquet", row_group_size=200)
    data = people.prepared(census=tmp_path / "census.parquet", cluster="village")
    fit, targets = (
        fitted(data, terms=EVERY_TERM, draws=10, tune=30),
        ["mean", "poverty_rate(1)"],
    )
    assert_array_equal(
        fresh(fit).estimates(
            targets, errors="sample", executor=dask_client.get_executor(), chunk_size=200
        ),
        fit.estimates(targets, errors="sample"),
    )


def test_refits_on_dask_give_the_same_digits(dask_client):
    here, there = (
        quick(paper_data("aagis")).loo(executor=executor)
        for executor in (None, dask_client.get_executor())
    )
    assert (here["pareto_k"] == 0).any()
    assert_array_equal(pointwise(here), pointwise(there))


@pytest.mark.parametrize("study", [small_study, country_study])
def test_dask_gives_the_same_digits(study, dask_client):
    assert_frame_equal(
        study(executor=dask_client.get_executor()).results, study().results, check_exact=True
    )


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
@pytest.mark.parametrize("has_periods", [True, False], ids=["by period", "one census"])
def test_changes_in_space_are_predicted_on_dask(dask_client, tmp_path, has_periods):
    sample, census = unit_panel(periods=(2020, 2021, 2022))
    census = census if has_periods else census[census["year"] == 2020].drop(columns="year")
    census.to_parquet(tmp_path / "census.parquet", row_group_size=200)
    data = sae.prepare(
        "y ~ x", sample, area="area", census=tmp_path / "census.parquet", period="year"
    )
    terms = [sae.terms.Neighbours(named_pairs(3, 4)), sae.terms.Surface("east", "north")]
    fit = fitted(data, "dg", terms=terms, draws=10, tune=30)
    targets = ["mean", "gini", "poverty_rate(of_median(0.9))"]
    on_dask = fresh(fit).changes(targets, executor=dask_client.get_executor(), chunk_size=200)
    assert_array_equal(on_dask, fit.changes(targets))
