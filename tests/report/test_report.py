import json
import re

import numpy as np
import pytest

import pymc_sae as sae
from pymc_sae.diagnostics.summaries.variance_shares import variance_shares
from tests.browser import opened, printed_pages
from tests.features import fitted, population
from tests.support import VERDICT_ASIDE, country_fit


def test_a_report_without_microdata_and_of_several_targets(tmp_path):
    fit = country_fit()
    sae.write_report(
        fit,
        tmp_path / "r.html",
        fit.estimates({"Poor": "poverty_rate(9000)", "Income": "mean"}, by="province"),
        microdata=False,
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("Northwest") == 4  # among the highest or lowest, and in each full table
    assert "Outliers" not in page
    assert "Direct" not in page


LAYOUT = """() => {
    const all = query => [...document.querySelectorAll(query)];
    const width = document.documentElement.clientWidth;
    return {
      title: all('h1')[0].textContent, scripts: document.scripts.length,
      labels: all('.estimates tbody th').map(cell => cell.textContent),
      images: all('img').map(image => image.naturalWidth),
      overflow: document.documentElement.scrollWidth - width,
      clipped: all('td, .flag').filter(e => e.getBoundingClientRect().right > width).length,
      scrolling: all('div').filter(e => e.scrollHeight > e.clientHeight + 1).length,
      verdict: all('#verdict')[0].getBoundingClientRect().top}}"""


def layouts(path):
    with opened(path) as page:
        for width in (420, 740, 800, 1400):
            page.set_viewport_size({"width": width, "height": 900})
            yield page.evaluate(LAYOUT)


@VERDICT_ASIDE
@pytest.mark.parametrize("size", ["awkward", pytest.param("thousand", marks=pytest.mark.slow)])
def test_the_report_in_a_real_browser(size, request, tmp_path):
    fit, path = request.getfixturevalue(size), tmp_path / "report.html"
    table = fit.estimates("total", ranks=True, threshold=60_000)
    sae.write_report(fit, path, table, title="<b>Title</b>")
    assert not re.search(r'(src|href)="(?!data:|#)', path.read_text(encoding="utf-8"))
    phone, tablet, *wide = layouts(path)
    for seen in (phone, tablet, *wide):
        assert sorted(seen["labels"]) == sorted(map(str, fit.data.areas))
        assert (seen["title"], seen["scripts"], seen["overflow"]) == ("<b>Title</b>", 1, 0)
        assert len(seen["images"]) >= 5
        assert min(seen["images"]) > 500
    for seen in wide:
        assert (seen["clipped"], seen["scrolling"]) == (0, 0)
        assert seen["verdict"] < 200


def test_the_summary_and_every_row_are_printed(tmp_path):
    pytest.importorskip("geopandas")
    fit, path, country = country_fit(), tmp_path / "report.html", sae.datasets.synthetic_country()
    table = fit.estimates(["poverty_rate(9000)", "gini"], max_draws=400)
    (tmp_path / "shapes.geojson").write_text(json.dumps(country.boundaries))
    sae.write_report(fit, path, table, shapes=tmp_path / "shapes.geojson")
    summary = path.read_text(encoding="utf-8").partition('id="estimates-1"')[0]
    assert summary.count("<img") == 2
    model = np.average(table.loc["poverty_rate(9000)", "estimate"], weights=table.loc["gini", "N"])
    survey = sae.direct(fit.data, "poverty_rate(9000)", by=sae.OVERALL)["estimate"].item()
    assert re.search(rf"<td>{model:.1%}</td><td>[^<]*</td><td>{survey:.1%}</td>", summary)
    with opened(path) as page:
        text = "\n".join(printed_pages(page))
    printed = re.findall(r"^(D\d+) \d+ [\d,]+ .*(publish|caution|suppress)$", text, re.M)
    flags = sae.publication_flags(table).sort_index(level=1)
    assert printed == [pair for name in table.index.unique(0) for pair in flags[name].items()]
    assert "check_model" not in text


def test_the_shares_of_variance_are_those_of_the_population():
    people = population("village", m=150, size=60, n=12, unsampled=0, wide=0)
    shares = variance_shares(fitted(people.prepared(cluster="village"), "dg")._run)
    true = np.array([(people.sample["a"] + people.sample["b"] / 2).var(), 0.5**2, 0.7**2, 1])
    # Each of the two effects' variances has a standard error of under 0.07, in a total of 3.6.
    assert np.abs(shares - true / true.sum()).max() < 3 * 0.07 / 3.6
