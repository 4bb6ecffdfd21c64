"""Several levels in one table, workbook and report."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.cli.main import main
from tests import panels
from tests.support import COUNTRY, VERDICT_ASIDE, country_fit, country_tables

pytestmark = [pytest.mark.usefixtures("blank_pictures"), VERDICT_ASIDE]
RATE = "poverty_rate(9000)"
FEW = {"max_draws": 200}


def levels(target=RATE, **options):
    fit = country_fit("dg")
    by = {"district": None, "province": "province", "Country": sae.OVERALL}
    return {name: fit.estimates(target, by=each, **FEW, **options) for name, each in by.items()}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_dict_is_written_as_one_table(suffix, tmp_path):
    tables, path = levels([RATE, "gini"]), tmp_path / f"e.{suffix}"
    sae.export(country_fit("dg"), path, tables, flags=True)
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}[suffix]
    written = read(path).set_index(["level", "target", "area"])
    expected = pd.concat(tables)
    assert list(written.index) == list(expected.index)
    assert_allclose(written[list(expected)], expected, rtol=1e-14)
    flags = pd.concat({name: sae.publication_flags(table) for name, table in tables.items()})
    assert list(written["flag"]) == list(flags)


def test_the_period_stays_a_column_and_each_level_has_its_changes(tmp_path):
    fit = panels.area_fit()
    tables = {"Areas": fit.estimates(), "All": fit.estimates(by=sae.OVERALL)}
    sae.export(fit, tmp_path / "e.xlsx", tables)
    book = pd.read_excel(tmp_path / "e.xlsx", None)
    assert list(book["Estimates"])[:4] == ["level", "target", "area", "year"]
    expected = pd.concat([fit.changes(), fit.changes(by=sae.OVERALL)])
    assert list(book["Changes"]["area"]) == list(expected.index)
    assert_allclose(book["Changes"]["estimate"], expected["estimate"])
    with pytest.raises(sae.DataError, match="as the estimates are given: 'Areas', 'All'"):
        sae.export(fit, tmp_path / "e.xlsx", tables, changes=fit.changes())


@pytest.mark.filterwarnings("ignore:The fit holds no changes")
def test_a_level_that_is_not_checked_fails_the_release_but_only_its_own_flags(tmp_path):
    fit = panels.area_fit()
    regions = fit.estimates(by="region")
    tables = {"Areas": fit.estimates(), "Regions": regions.assign(sd=1.01 * regions["sd"])}
    sae.export(fit, tmp_path / "e.xlsx", tables)
    sae.write_report(fit, tmp_path / "r.html", tables)
    book = pd.read_excel(tmp_path / "e.xlsx", None)
    published = book["Estimates"].query("flag == 'publish'")
    assert set(published["level"]) == {"Areas"}
    assert book["Verdict"]["verdict"][1].startswith("Regions: Some of this table's numbers")
    assert "At a level that failed" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_levels_that_do_not_add_up_are_named(tmp_path):
    tables = levels() | {"district": levels(benchmark=0.3)["district"]}
    with pytest.warns(sae.DataWarning, match="for 'district' do not add up to those for"):
        sae.write_report(country_fit("dg"), tmp_path / "r.html", tables)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("do not add up") == 2


def test_the_gain_is_that_of_the_two_tables(tmp_path):
    fit, tables = country_fit("dg"), levels()
    sae.write_report(fit, tmp_path / "r.html", tables, rule="width", microdata=False)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    row = re.search(r'(?s)<table class="gain">.*?<tbody>\s*<tr>(.*?)</tr>', page)[1]
    _, ratio, of_survey, of_model, more = re.findall("<td>(.*?)</td>", row)
    model, direct = tables["district"], sae.direct(fit.data, RATE)
    mean_squares = [np.mean(table["sd"][direct["sd"].notna()] ** 2) for table in (model, direct)]
    assert ratio == f"{np.sqrt(np.divide(*mean_squares)):.2f}"
    n_model, n_direct = (
        (table["upper"] - table["lower"] <= 0.3).sum() for table in (model, direct)
    )
    assert (of_survey.split()[0], of_model.split()[0]) == (str(n_direct), str(n_model))
    assert more == f"+{n_model - n_direct}"


@pytest.mark.parametrize("tables", [{}, {"": "table"}, {"a": None}, {1: "table", "1": "table"}])
def test_a_bad_dict_is_refused(tables, tmp_path):
    for write in (sae.export, sae.write_report):
        with pytest.raises(sae.DataError, match="needs"):
            write(country_fit("dg"), tmp_path / "e.csv", tables)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sample, census = country_tables()
    number = (
        census.groupby("district")["province"].first().to_frame().groupby("province").cumcount()
    )
    for name, table in {"sample": sample, "census": census}.items():
        table.assign(number=table["district"].map(number)).to_csv(f"{name}.csv", index=False)

    def run(flags, name="fit"):
        files = "--sample sample.csv --census census.csv --unit household --weights weight"
        model = "--model dg --sampler exact --draws 200 --seed 1" if name == "fit" else ""
        assert main(shlex.split(f"{name} --formula '{COUNTRY}' {files} {model} {flags}")) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out or "none"))

    return run


def test_every_level_adds_up_to_the_figures_in_a_file(command):
    targets = (
        "--area district --target poverty_rate --target mean --target gini --poverty-line 9000"
    )
    command(f"{targets} --by province --output direct.csv", "direct")
    every_level = "--level district --level province --level urban --overall"
    table = command(f"{targets} --benchmark direct.csv {every_level}")
    direct = pd.read_csv("direct.csv").set_index("target")
    for target in (RATE, "mean"):
        rows = table[table["target"] == target]
        totals = (rows["estimate"] * rows["N"]).groupby(rows["level"]).sum()
        assert len(totals) == 4
        assert_allclose(totals, totals["overall"], rtol=1e-12)
        provinces = rows.loc[rows["level"] == "province", "estimate"]
        assert_allclose(provinces, direct.loc[target, "estimate"], rtol=1e-9)


def test_a_column_of_figures_for_each_target(command):
    figures = pd.DataFrame({"poverty_rate": [0.3, 0.2, 0.3, 0.2], "poverty_gap": 0.08})
    figures.set_index(pd.Index(country_tables()[1]["province"].unique(), name="province")).to_csv(
        "f.csv"
    )
    targets = "--target poverty_rate --target poverty_gap --poverty-line 9000"
    table = command(f"--area district {targets} --benchmark f.csv --level province")
    assert_allclose(table["estimate"], figures.to_numpy().T.ravel())


def test_codes_that_restart_in_each_province_are_not_pooled(command):
    table = command("--area province --area number --target mean --level number --level province")
    assert table["level"].value_counts().to_dict() == {"number": 48, "province": 4}
