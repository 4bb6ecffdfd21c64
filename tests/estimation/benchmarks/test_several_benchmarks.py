"""Several targets in one call, each with its own figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from tests import discrete_fits
from tests.support import VERDICT_ASIDE, country_data, country_fit

pytestmark = VERDICT_ASIDE
RATE, GAP = "poverty_rate(9000)", "poverty_gap(9000)"
TARGETS = {"Rate": RATE, "Gap": GAP, "Gini": "gini"}
FEW = {"max_draws": 200}


def exact_figures():
    direct = sae.direct(country_data(), {"Rate": RATE, "Gap": GAP}, by="province")
    return pd.Series(direct["estimate"].round(2).to_numpy(), direct.index)


@pytest.mark.parametrize("by", [None, "province"])
def test_each_target_is_as_if_it_were_asked_for_alone(by):
    fit, by_province = country_fit("dg"), exact_figures()["Rate"]
    table = fit.estimates(TARGETS, by=by, benchmark={"Rate": by_province, GAP: 0.08}, **FEW)
    for name, benchmark in {"Rate": by_province, "Gap": 0.08, "Gini": None}.items():
        alone = fit.estimates(TARGETS[name], by=by, benchmark=benchmark, **FEW)
        assert_frame_equal(table.loc[name], alone, rtol=1e-12)
    assert "'Gini': Not benchmarked, since it does not add up" in table.attrs["note"]


@pytest.mark.parametrize(
    "laid_out",
    [
        lambda long: long,
        lambda long: long.unstack("target"),
        lambda long: long.swaplevel(),
        lambda long: long.to_frame("estimate").assign(sd=0.0),
        lambda long: {"poverty_rate": long["Rate"], sae.indicators.poverty_gap(9000): long["Gap"]},
    ],
)
def test_every_layout_of_the_figures_is_met(laid_out):
    long = exact_figures()
    table = country_fit("dg").estimates(TARGETS, by="province", benchmark=laid_out(long), **FEW)
    assert_allclose(table["estimate"][long.index], long, rtol=1e-9)


def test_the_surveys_own_figures_with_a_gini_among_them():
    direct = sae.direct(country_data(), TARGETS, by="province")
    table = country_fit("dg").estimates(TARGETS, by="province", benchmark=direct, **FEW)
    for name in ("Rate", "Gap"):
        assert_allclose(table.loc[name, "estimate"], direct.loc[name, "estimate"], rtol=1e-9)
    assert not np.allclose(table.loc["Gini", "estimate"], direct.loc["Gini", "estimate"])


def test_a_target_without_figures_keeps_its_check_against_the_survey():
    table = country_fit("dg").estimates(TARGETS, benchmark={"Rate": 0.25}, **FEW)
    checks = sae.verdict(table).table
    assert set(checks.loc[checks["check"] == "overall", "target"]) == {"Gap", "Gini"}
    assert table.attrs["notes"]["Gap"] == [
        "Not benchmarked, since the benchmark has no figures for it."
    ]


@pytest.mark.parametrize(
    ("benchmark", "message"),
    [
        ({"Rates": 0.25}, "not one of the targets. Did you mean 'Rate'"),
        ({"Rate": 0.25, RATE: 0.26}, "'Rate' twice"),
        ({"Gini": 0.3}, "no figures for 'Rate', 'Gap'"),
        (0.25, "say which target"),
        (pd.Series({"Rate": 0.25, "Gaps": 0.1}).rename_axis("target"), "Did you mean 'Gap'"),
    ],
)
def test_figures_that_name_no_target_are_refused(benchmark, message):
    with pytest.raises(sae.DataError, match=message):
        country_fit("dg").estimates(TARGETS, benchmark=benchmark, **FEW)


def test_outside_figures_for_every_category():
    fit = discrete_fits.fitted("categories")
    shares = fit.estimates(by=sae.OVERALL)["estimate"].droplevel(1) + [0.01, -0.01, 0]
    table = fit.estimates(benchmark=shares.to_dict())
    assert_allclose(table["estimate"].groupby(level=1).sum(), 1)
    for name, share in shares.items():
        rows = table.loc[name]
        assert np.average(rows["estimate"], weights=rows["N"]) == pytest.approx(share)
    with pytest.raises(sae.DataError, match="add up to 1.01, and not to 1"):
        fit.estimates(benchmark=(shares + [0.01, 0, 0]).to_dict())
    with pytest.raises(sae.DataError, match="each needs a benchmark"):
        fit.estimates(benchmark=shares[:2].to_dict())
