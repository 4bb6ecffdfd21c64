"""The report's map answers the pointer, and its tables sort and search, in a real browser."""

import base64
import io
import re

import matplotlib
import numpy as np
import pytest
from PIL import Image

import pymc_sae as sae
from tests import panels
from tests.browser import opened, point_at, printed_pages
from tests.support import AWKWARD, from_tables, quick, simulated_tables

NAMES = [*AWKWARD, *(f"area {k}" for k in range(2, 110))]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    tables = simulated_tables(m=len(NAMES) - 2, share=0, unsampled=2)
    sample, means = (each.assign(area=np.take(NAMES, each["area"])) for each in tables)
    fit = quick(from_tables(sample.assign(y=900 * (sample["y"] - 1.5)), means))
    table = fit.estimates("mean")
    path = tmp_path_factory.mktemp("controls") / "report.html"
    sae.write_report(fit, path, table, shapes=panels.squares(10, 12).assign(area=NAMES))
    return path, table.assign(flag=sae.publication_flags(table))


def visible_labels(page):
    return page.locator(".estimates tbody tr:visible th").all_text_contents()


def test_the_pointer_names_the_area_that_is_painted_under_it(report):
    path, table = report
    colours = matplotlib.cm.ScalarMappable(cmap="viridis").to_rgba(table["estimate"], bytes=True)
    named = set()
    with opened(path) as page:
        map_ = page.locator(".map")
        png = base64.b64decode(map_.locator("img").get_attribute("src").partition(",")[2])
        picture = np.asarray(Image.open(io.BytesIO(png)))
        for width in (1200, 420):
            page.set_viewport_size({"width": width, "height": 900})
            assert point_at(page, map_, 0.01, 0.5) == ""
            for x, y in np.random.default_rng(0).uniform(0.2, 0.75, (25, 2)):
                name, _, figures = point_at(page, map_, x, y).rpartition(": ")
                row = table.loc[name]
                assert figures.startswith(f"{row['estimate']:,.0f} ({row['lower']:,.0f} to ")
                assert row["flag"] in figures
                down, across = int(y * picture.shape[0]), int(x * picture.shape[1])
                nearby = picture[down - 6 : down + 7, across - 6 : across + 7].astype(int)
                assert np.abs(nearby - colours[NAMES.index(name)]).max(axis=-1).min() <= 1
                named.add(name)
        titles = map_.locator("title").all_text_contents()
    assert len(named) > 15
    assert sorted(title.rpartition(": ")[0] for title in titles) == sorted(NAMES)
    assert sum(title.endswith("no sample") for title in titles) == 2


def test_a_table_sorts_and_searches_and_still_prints_whole(report):
    path, table = report
    assert (table["estimate"] < 0).any() and (table["estimate"] > 1000).any()
    shown = table["estimate"].round()
    with opened(path, java_script_enabled=False) as page:
        in_order, as_made = visible_labels(page), printed_pages(page)
    with opened(path) as page:
        heading = page.locator(".estimates thead th", has_text="Estimate")
        heading.click()
        assert shown[visible_labels(page)].is_monotonic_increasing
        heading.press("Enter")
        assert shown[visible_labels(page)].is_monotonic_decreasing
        page.locator(".estimates thead th").first.click()
        assert [name for name in visible_labels(page) if "area" in name] == NAMES[len(AWKWARD) :]

        search = page.get_by_role("searchbox")
        search.fill("ZURICH")
        assert visible_labels(page) == ["Zürich"]
        search.fill("suppress")
        assert set(visible_labels(page)) == set(table.index[table["flag"] == "suppress"])
        search.fill("<script")
        assert visible_labels(page) == ["<script>"]
        assert printed_pages(page) == as_made
    assert sorted(in_order) == sorted(NAMES)
    with_rows = [text for text in as_made if re.search(r"^area \d+ 6 300 ", text, re.M)]
    assert len(with_rows) > 2 and all("Sampled Population" in text for text in with_rows)
