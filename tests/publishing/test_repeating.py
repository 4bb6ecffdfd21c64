"""The Python that a report or a workbook records makes that file again."""

import hashlib
import html
import re
from pathlib import Path

import pandas as pd
import pytest

import pymc_sae as sae
from pymc_sae.tables.inputs import digest_of_values
from tests import discrete_fits, panels
from tests.offices import write_office
from tests.storage.released_fits import FOLDER
from tests.support import VERDICT_ASIDE, corn_data, quick

pytestmark = [pytest.mark.usefixtures("blank_pictures"), VERDICT_ASIDE]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_report(path):
    page = Path(path).read_text(encoding="utf-8")
    return html.unescape(re.search(r'(?s)<pre id="python">(.*?)</pre>', page)[1])


def assert_repeats(fit, tables, variables, changes=None, **options):
    sae.export(fit, "e.xlsx", tables, changes=changes, rule="width", withhold=True)
    lines = pd.read_excel("e.xlsx", "About", index_col=0).loc["Python", "value"]
    names = dict(variables)
    exec("\n".join(lines), names)
    assert Path("repeated.xlsx").read_bytes() == Path("e.xlsx").read_bytes()
    sae.write_report(fit, "r.html", tables, changes=changes, **options)
    exec(in_report("r.html").rpartition("\nsae.")[2].join(["sae.", ""]), names)
    assert Path("repeated.html").read_bytes() == Path("r.html").read_bytes()


def test_files_weights_the_key_benchmarks_and_no_seed(tmp_path, monkeypatch):
    write_office(tmp_path, "households")
    monkeypatch.chdir("data")
    data = sae.prepare(
        "log(pcexp) ~ schooling + members",
        tmp_path / "data/survey.dta",
        area="district",
        census=sae.TableFile("census.csv", separator=","),
        unit="household",
        weights="weight",
        census_weights="members",
    )
    fit = sae.fit(data, "dg", sampler="exact", draws=300)
    rate = sae.indicators.poverty_rate(9000)
    gaps = sae.direct(data, "poverty_gap(9000)", by="province")["estimate"].round(2)
    options = {
        "benchmark": {"Poor": sae.direct(data, rate, by="province"), "Gap": gaps},
        "errors": "sample",
        "error_cut": None,
        "ci_prob": 0.8,
        "max_draws": 200,
        "ranks": True,
    }
    targets = {"Poor": rate, "Gap": "poverty_gap(9000)", "Gini": "gini"}
    tables = {by: fit.estimates(targets, by=by, **options) for by in ("district", "province")}
    assert_repeats(fit, tables, {}, shapes="districts.shp", title="Poverty", microdata=False)

    page = Path("r.html").read_text(encoding="utf-8")
    assert str(tmp_path) not in page
    for name in ("survey.dta", "census.csv", "districts.shp", "districts.dbf"):
        assert hashlib.sha256(Path(name).read_bytes()).hexdigest() in page
    persons = pd.read_csv("census.csv")["members"]
    assert f"a population of {persons.sum():,}: each of the census&#39;s {len(persons):,}" in page
    fit.save("fit.nc")
    sae.write_report(sae.load("fit.nc"), "loaded.html")
    assert in_report("loaded.html").split("\nestimates")[0] in in_report("r.html")


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_tables_in_memory_with_terms_periods_and_changes():
    table, pairs = panels.area_panel(3, 4), panels.named_pairs(3, 4)
    terms = [sae.terms.Neighbours(pairs), sae.terms.Smooth("x")]
    data = panels.prepared_areas(table)
    fit = panels.fitted(data, "fh", sampler="gibbs", terms=terms, draws=100, tune=100)
    outside = pd.DataFrame({"estimate": [10, 10.3, 10.5, 11], "sd": 0.1}, panels.YEARS)
    options = {"by": "region", "benchmark": outside.rename_axis("year")}
    changes = fit.changes(start=2018, relative=True, **options)
    variables = {"table": table, "neighbours": pairs}
    assert_repeats(fit, fit.estimates(threshold=10, **options), variables, changes)


def test_categories_of_cells():
    fit = discrete_fits.fitted("categories")
    table = fit.estimates(
        ["mean", discrete_fits.UNEMPLOYMENT], by=["area", "sex"], benchmark="direct"
    )
    (call,) = table.attrs["calls"]
    pd.testing.assert_frame_equal(eval(call), table)


def test_a_fit_that_an_earlier_release_saved_says_what_it_lacks():
    sae.write_report(sae.load(FOLDER / "f7ce118" / "gdm-means.nc"), "r.html")
    assert "did not record its call of prepare" in in_report("r.html")


def test_a_table_in_memory_is_known_by_its_values():
    sample = sae.datasets.corn().sample

    def digests(table):
        return corn_data(table)._survey.origin.inputs

    assert digests(sample) == digests(sample.assign(unused=1))
    changed = digests(sample.assign(soy_pixels=sample["soy_pixels"][::-1].to_numpy()))
    assert [a == b for a, b in zip(changed, digests(sample), strict=True)] == [False, True]
    assert digest_of_values([pd.DataFrame({"cells": [[1], {}, None]})])


def test_a_text_too_long_for_a_cell_is_continued():
    fit = quick(corn_data())

    sae.export(fit, "e.xlsx", title="x" * 40_000)
    about = pd.read_excel("e.xlsx", "About", index_col=0)["value"]
    assert about["Title"] + about["Title, continued"] == "x" * 40_000
