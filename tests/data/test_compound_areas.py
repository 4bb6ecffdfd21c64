import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.tables.compound import joined
from tests.designs import FORMULA, restarted, village_data
from tests.support import VERDICT_ASIDE, quick

AREA = ["province", "district"]
PLAIN = {"cluster": None, "strata": None}


def compound(*tables, **options):
    return village_data(
        *(tables or restarted("district", "province")), area=AREA, **PLAIN, **options
    )


def means_of(census):
    groups = census.groupby(AREA, sort=False)
    return groups[["schooling", "urban"]].mean().assign(N=groups.size())


@given(
    st.lists(st.tuples(*[st.text(' /"a', min_size=1, max_size=4)] * 2), min_size=40, unique=True)
)
def test_different_parts_never_share_a_label(pairs):
    pairs = {*pairs, *((f"{a} / {b}", a) for a, b in pairs), *((a, f"{b} / {a}") for a, b in pairs)}
    assert len(set(map(joined, pairs))) == len(pairs)


def test_two_columns_give_what_one_unique_column_gives():
    data, single = compound(unit="household"), village_data(**PLAIN, unit="household")
    assert (data.areas.name, data.areas[0]) == ("province / district", "Southwest / 1")
    assert_allclose(sae.direct(data), sae.direct(single))
    pd.testing.assert_frame_equal(
        sae.direct(data, by="province"), sae.direct(single, by="province")
    )
    assert_allclose(sae.direct(data, by="urban"), sae.direct(single, by="urban"))


def test_each_part_is_matched_as_a_label_is(tmp_path):
    sample, census = restarted("district", "province")
    sample["district"] = sample["district"].map("{:02d}".format)
    sample.assign(province=sample["province"].str.upper()).to_csv(tmp_path / "s.csv", index=False)
    census.to_csv(tmp_path / "c.csv", index=False)
    with pytest.warns(sae.DataWarning, match="'SOUTHWEST / 01' as 'Southwest / 1'"):
        data = compound(tmp_path / "s.csv", tmp_path / "c.csv")
    pd.testing.assert_frame_equal(sae.direct(data), sae.direct(compound()))


def test_a_table_of_means():
    sample, census = restarted("district", "province")
    options = {"means": means_of(census), "size": "N", "weights": "weight"}
    with pytest.raises(sae.DataError, match=r"area=\['province', 'district'\]"):
        sae.prepare(FORMULA, sample, area="district", **options)
    data = sae.prepare(FORMULA, sample, area=AREA, **options)
    for by in (None, "province"):
        pd.testing.assert_frame_equal(sae.direct(data, by=by), sae.direct(compound(), by=by))


def test_a_missing_part_is_named():
    sample, census = restarted("district", "province")
    with pytest.raises(sae.DataError, match="'province' has 1 value missing"):
        compound(sample.assign(province=sample["province"].mask(sample.index == 0)), census)


@VERDICT_ASIDE
def test_the_labels_survive_prediction_saving_and_export(tmp_path):
    fit = quick(compound(), draws=500)
    assert list(fit.draws("gini", max_draws=8)["area"].to_numpy()) == list(fit.data.areas)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    for by in (None, "province"):  # with no census to read the provinces from
        pd.testing.assert_frame_equal(loaded.estimates(by=by), fit.estimates(by=by))
    sae.export(loaded, tmp_path / "e.xlsx")
    labels = pd.read_excel(tmp_path / "e.xlsx", engine="openpyxl")["province / district"]
    assert np.array_equal(labels, fit.data.areas)
