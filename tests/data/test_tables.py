import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sae as sae
from tests.support import (
    CORN,
    assert_same_means,
    corn_data,
    from_tables,
    paper_data,
    paper_fit,
    quick,
    simulated_tables,
)


@pytest.fixture
def sample():
    return sae.datasets.corn().sample


@pytest.fixture
def means():
    return sae.datasets.corn().means


def assert_same_data(data, clean):
    for part in ("x", "y", "area"):
        assert_array_equal(getattr(data._survey.units, part), getattr(clean._survey.units, part))
    assert_array_equal(data._survey.areas.means, clean._survey.areas.means)


def changed(table, row, column, value):
    table = table.astype({column: object if isinstance(value, str) else float})
    table.loc[row, column] = value
    return table


@given(st.permutations(range(37)), st.permutations(range(12)), st.sampled_from(["exact", "gibbs"]))
def test_order_and_index_do_not_change_a_digit(rows, areas, sampler):
    corn = sae.datasets.corn()
    shuffled = corn_data(corn.sample.iloc[rows].set_axis(["same"] * 37), corn.means.iloc[areas])
    fit, clean = (
        quick(data, sampler=sampler, draws=1000) for data in (shuffled, paper_data("corn"))
    )
    assert list(fit.estimates().index) == list(corn.means["county"].iloc[areas])
    assert_allclose(fit.estimates("mean"), clean.estimates("mean").iloc[areas], rtol=1e-12)
    assert_allclose(fit.outliers()["residual"], clean.outliers()["residual"].iloc[rows], rtol=1e-9)


LABEL_TYPES = st.sampled_from([int, float, str, "category", "Int64", "string[pyarrow]", object])


@given(LABEL_TYPES, LABEL_TYPES)
def test_label_types_do_not_change_the_estimates(in_sample, in_means):
    sample, means = simulated_tables(m=12, n=3)
    data = from_tables(sample.astype({"area": in_sample}), means.astype({"area": in_means}))
    assert data.areas.tolist() == means["area"].astype(in_means).tolist()
    assert_array_equal(
        quick(data, draws=500).estimates(), quick(from_tables(sample, means), draws=500).estimates()
    )


@given(
    st.integers(-9, 12), st.integers(-9, 12), st.sampled_from([0, 1e9]), st.sampled_from([0, 1e9])
)
def test_units_and_offsets_do_not_change_the_estimates(y_power, x_power, y_offset, x_offset):
    corn = sae.datasets.corn()
    sample, means = (
        t.assign(corn_pixels=(t["corn_pixels"] + x_offset) * 10.0**x_power)
        for t in (corn.sample, corn.means)
    )
    sample["corn_hectares"] = (sample["corn_hectares"] + y_offset) * 10.0**y_power
    table, clean = (
        quick(data, draws=500).estimates()
        for data in (corn_data(sample, means), paper_data("corn"))
    )
    # An offset of 1e9 costs the data themselves nine of their sixteen digits.
    assert_allclose(table["estimate"] / 10.0**y_power - y_offset, clean["estimate"], atol=1e-4)
    assert_allclose(table["sd"] / 10.0**y_power, clean["sd"], atol=1e-4)


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e12, 0), (1, 1e9)])
def test_mixture_chains_are_free_of_units(sample, means, sampler, unit, offset):
    for table in (sample, means):
        table["soy_pixels"] = table["soy_pixels"] / unit + offset
    sample["corn_hectares"] = sample["corn_hectares"] * unit + offset
    fit = quick(corn_data(sample, means), "gdm", sampler=sampler)
    assert_same_means((fit.draws() - offset) / unit, paper_fit().draws())


def test_loose_labels_are_matched_with_one_notice(sample, means):
    means["county"] = means["county"].replace({"Worth": "Wörth", "Wright": "007"})
    sample["county"] = sample["county"].replace(
        {"Worth": "Wo\u0308rth", "Wright": "7", "Hardin": " HARDIN "}
    )
    with pytest.warns(sae.DataWarning, match="'7' as '007'") as notices:
        data = corn_data(sample, means)
    assert len(notices) == 1
    assert notices[0].filename.endswith("support.py")
    assert "007" in data.areas
    assert_same_data(data, paper_data("corn"))


BAD_TABLES = {
    "lookalike areas": (None, lambda t: changed(t, 0, "county", "HARDIN"), "'HARDIN' and 'Hardin'"),
    "absent area": (None, lambda t: t.drop(11), "lacks: 'Hardin'"),
    "area twice": (None, lambda t: pd.concat([t, t.tail(1)]), "more than once: 'Hardin'"),
    "no label in means": (None, lambda t: changed(t, 3, "county", " "), "no label in row 3"),
    "no label in sample": (
        lambda t: t.assign(county=t["county"].where(t.index != 4)),
        None,
        "'county' has 1 value missing.*row 4",
    ),
    "n above N": (None, lambda t: changed(t, 11, "N", 5), r"'Hardin' \(6 of 5\)"),
    "missing size": (None, lambda t: changed(t, 11, "N", np.nan), "'N'.*area 'Hardin'"),
    "negative size": (None, lambda t: changed(t, 2, "N", -1), "'N'.*area 'Worth'"),
    "gaps": (
        lambda t: changed(changed(t, [1, 2], "corn_hectares", np.nan), 5, "soy_pixels", np.inf),
        None,
        "'corn_hectares' has 2 values.*'soy_pixels' has 1 value.*missing=\"drop\"",
    ),
    "gap in means": (None, lambda t: changed(t, 2, "soy_pixels", np.nan), "'soy_pixels'.*'Worth'"),
    "typo": (
        lambda t: changed(t, 1, "soy_pixels", "9b.32"),
        None,
        "'soy_pixels'.*'9b.32' in row 1",
    ),
    "text in means": (None, lambda t: changed(t, 1, "soy_pixels", "many"), "'many' in row 1"),
    "means lacks a column": (
        None,
        lambda t: t.drop(columns="soy_pixels"),
        "mean of 'corn_pixels', 'soy_pixels'",
    ),
    "collinear": (
        lambda t: t.assign(soy_pixels=2 * t["corn_pixels"] + 1),
        None,
        "'corn_pixels', 'soy_pixels' are collinear",
    ),
    "constant": (lambda t: t.assign(soy_pixels=3), None, "'soy_pixels' is constant"),
    "misspelt": (
        lambda t: t.rename(columns={"soy_pixels": "soy_pixel"}),
        None,
        "Did you mean 'soy_pixel'",
    ),
    "column twice": (
        lambda t: pd.concat([t, t["soy_pixels"]], axis=1),
        None,
        "More than one column",
    ),
    "no rows": (lambda t: t.head(0), None, "no rows"),
    "not a table": (lambda t: t.to_numpy(), None, "not ndarray"),
}


@pytest.mark.parametrize("case", BAD_TABLES)
def test_bad_tables_are_refused_by_name(sample, means, case):
    edit_sample, edit_means, message = BAD_TABLES[case]
    with pytest.raises(sae.DataError, match=message) as caught:
        corn_data(edit_sample and edit_sample(sample), edit_means and edit_means(means))
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, sae.SAEError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"census": "x"}, "not both"),
        ({"unit": "id"}, "go with census="),
        ({"missing": "skip"}, "'raise', 'drop'"),
        ({"area": 0}, "by its name"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sae.DataError, match=message):
        corn_data(**options)


@pytest.mark.parametrize("weight", [np.nan, -1, 0])
def test_bad_weights_name_their_rows(sample, weight):
    with pytest.raises(sae.DataError, match="'w'.*row 7"):
        corn_data(changed(sample.assign(w=1.0), 7, "w", weight), weights="w")


def test_dropping_keeps_the_rest_aligned(sample):
    with pytest.warns(sae.DataWarning, match="Dropped 1 incomplete row of 37"):
        data = corn_data(changed(sample, 32, "soy_pixels", np.nan), missing="drop")
    assert_same_data(data, paper_data("corn_reduced"))
    assert quick(data).outliers().index.equals(sample.index.drop(32))


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.convert_dtypes(),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.astype(object),
        lambda t: t.assign(unused=np.nan, lists=[[1]] * len(t)),
        lambda t: t.set_index("county"),
        lambda t: t.rename(columns=lambda name: f" {name.upper()} "),
        lambda t: pl.from_pandas(t),
        lambda t: pl.from_pandas(t).with_columns(pl.col("county").cast(pl.Categorical)),
    ],
)
def test_ordinary_tables_read_as_clean_ones(sample, means, convert):
    assert_same_data(corn_data(convert(sample), convert(means)), paper_data("corn"))


def test_numbers_as_text_are_converted(sample, means):
    with pytest.warns(sae.DataWarning, match="'soy_pixels'.*as text"):
        data = corn_data(sample.astype({"soy_pixels": str}), means.astype({"corn_pixels": str}))
    assert_same_data(data, paper_data("corn"))


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_another_scale_gets_a_warning(means, factor):
    with pytest.warns(sae.DataWarning, match="another scale.*'soy_pixels'"):
        corn_data(means=means.assign(soy_pixels=means["soy_pixels"] * factor))


def test_tables_are_untouched_and_the_result_is_immutable(sample, means):
    data = sae.prepare(CORN, sample, area="county", means=means)
    pd.testing.assert_frame_equal(sample, sae.datasets.corn().sample)
    pd.testing.assert_frame_equal(means, sae.datasets.corn().means)
    sample.loc[0, "corn_hectares"] = 0
    assert data._survey.units.y[0] == 165.76
    with pytest.raises(ValueError, match="read-only"):
        data._survey.units.y[0] = 0
    with pytest.raises(AttributeError):
        data.formula = ""


@pytest.mark.parametrize(("label", "size"), [("Iowa", "N"), ("Grand Total", None)])
def test_a_row_of_totals_gets_a_warning(label, size):
    means = sae.datasets.corn().means
    means.loc[12] = [label, means["N"].sum(), 295.0, 207.0]
    with pytest.warns(sae.DataWarning, match=f"'{label}' .* row of totals"):
        corn_data(means=means, size=size)
