"""Periods and changes in the report, the workbook, the plots and the command."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.cli.main import main
from tests.panels import (
    YEARS,
    area_fit,
    area_panel,
    fitted,
    named_pairs,
    prepared_areas,
    squares,
    unit_fit,
    unit_panel,
)
from tests.support import AWKWARD

pytestmark = pytest.mark.usefixtures("blank_pictures")
FEW_DRAWS = pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")


def page(fit, tmp_path, *estimates, **options):
    sae.write_report(fit, tmp_path / "report.html", *estimates, **options)
    return (tmp_path / "report.html").read_text()


def change_rows(html):
    table = re.search(r'(?s)<table class="estimates changes">.*?<tbody>(.*?)</tbody>', html)[1]
    cells = [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in table.strip().split("\n")]
    return {row[0]: [re.sub("<.*?>", "", cell) for cell in row[1:]] for row in cells}


def sheets(fit, tmp_path, *estimates, **options):
    sae.export(fit, tmp_path / "book.xlsx", *estimates, **options)
    return pd.read_excel(tmp_path / "book.xlsx", sheet_name=None, index_col=0)


def test_the_report_shows_each_change_and_which_are_clear(tmp_path):
    html = page(area_fit(), tmp_path, shapes=squares(4, 5))
    changes, rows = area_fit().changes(), change_rows(html)
    assert list(rows) == list(changes.index)
    assert_allclose([float(row[3]) for row in rows.values()], changes["estimate"], atol=0.005)
    assert [row[-1] for row in rows.values()] == np.where(changes["clear"], "rise", "").tolist()
    overall = area_fit().estimates(by=sae.OVERALL).loc[2019, "estimate"]
    for words in (
        f"include {changes['clear'].sum()} clear rises and 0 clear falls",
        f"y, 2019</th><td>{overall:.2f}",
        "y, 2023 (forecast)",
        "<h3>y in 2022</h3>",
        "Clear changes have a dot",
        "The estimates over time",
        "31 pairs among 20 areas",
        "Share of the area effect&#39;s variance that is spatial",
    ):
        assert words in html


def test_the_changes_follow_the_tables_targets_groups_and_benchmark(tmp_path):
    figures = pd.Series([0.5, 0.45, 0.36, 0.31], pd.Index(YEARS, name="year"))
    options = {"by": "region", "benchmark": figures, "max_draws": 400}
    table = unit_fit().estimates("poverty_rate(10)", **options)
    changes = unit_fit().changes("poverty_rate(10)", **options)
    assert_allclose(sheets(unit_fit(), tmp_path, table)["Changes"]["estimate"], changes["estimate"])
    html = page(unit_fit(), tmp_path, table.reset_index().merge(pd.DataFrame({"year": YEARS})))
    assert "Change, in points" in html
    assert "Poverty rate, 2022</th><td>31.0%" in html
    assert_allclose(
        [float(row[3]) for row in change_rows(html).values()], 100 * changes["estimate"], atol=0.05
    )


def test_a_row_that_is_left_out_has_no_change_shown(tmp_path):
    table = area_fit().estimates()
    assert "a4" not in sheets(area_fit(), tmp_path, table.drop(("a4", 2021)))["Changes"].index
    assert "Changes" not in sheets(area_fit(), tmp_path, table.query("year == 2022"))
    assert "change from" not in page(area_fit(), tmp_path, table.xs(2022, level="year"))
    with pytest.warns(sae.DataWarning, match="pass them as changes="):
        assert "Changes" not in sheets(area_fit(), tmp_path, table.rename(index={"a1": "Alby"}))


def test_other_changes_may_be_given_or_written_alone(tmp_path):
    fit = area_fit()
    changes = fit.changes(start=2018, relative=True)
    html = page(fit, tmp_path, changes=changes)
    assert "y: relative change from 2018 to 2022" in html
    assert change_rows(html)["a0"][3] == f"{changes.loc['a0', 'estimate']:+.1%}"
    book = sheets(fit, tmp_path, changes=changes)
    assert list(book)[:2] == ["Estimates", "Changes"]
    assert book["Changes"]["clear"].tolist() == changes["clear"].tolist()
    assert "relative change from 2018 to 2022" in book["About"].loc["Changes", "value"]
    assert list(sheets(fit, tmp_path, changes)) == ["Changes", "Parameters", "About"]
    sae.export(fit, tmp_path / "changes.csv", changes)
    assert_allclose(pd.read_csv(tmp_path / "changes.csv")["estimate"], changes["estimate"])

    for message, call in {
        "Give the changes as changes=": lambda: page(fit, tmp_path, changes),
        "takes a table from Fit.changes": lambda: page(fit, tmp_path, changes=fit.estimates()),
        "Only a workbook": lambda: sae.export(fit, tmp_path / "a.csv", changes=changes),
    }.items():
        with pytest.raises(sae.DataError, match=message):
            call()


def test_changes_that_were_edited_do_not_pass(tmp_path):
    edited = area_fit().changes().assign(estimate=1.0)
    html = page(area_fit(), tmp_path, changes=edited)
    assert "The estimates passed" in html
    assert re.search(r'role="alert">\s*<p><strong>The changes were not checked', html)
    assert (
        "changes were not checked"
        in sheets(area_fit(), tmp_path, changes=edited)["Verdict"].iloc[0, 0]
    )


def test_several_targets_without_microdata(tmp_path):
    table = unit_fit().estimates(["mean", "gini"], max_draws=200)
    html = page(unit_fit(), tmp_path, table, microdata=False)
    assert re.findall('<h2 id="changes-.">(.*?):', html) == ["Mean", "Gini coefficient"]
    assert re.search(r"Gini coefficient, 2018</th><td>0\.\d", html)
    assert "Mean: change from" in page(
        unit_fit(), tmp_path, unit_fit().estimates("mean", by=sae.OVERALL), shapes=squares(3, 4)
    )


@FEW_DRAWS
def test_dates_and_awkward_labels_stay_text(tmp_path):
    dates = list(pd.to_datetime(["2020-03-01", "2020-09-01", "2021-03-01"]))
    renamed = {f"a{k}": label for k, label in enumerate(AWKWARD)}
    table = area_panel(3, 4, dates).replace(renamed)
    fit = fitted(prepared_areas(table), "fh", sampler="gibbs", draws=50)
    html = page(fit, tmp_path, shapes=squares(3, 4).replace(renamed))
    assert "change from 2020-09-01 to 2021-03-01" in html
    assert html.count("<script") == 1 and "00:00:00" not in html
    assert sheets(fit, tmp_path)["Estimates"]["year"].iloc[0] == "2020-03-01"
    for figure in (sae.plots.trends(fit), sae.plots.intervals(fit.changes())):
        figure.draw_without_rendering()


def test_the_plot_of_trends_draws_each_areas_estimates_at_their_times():
    table = area_fit().estimates()
    figure = sae.plots.trends(table[::-1], areas=["a3", "a0"])
    assert [axes.get_title("left") for axes in figure.axes] == ["a3", "a0"]
    assert_allclose(figure.axes[0].lines[0].get_xydata(), table.loc["a3", "estimate"].reset_index())
    assert [text.get_text() for text in figure.legends[0].texts][-2:] == ["no sample", "forecast"]
    assert len(sae.plots.trends(area_fit()).axes) == 20
    assert len(sae.plots.trends(area_fit(), by=sae.OVERALL).axes) == 1

    many = sae.direct(prepared_areas(area_panel(6, 7)))
    moved = many["estimate"].unstack().diff(3, axis=1)[2022]
    titles = [axes.get_title("left") for axes in sae.plots.trends(many).axes]
    assert (len(titles), titles[0], titles[-1]) == (12, moved.idxmax(), moved.idxmin())
    with pytest.raises(sae.DataError, match="have no 'b7'"):
        sae.plots.trends(table, areas="b7")
    with pytest.raises(sae.DataError, match="needs estimates by period"):
        sae.plots.trends(area_fit().changes())


def test_the_map_of_changes_centres_on_0_and_dots_the_clear_ones():
    changes = area_fit().changes()
    axes, bar = sae.plots.change_map(area_fit(), squares(4, 5)).axes
    assert_allclose(bar.get_ylim(), np.array([-1, 1]) * changes["estimate"].abs().max())
    east, north = axes.lines[0].get_data()
    assert_allclose(east // 1 + 5 * (north // 1), np.flatnonzero(changes["clear"]))
    assert axes.get_title() == "mean: change from 2021 to 2022"
    assert len(sae.plots.choropleth(area_fit(), squares(4, 5), "mean").axes) >= 5
    with pytest.raises(sae.DataError, match="or a table from Fit.changes"):
        sae.plots.change_map(area_fit().estimates(), squares(4, 5))


def run(*arguments):
    return main([str(argument) for argument in arguments])


QUICK = ["--sampler", "gibbs", "--draws", 60, "--seed", 1, "--quiet"]


@FEW_DRAWS
def test_the_command_fits_a_table_in_space_and_time(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = area_panel(3, 4)
    table.to_csv("table.csv", index=False)
    squares(3, 4).set_crs(4326).rename(columns={"area": "code"}).to_file("areas.gpkg")
    named_pairs(3, 4).to_csv("pairs.csv", index=False)
    command = ["fit", "--formula", "y ~ x", "--table", "table.csv", "--area", "area", "--se", "se"]
    command += ["--period", "year", "--correlation", 0.3, "--model", "fh", *QUICK]

    run(
        *command,
        "--term",
        "Neighbours",
        "--shapes",
        "pairs.csv",
        "--changes",
        "changes.csv",
        "--start",
        2018,
    )
    data = prepared_areas(table, n=None, size=None, correlation=0.3)
    fit = fitted(data, "fh", sampler="gibbs", draws=60, terms=[sae.terms.Neighbours("pairs.csv")])
    assert_allclose(pd.read_csv("changes.csv")["estimate"], fit.changes(start=2018)["estimate"])
    assert capsys.readouterr().out.startswith("area,year,n,")

    terms = ["--term", "Neighbours", "--term", "Surface(east, north, lonlat=true)"]
    run(
        *command,
        *terms,
        "--shapes",
        "areas.gpkg",
        "--shapes-on",
        "code",
        "--report",
        "report.html",
        "--output",
        "book.xlsx",
    )
    html = (tmp_path / "report.html").read_text()
    assert "29 pairs among 12 areas" in html and "lonlat=" in html and "have a dot" in html
    assert len(pd.read_excel("book.xlsx", "Changes")) == 12

    for message, flags in {
        "needs --shapes": ["--term", "Neighbours"],
        "--shapes-on": ["--term", "Neighbours", "--shapes", "areas.gpkg"],
        "Changes go into --changes": ["--relative"],
        "one of the periods": ["--start", 1999, "--changes", "other.csv"],
        "would overwrite the table": ["--changes", "table.csv"],
    }.items():
        capsys.readouterr()
        assert run(*command, *flags) == 2
        assert message in capsys.readouterr().err


@FEW_DRAWS
def test_the_command_gives_new_changes_from_a_saved_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample, census = unit_panel()
    sample.to_csv("sample.csv", index=False)
    census.drop(columns="y").to_parquet("census.parquet")
    files = ["--sample", "sample.csv", "--census", "census.parquet", "--unit", "id"]
    run(
        "fit",
        "--formula",
        "y ~ x",
        *files,
        "--area",
        "area",
        "--period",
        "year",
        "--model",
        "dg",
        *QUICK,
        "--save",
        "fit.nc",
    )
    run(
        "estimate",
        "fit.nc",
        *files,
        "--target",
        "gini",
        "--by",
        "region",
        "--changes",
        "gini.csv",
        "--quiet",
    )
    assert pd.read_csv("gini.csv")["region"].tolist() == ["r0", "r1", "r2"]
