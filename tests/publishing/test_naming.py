"""A reader sees labels and plain words, and not the names in the files or in the code."""

import html
import re

import pytest

import pymc_sae as sae
from pymc_sae.publishing.naming import Naming
from tests import features
from tests.offices import write_office
from tests.support import COVARIATES_ASIDE, VERDICT_ASIDE, country_data, quick

pytestmark = [pytest.mark.usefixtures("blank_pictures"), VERDICT_ASIDE]


def for_readers(path):
    page = path.read_text(encoding="utf-8").partition('<h2 id="repeating">')[0]
    return html.unescape(re.sub("<.*?>", " ", page.partition("</style>")[2]))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("log(members)", "log(Members of a household)"),
        ("C(urban)[T.members]", "In town = members"),
        ("C(urban, contr.sum)[S.1]:schooling", "In town[S.1]:schooling"),
    ],
)
def test_a_coefficient_in_labels(name, expected):
    labels = {"Members": "Members of a household", "urban": "In town"}
    assert Naming.checked(country_data()._survey, None, labels, None).expression(name) == expected


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_no_internal_name_even_where_the_draws_have_not_converged(tmp_path):
    data = features.population("zeros", "village").prepared(cluster="village")
    fit = features.fitted(data, terms=features.EVERY_TERM, draws=20, tune=20)
    labels = {"a": "Age <b>", "y": "Yield"}
    sae.write_report(fit, tmp_path / "r.html", fit.estimates("mean"), labels=labels)
    text = for_readers(tmp_path / "r.html")
    assert "have not converged" in text and "Small area estimates of Yield" in text
    assert "Variance of a smooth curve in “Age <b>”" in text
    assert re.findall(r"\w+_\w+|\b(?:beta|v|u)\[|Added by", text) == []
    parameters = re.findall(
        r"(?:Coefficient|Variance) of .*?(?=  )", text.rpartition("Parameters")[2]
    )
    assert len(set(parameters)) == len(parameters) > 20


def test_the_population_that_is_counted_is_named_and_shown(tmp_path):
    fit = quick(country_data(census_weights="members"), draws=300)
    table = fit.estimates(["poverty_rate(6000)", "poverty_rate(9000)"])
    sae.write_report(fit, tmp_path / "r.html", table, population_name="persons")
    text = " ".join(for_readers(tmp_path / "r.html").split())
    n, units, persons = table[["n", "N", "N_weighted"]].iloc[0]
    assert f"count a population of {table['N_weighted'].sum() // 2:,} persons" in text
    assert "Sampled Units Persons" in text and f"D01 {n} {units} {persons:,}" in text
    assert "Poverty rate at the line of 6,000: every estimate" in text


@pytest.mark.parametrize("options", [{"labels": ["a"]}, {"population_name": 3}, {"withhold": "no"}])
def test_bad_options_are_refused(options, tmp_path):
    with pytest.raises(sae.DataError, match=next(iter(options))):
        sae.write_report(quick(country_data(), draws=300), tmp_path / "r.html", **options)


@COVARIATES_ASIDE
def test_variable_labels_come_through_a_table_in_memory_and_a_saved_fit(tmp_path):
    write_office(tmp_path, "means")
    sample = sae.read_table(tmp_path / "data/survey.dta")
    options = {"area": "district", "means": tmp_path / "data/means.csv", "size": "N"}
    quick(sae.prepare("PCEXP ~ schooling", sample, **options)).save(tmp_path / "fit.nc")
    sae.write_report(sae.load(tmp_path / "fit.nc"), tmp_path / "r.html")
    text = for_readers(tmp_path / "r.html")
    assert "Spending a head" in text and "Coefficient of Years of schooling" in text
    assert "pcexp" not in text.lower()
