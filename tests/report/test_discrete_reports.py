"""Reports of a yes or no, a count and categories."""

import html
import re

import pytest

import pymc_sae as sae
from tests.discrete_fits import UNEMPLOYMENT, fitted
from tests.support import COVARIATES_ASIDE, VERDICT_ASIDE

pytestmark = [VERDICT_ASIDE, COVARIATES_ASIDE, pytest.mark.usefixtures("blank_pictures")]
MOVED = "moved to the level"


@pytest.fixture
def report(tmp_path):
    def write(fit, table=None):
        sae.write_report(fit, tmp_path / "r.html", table)
        return (tmp_path / "r.html").read_text(encoding="utf-8").partition("<body>")[2]

    return write


def estimate_rows(page):
    table = re.search(r'<table class="estimates">(.*?)</table>', page, re.S)[1]
    return [re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row) for row in table.split("<tr>")[1:]]


@pytest.mark.parametrize(
    ("case", "target", "phrases"),
    [
        ("binary", "share(no)", ["Share with answer = no", "log odds of 'yes'", "fitted chance"]),
        (
            "hurdle",
            "per_exposure",
            ["per unit of months", "y = log t +", "visits beyond the first", "have each count"],
        ),
        (
            "categories",
            "total",
            ["Number with status = =1+1", "For '$^$' against '<b>'", "Correlation of the areas'"],
        ),
    ],
)
def test_the_words_suit_the_family(case, target, phrases, report):
    fit = fitted(case)
    page = report(fit, fit.estimates(target, by=sae.OVERALL))
    assert "<b>" not in page
    text = html.unescape(page)
    for phrase in (*phrases, "table of cells", MOVED):
        assert phrase in text
    assert not re.findall(r"(?i)outlier|(?<!standard )error|added by the analyst", text)
    assert ("Whether a response is above 0" in text) == (case == "hurdle")


def test_the_method_says_whether_the_weights_were_used(report):
    fit = fitted("count")
    page = report(fit, fit.estimates(by=sae.OVERALL, errors="model"))
    assert MOVED not in page
    assert "Survey weights do not enter" in page


def test_a_log_mean_has_no_direct_estimate_beside_it(report):
    fit = fitted("count")
    page = report(fit, fit.estimates("theta", by=sae.OVERALL))
    assert "Direct" not in estimate_rows(page)[0]
    assert "<td>–</td><td>–</td></tr>" in page.partition("</table>")[0]


def test_each_grouping_column_is_shown_even_after_a_merge(report):
    fit = fitted("categories")
    table = fit.estimates(UNEMPLOYMENT, by=["area", "sex"])
    direct = sae.direct(fit.data, UNEMPLOYMENT, by=["area", "sex"])
    # One row is left for each area, but it is not the area's.
    women = table.reset_index().query("sex == 'f'")
    merged = women.merge(women[["area"]].assign(name="x"))
    heading, *rows = estimate_rows(report(fit, merged))
    assert heading[:2] == ["area", "sex"]
    assert [row[:2] for row in rows] == [[str(area), "f"] for area in range(12)]
    for title, source in (("Estimate", table), ("Direct", direct)):
        shown = [row[heading.index(title)] for row in rows]
        assert shown == [f"{value:.1%}" for value in source["estimate"].xs("f", level="sex")]
