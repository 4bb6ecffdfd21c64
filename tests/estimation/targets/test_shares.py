"""Shares as indicators, as text, and from models of two values."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.indicators import per_exposure, share
from tests.cells import cells_and_sample, written_out
from tests.support import AWKWARD, COVARIATES_ASIDE, corn_data, quick

pytestmark = COVARIATES_ASIDE
LABELS = st.one_of(
    st.sampled_from([*AWKWARD, "it's", "a], among=[b", "\\", "True", "1.0", "__import__('os')"]),
    st.text(min_size=1).filter(str.strip),
)
VALUES = st.one_of(
    LABELS, st.integers(), st.floats(allow_nan=False, allow_infinity=False), st.booleans()
)


@settings(max_examples=200)
@given(st.lists(VALUES, min_size=1, max_size=3), st.booleans())
def test_a_share_is_read_back_from_its_definition(values, has_among):
    target = as_target(share(values, among=[*values, "the rest"] if has_among else None))
    again = as_target(target.definition)
    assert again == target
    assert list(map(type, again.selection.values)) == list(map(type, target.selection.values))


def test_plain_labels_need_no_quotes():
    typed = "share(not working, among=[not working, 2, don't know])"
    assert as_target(typed) == as_target(
        share("not working", among=["not working", 2, "don't know"])
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: share("a", among=["b", "c"]), "must lie within among"),
        (lambda: share("a", among="A"), "always be 1"),
        (lambda: share([]), "empty"),
        (lambda: share(None), "must be a label"),
        (lambda: share(np.nan), "must be a label"),
        (lambda: as_target("share(a, b)"), "Write share"),
        (lambda: as_target(share), "Call share"),
        (lambda: share("yes")([0, 1]), "both as words"),
        (lambda: share(1)([0, np.nan]), "missing value"),
        (lambda: share(1, among=[1, 2])([0, 0]), "denominator is 0"),
        (lambda: per_exposure()([0, 1]), "needs exposure="),
    ],
)
def test_wrong_shares_are_refused(make, message):
    with pytest.raises(sae.DataError, match=message):
        make()


@given(st.lists(st.tuples(st.integers(0, 3), st.floats(0.1, 9)), max_size=9))
def test_indicators_evaluate_known_values(units):
    y, weights = np.array([(1, 1.0), *units]).T
    words = np.array(list("abcd"))[y.astype(int)]
    among = weights[y == 1].sum() / weights[(y == 1) | (y == 2)].sum()
    assert share(1, among=[1, 2])(y, weights) == pytest.approx(among)
    assert share("B", among=["b", "c"])(words, weights) == pytest.approx(among)
    assert share([0, 3])(y, weights) == pytest.approx(np.average(y % 3 == 0, weights=weights))
    assert per_exposure()(y, exposure=weights) == pytest.approx(y.sum() / weights.sum())


CODINGS = {"words": ("no", "yes"), "bools": (False, True), "one and two": (1, 2)}


@functools.cache
def linear_fit(coding):
    cells, sample = cells_and_sample()
    sample["y"] = sample["yes"].map(dict(enumerate(CODINGS[coding])))
    means = written_out(cells).groupby("area").agg(age=("age", "mean"), N=("age", "size"))
    data = sae.prepare("y ~ age", sample, area="area", means=means.reset_index(), size="N")
    return quick(data, draws=400)


@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning")
@pytest.mark.parametrize("coding", CODINGS)
def test_the_shares_of_two_values_follow_from_the_mean(coding, tmp_path):
    fit = linear_fit(coding)
    no, yes = CODINGS[coding]
    mean = fit.estimates("mean")
    rate = mean["estimate"] - (coding == "one and two")
    fit.save(tmp_path / "fit.nc", microdata=False)
    for each in (fit, sae.load(tmp_path / "fit.nc")):
        table = each.estimates({"yes": share(yes), "no": share(no)})
        assert_allclose(table["estimate"], [*rate, *(1 - rate)], atol=1e-12)
        assert_allclose(table["sd"], [*mean["sd"], *mean["sd"]])
        checks = sae.verdict(table).table
        assert "not run" not in set(checks["result"])
        assert list(checks.query("check == 'overall'")["result"]) == ["passed"] * 2


@pytest.mark.parametrize("microdata", [True, False])
def test_a_continuous_model_has_no_shares(microdata, tmp_path):
    sample = sae.datasets.corn().sample
    proportions = sample.assign(
        corn_hectares=sample["corn_hectares"] / sample["corn_hectares"].max()
    )
    quick(corn_data(proportions)).save(tmp_path / "fit.nc", microdata=microdata)
    with pytest.raises(sae.DataError, match='poverty_rate.*family="count"'):
        sae.load(tmp_path / "fit.nc").estimates(share(1))
