"""No output takes a missing verdict for a pass, and a fit knows its own tables."""

import functools
import io
import json
import re
import warnings

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sae as sae
from tests.diagnostics.faults import prepared, typed_too_large, world
from tests.support import quick

pytestmark = pytest.mark.usefixtures("blank_pictures")

NAMES = pd.DataFrame({"name": list("abcdefghijklmno")}).rename_axis("area")
LOSSES = {
    "join": lambda table: table.join(NAMES),
    "merge": lambda table: table.reset_index().merge(NAMES.reset_index()),
    "concat": lambda table: pd.concat([table, NAMES], axis="columns"),
    "some rows": lambda table: table.join(NAMES).sort_values("cv").iloc[2:9],
    "csv": lambda table: pd.read_csv(io.StringIO(table.to_csv())),
    "rounded": lambda table: table.round(1).join(NAMES),
}


@functools.cache
def made(passes):
    tables = world(size=60) if passes else typed_too_large(0)
    fit = quick(prepared(*tables), draws=600)
    with warnings.catch_warnings(action="ignore"):
        table = fit.estimates("mean", max_draws=200)
    assert sae.verdict(table).ok == passes
    return fit, table


def said(fit, table, folder, **options):
    """Give the one heading that every output has, and whether they all flag some area "publish"."""
    loose = {"caution": 9, "suppress": 9, **options}
    sae.write_report(fit, folder / "r.html", table, **loose)
    for suffix in ("xlsx", "csv", "parquet"):
        sae.export(fit, folder / f"e.{suffix}", table, flags=True, **loose)
    page, about = (folder / "r.html").read_text("utf-8"), pd.read_excel(folder / "e.xlsx", "About")
    texts = page, about["value"][0], sae.verdict(table, fit=fit).verdict
    (heading,) = {re.search(r"The estimates (passed|failed|were not checked)", t)[1] for t in texts}
    opens_on = openpyxl.load_workbook(folder / "e.xlsx").active.title
    assert (opens_on == "Estimates") == (heading == "passed")
    flags = [
        pd.read_excel(folder / "e.xlsx")["flag"],
        pd.read_csv(folder / "e.csv")["flag"],
        pd.read_parquet(folder / "e.parquet")["flag"],
        sae.publication_flags(table, fit=fit, caution=9, suppress=9),
        re.findall(r">(\w+)</span>", page),
    ]
    (publishes,) = {"publish" in set(own) for own in flags}
    return heading, publishes


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("passes", [True, False])
def test_a_fit_gives_its_table_the_verdict_back(loss, passes, tmp_path):
    fit, table = made(passes)
    lost = LOSSES[loss](table)
    assert "publish" not in set(sae.publication_flags(lost, caution=9, suppress=9))
    with pytest.raises(sae.DataError, match="not checked.*fit="):
        sae.verdict(lost)
    assert said(fit, lost, tmp_path) == ("passed" if passes else "failed", passes)
    pd.testing.assert_frame_equal(sae.verdict(lost, fit=fit).table, sae.verdict(table).table)
    assert pd.read_parquet(tmp_path / "e.parquet").attrs["note"] == table.attrs["note"] != ""
    assert "Mean: every estimate" in (tmp_path / "r.html").read_text("utf-8")
    assert lost.attrs == {}


def with_one_changed(table):
    table = table.copy()
    table.loc[3, "estimate"] *= 1.01
    return table


STRANGERS = {
    "changed": with_one_changed,
    "changed and joined": lambda table: with_one_changed(table).join(NAMES),
    "overwritten": lambda table: table.mask(table["n"] > 0, made(False)[1], axis="index"),
    "with another fit's rows": lambda table: pd.concat([table[:9], made(False)[1][9:]]),
    "changed, rounded and joined": lambda table: with_one_changed(table).round(1).join(NAMES),
}


@pytest.mark.parametrize("case", STRANGERS)
def test_numbers_that_were_not_checked_never_pass(case, tmp_path):
    fit, table = made(True)
    stranger = STRANGERS[case](table)
    assert "publish" not in set(sae.publication_flags(stranger, caution=9, suppress=9))
    assert said(fit, stranger, tmp_path) == ("were not checked", False)


ROUNDINGS = st.one_of(
    st.integers(-1, 8).map(lambda decimals: lambda table: table.round(decimals)),
    st.integers(-1, 3).map(lambda decimals: lambda table: table.round({"estimate": decimals})),
    st.integers(4, 12).map(
        lambda digits: lambda table: table.map(lambda x: float(f"{x:.{digits}g}"))
    ),
    st.sampled_from(["%.2f", "%.5g", "%.6e"]).map(
        lambda style: lambda table: pd.read_csv(io.StringIO(table.to_csv(float_format=style)))
    ),
)


@given(ROUNDINGS, st.booleans(), st.integers(0, 3))
def test_a_fit_tells_its_rounded_tables_from_changed_ones(rounded, passes, first_row):
    fit, table = made(passes)
    known = sae.verdict(rounded(table[first_row:]), fit=fit)
    pd.testing.assert_frame_equal(known.table, sae.verdict(table).table)
    changed = sae.verdict(rounded(with_one_changed(table)[first_row:]), fit=fit)
    assert "not run" in set(changed.table["result"])


def test_rounding_does_not_hide_rows_of_a_failed_table(tmp_path):
    fit, table = made(True)
    overwritten = STRANGERS["overwritten"](table).round(2)
    assert said(fit, overwritten, tmp_path) == ("were not checked", False)


def test_rounded_totals_and_rates_are_known_in_one_table():
    fit = made(True)[0]
    table = fit.estimates(["total", "poverty_rate(6000)"], max_draws=200)
    for rounded in (table.round(4), table.round(4).loc["total"], table.round(4).join(NAMES)):
        pd.testing.assert_frame_equal(sae.verdict(rounded, fit=fit).table, sae.verdict(table).table)


def test_coarse_rounding_keeps_a_verdict_but_never_gives_one_back():
    fit = made(True)[0]
    coarse = fit.estimates("poverty_rate(6000)", max_draws=200).round()
    assert sae.verdict(coarse, fit=fit).ok
    assert not sae.verdict(coarse.join(NAMES), fit=fit).ok


def test_another_fits_table_is_not_checked(tmp_path):
    assert said(made(False)[0], made(True)[1], tmp_path) == ("were not checked", False)


@pytest.mark.parametrize("passes", [True, False])
def test_rounding_and_new_columns_keep_the_verdict(passes):
    fit, table = made(passes)
    for kept in (table.round(2), table.assign(name=NAMES["name"]), table.rename(index=str)[::-2]):
        assert sae.verdict(kept).ok == sae.verdict(kept, fit=fit).ok == passes


@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning")
def test_tables_put_together_keep_every_finding(tmp_path):
    fit, failed = made(False)
    both = pd.concat({"Income": failed, "Poor": fit.estimates("poverty_rate(6000)", max_draws=99)})
    assert said(fit, both, tmp_path) == ("failed", False)
    assert set(sae.verdict(both, fit=fit).table["target"]) - {""} == {"Income", "Poor"}
    assert "below the line of 6,000" in (tmp_path / "r.html").read_text("utf-8")


def test_a_loaded_fit_knows_the_table_that_it_gives_by_default(tmp_path):
    fit = made(True)[0]
    fit.save(tmp_path / "fit.nc")
    for table in (fit.estimates(), fit.estimates().join(NAMES)):
        assert sae.verdict(table, fit=sae.load(tmp_path / "fit.nc")).ok


def test_direct_estimates_need_no_verdict_until_they_lose_their_mark():
    data = made(True)[0].data
    for table in (sae.direct(data), sae.direct(data, ["mean", "total"])):
        assert "publish" in set(sae.publication_flags(table))
        assert "publish" not in set(sae.publication_flags(table.join(NAMES)))
    filled = sae.direct(data)
    filled.update(made(False)[1][:3])
    assert "publish" not in set(sae.publication_flags(filled))


def test_the_released_attrs_are_still_plain_values():
    fit = made(False)[0]
    with warnings.catch_warnings(action="ignore"):
        attrs = fit.estimates("mean", errors="sample", threshold=1, max_draws=99).attrs
    assert json.loads(json.dumps(attrs, allow_nan=False)) == attrs
    simple = {"target": "mean", "ci_prob": 0.9, "threshold": 1, "error_cut": "6.0", "scales": {}}
    assert simple.items() <= attrs.items()
    for key in ("notes", "definitions", "overall", "set_aside_effect"):
        assert list(attrs[key]) == ["mean"]
    assert f"row {attrs['set_aside'][0]}" in attrs["note"]
    assert attrs["verdict"]["ok"] is False
    assert all(finding["seen"] for finding in attrs["verdict"]["findings"])
    assert "direct_from" in sae.direct(fit.data).attrs


def test_files_without_microdata_name_no_unit(tmp_path):
    fit, row = made(False)[0], typed_too_large(0)[0].index[2]
    with warnings.catch_warnings(action="ignore"):
        table = fit.estimates("mean", errors="sample", max_draws=99)
    for microdata in (True, False):
        said(fit, table.join(NAMES), tmp_path, microdata=microdata)
        attrs = pd.read_parquet(tmp_path / "e.parquet").attrs
        sheets = pd.read_excel(tmp_path / "e.xlsx", None)
        for text in (str(attrs), " ".join(sheet.to_csv() for sheet in sheets.values())):
            assert (f"row {row}" in text) == microdata
