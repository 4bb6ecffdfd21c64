"""A saved area-level fit gives the same numbers."""

import numpy as np
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from tests.area_tables import LEFT_OUT_ASIDE, fit_of, prepared, usual_fit, usual_table
from tests.support import VERDICT_ASIDE

pytestmark = [VERDICT_ASIDE, pytest.mark.filterwarnings(LEFT_OUT_ASIDE)]


def percentages():
    return usual_table("rate").eval("y = 100 * y").eval("se = 100 * se")


def with_an_outlier():
    table = usual_table("positive")
    table.loc[20, ["y", "se"]] *= 100
    return fit_of(table)


def with_terms():
    terms = [sae.terms.Effect("region"), sae.terms.Smooth("x0")]
    return sae.fit(prepared(usual_table("any")), terms=terms, random_seed=1, progressbar=False)


FITS = {
    "rates": lambda: usual_fit("rate"),
    "percentages": lambda: fit_of(percentages()),
    "an outlier": with_an_outlier,
    "terms": with_terms,
    "no sizes": lambda: fit_of(usual_table("positive"), n=None, size=None),
    "textbook": lambda: usual_fit("any", "fh"),
    "arcsine": lambda: fit_of(percentages(), "fh", "arcsine(y) ~ x0"),
}


def assert_same(first, second, call):
    assert_frame_equal(call(first), call(second), check_exact=True)


@pytest.mark.parametrize("case", FITS)
def test_a_loaded_fit_gives_the_same_numbers(case, tmp_path):
    fit = FITS[case]()
    fit.estimates()
    for microdata, data in [(True, None), (False, fit.data), (False, None)]:
        fit.save(tmp_path / "fit.nc", microdata=microdata)
        loaded = sae.load(tmp_path / "fit.nc", data=data)
        assert_same(loaded, fit, sae.Fit.summary)
        assert_same(loaded, fit, lambda each: each.estimates("theta"))
        if microdata or data:
            assert_same(loaded, fit, sae.Fit.estimates)
            assert_same(loaded, fit, sae.Fit.outliers)
            assert_same(loaded, fit, lambda each: sae.direct(each.data))
            assert_same(loaded, fit, lambda each: sae.verdict(each.estimates()).table)
        if fit.model == "auto":
            assert_same(loaded, fit, lambda each: each.choices.table)


def test_without_microdata_the_file_has_no_direct_estimate(tmp_path):
    fit, estimates = usual_fit("positive"), usual_table("positive")["y"].dropna()
    for microdata in (True, False):
        fit.save(tmp_path / "fit.nc", microdata=microdata)
        with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
            arrays = [a.to_numpy() for node in tree.subtree for a in node.data_vars.values()]
        numbers = np.concatenate([a.ravel() for a in arrays if a.dtype.kind == "f"])
        assert np.isin(estimates, numbers).any() == microdata
    assert_same(sae.load(tmp_path / "fit.nc"), fit, sae.Fit.estimates)


@pytest.mark.parametrize("column", ["y", "se", "n", "N", "x0"])
def test_another_table_is_other_data(column, tmp_path):
    usual_fit("positive").save(tmp_path / "fit.nc")
    table = usual_table("positive")
    table.loc[0, column] += 1
    with pytest.raises(sae.DataError, match="differ"):
        sae.load(tmp_path / "fit.nc", data=prepared(table))
