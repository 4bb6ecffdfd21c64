"""A whole release of each kind of data, from a Stata survey and a shapefile, as it is read."""

import hashlib
import re
import shutil

import numpy as np
import pandas as pd
import pytest

from pymc_sae.cli.main import main
from tests.browser import opened, point_at, printed_pages
from tests.offices import JOBS, write_office

RESPONSES = {
    "households": "Spending a head",
    "means": "Spending a head",
    "binary": "Has insurance",
    "count": "Visits to a doctor",
    "cells": "Labour status",
    "areas": "Share in poverty",
    "rounds": "Spending a head",
}
OUTPUTS = ("estimates.xlsx", "report.html", "why.csv", "fit.nc")
NOT_SUMS = ("gini", "per_exposure", "among")  # which are not means over the population


def released(folder, kind):
    further = {"explain": '"out/why.csv"', "save": '"out/fit.nc"', "withhold": "true"}
    job = write_office(folder, kind, model='"auto"', seed=1, **further)
    assert main(["run", str(job), "--quiet", "--save-job", str(folder / "full.toml")]) == 0
    return folder / "out"


def assert_levels_add_up(table, census):
    province = census.groupby("district")["province"].first()
    shared = [name for name in ("sex", "year") if name in table]
    size = "N_weighted" if "N_weighted" in table else "N"
    for target, rows in table.groupby("target"):
        if any(word in target for word in NOT_SUMS):
            continue
        districts, provinces = (rows[rows["level"] == name] for name in ("district", "province"))
        weight = 1 if target == "total" else districts[size]
        groups = [districts["area"].map(province), *(districts[name] for name in shared)]
        sums = (weight * districts["estimate"]).groupby(groups).agg(np.add.reduce)
        provinces = provinces.set_index(["area", *shared]).loc[sums.index]
        expected = provinces["estimate"] * (1 if target == "total" else provinces[size])
        np.testing.assert_allclose(sums.dropna(), expected[sums.notna()], rtol=1e-9)


@pytest.mark.parametrize("kind", JOBS)
def test_a_release_is_read_in_a_browser_and_as_a_pdf(kind, tmp_path):
    out = released(tmp_path, kind)
    table = pd.read_excel(out / "estimates.xlsx")
    assert set(table["level"]) == {"district", "province"}
    assert table["estimate"].isna().equals(table["flag"] == "suppress")
    assert_levels_add_up(table, pd.read_csv(tmp_path / "data/census.csv"))
    parts = pd.read_csv(out / "why.csv").loc[:, "overall":]
    np.testing.assert_allclose(parts.sum(axis=1, min_count=1), table["estimate"], rtol=1e-9)

    with opened(out / "report.html") as page:
        assert page.title() == f"Small area estimates of {RESPONSES[kind]}"
        assert page.locator(".estimates:not(.changes) tbody tr").count() == len(table)
        n_maps = 2 * table["target"].nunique() * (2 if kind == "rounds" else 1)
        assert page.locator(".map").count() == n_maps
        districts, provinces = page.locator(".map").all()[:2]
        assert re.match(r"D\d\d", point_at(page, districts, 0.3, 0.5))
        assert re.match("North|South|East|West", point_at(page, provinces, 0.3, 0.5))
        assert page.locator(".pair .suppress").count() == 0
        printed = "\n".join(printed_pages(page))
    for_readers, _, for_auditors = printed.partition("Appendix: how to repeat")
    assert set(re.findall(r"\w+_\w+|pcexp|\w+\(\)", for_readers)) <= {"age_group"}
    assert for_readers.index("every estimate") < for_readers.index("Appendix: the method")
    rows = re.findall(r"^\S+ .*\d .*(?:publish|caution|suppress)$", for_readers, re.M)
    assert sum(row.endswith("suppress") and "withheld" in row for row in rows) == sum(
        table["flag"] == "suppress"
    )
    digest = hashlib.sha256((tmp_path / "data/survey.dta").read_bytes()).hexdigest()
    assert digest in for_auditors and "seed = 1" in for_auditors


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind != "means")) for kind in JOBS]
)
def test_a_colleague_gets_the_same_bytes_in_another_folder(kind, tmp_path):
    first = released(tmp_path / "mine", kind)
    theirs = shutil.copytree(tmp_path / "mine", tmp_path / "theirs")
    for name in OUTPUTS:
        (theirs / "out" / name).unlink()
    assert main(["run", str(theirs / "full.toml"), "--quiet"]) == 0
    for name in OUTPUTS:
        assert (theirs / "out" / name).read_bytes() == (first / name).read_bytes(), name
