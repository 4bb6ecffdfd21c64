"""A program that expects a mixture from "auto" still runs when its response is a count."""

import numpy as np
import pytest

import pymc_sae as sae
from tests.cells import cells_and_sample
from tests.features import fitted

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")


@pytest.fixture(scope="module")
def data():
    cells, sample = cells_and_sample()
    census = cells.loc[cells.index.repeat(8)]
    return sae.prepare("visits ~ age + sex", sample, area="area", census=census)


@pytest.fixture(scope="module")
def fit(data):
    fit = fitted(data, "auto", "nuts", draws=150, tune=150, chains=2)
    assert fit.choices.table.loc["family", "chosen"] == "count"
    return fit


def test_every_kind_of_target_is_estimated(fit):
    indicators = sae.indicators
    targets = ["mean", "total", "theta", "quantile(0.5)", "gini", indicators.poverty_rate(0.5)]
    for errors in ("model", "sample"):
        table = fit.estimates(targets, errors=errors, error_cut=None)
        assert np.isfinite(table["estimate"]).all()
    assert fit.estimates().attrs["set_aside"] == []


def test_the_gibbs_check_says_that_it_cannot_tell(fit):
    check = sae.check_against_gibbs(fit)
    assert not check.ok
    assert check.verdict.startswith("Cannot tell")
    assert list(check.table) == ["fit", "gibbs", "z", "limit", "ok"]
    assert check.plot().axes[0].get_title("left") == "Cannot tell"


def test_the_outliers_keep_their_columns(fit, data):
    of_mixture = fitted(data, "auto", family="continuous", draws=30, tune=30).outliers()
    assert set(fit.outliers()) == set(of_mixture)
    assert fit.outliers()["p_wide"].isna().all()


@pytest.mark.parametrize("plot", ["error_density", "outlier_probabilities"])
def test_a_plot_of_errors_gives_way_to_that_of_counts(fit, plot):
    with pytest.warns(sae.DataWarning, match="This is plots.count_frequencies instead"):
        figure = getattr(sae.plots, plot)(fit)
    assert figure.axes[0].get_xlabel() == "visits"


def test_it_is_compared_with_a_continuous_model(fit, data):
    normal = fitted(data, "dg", terms=[sae.terms.Zeros()], draws=150, tune=100)
    with pytest.warns(sae.ModelWarning, match="compare only roughly"):
        table = sae.compare({"auto": fit, "dg": normal}, max_refits=0)
    assert set(table.index) == {"auto", "dg"}
