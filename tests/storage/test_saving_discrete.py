"""A saved fit of a yes or no, a count or categories gives the same numbers."""

import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from tests.discrete_fits import CASES, UNEMPLOYMENT, fitted, prepared, tables
from tests.support import COVARIATES_ASIDE, VERDICT_ASIDE

pytestmark = [VERDICT_ASIDE, COVARIATES_ASIDE]
TARGETS = {
    "binary": ["mean", "share(no)"],
    "count": ["total", "share(0)"],
    "hurdle": ["per_exposure", "share([1, 2])"],
    "categories": ["total", UNEMPLOYMENT],
}


def assert_same(first, second, call):
    assert_frame_equal(call(first), call(second), check_exact=True)


@pytest.mark.parametrize("microdata", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_a_loaded_fit_gives_the_same_numbers(case, microdata, tmp_path):
    fit = fitted(case)
    fit.save(tmp_path / "fit.nc", microdata=microdata)
    alone = sae.load(tmp_path / "fit.nc")
    assert_same(alone, fit, sae.Fit.summary)
    assert repr(alone).partition("Draws:")[0] == repr(fit).partition("Draws:")[0]
    if case != "categories":
        assert_same(alone, fit, lambda each: each.estimates("theta"))
    if microdata:
        assert_same(alone, fit, sae.Fit.outliers)
        assert_same(alone, fit, lambda each: sae.direct(each.data, TARGETS[case]))
    else:
        with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
            assert not [node.path for node in tree.subtree if 480 in node.sizes.values()]

    with_data = sae.load(tmp_path / "fit.nc", data=prepared(case))
    assert_same(with_data, fit, lambda each: each.estimates(TARGETS[case], by=["region", "sex"]))


def test_codes_that_a_model_took_for_categories_stay_so(tmp_path):
    cells, sample = tables()
    sample["code"] = sample["status"].map({"<b>": 3, "=1+1": 2, "$^$": 4})
    data = sae.prepare("code ~ age + sex", sample, area="area", census=cells, count="people")
    with pytest.warns(sae.ConvergenceWarning):
        fit = sae.fit(data, "multinomial", chains=2, draws=50, random_seed=1, progressbar=False)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc", data=data)
    assert list(loaded.estimates().index.unique("target")) == ["2", "3", "4"]
    assert_same(loaded, fit, sae.Fit.estimates)
    assert_same(sae.load(tmp_path / "fit.nc"), fit, lambda each: sae.direct(each.data))


@pytest.mark.parametrize("column", ["people", "months"])
def test_other_counts_or_exposures_are_other_data(column, tmp_path):
    fitted("hurdle").save(tmp_path / "fit.nc")
    cells, sample = tables()
    cells.loc[0, column] += 1
    options = {"count": "people", "exposure": "months", "weights": "weight"}
    other = sae.prepare("visits ~ age + sex", sample, area="area", census=cells, **options)
    with pytest.raises(sae.DataError, match="differ"):
        sae.load(tmp_path / "fit.nc", data=other)
