import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sae as sae
from pymc_sae.tables.files.parquet import ParquetFile
from pymc_sae.tables.source import Source
from tests.support import VERDICT_ASIDE, country_data, country_tables, quick


def test_area_means_and_sizes_come_from_the_census():
    _, census = country_tables()
    data = country_data(census_weights="members")
    grouped = census.assign(product=census["schooling"] * census["members"]).groupby("district")
    assert_array_equal(data._survey.areas.size, grouped.size())
    assert_allclose(
        data._survey.areas.means[:, 1], grouped["product"].sum() / grouped["members"].sum()
    )


def edited(table, row, **values):
    table = table.astype(dict.fromkeys(values, object))
    table.loc[row, list(values)] = list(values.values())
    return table


BAD = {
    "key twice in sample": (
        lambda s: edited(s, 1, household=s["household"][0]),
        None,
        "sample table repeats '",
    ),
    "key twice in census": (None, lambda c: pd.concat([c, c.head(1)]), "census table repeats '1'"),
    "key absent": (lambda s: edited(s, 0, household=999999), None, "absent.*'999999'"),
    "key missing": (None, lambda c: edited(c, 3, household=None), "'household'.*no label in row 3"),
    "other area": (
        lambda s: edited(s, 0, district="D02"),
        None,
        "different areas.*'D02' against 'D01'",
    ),
    "gap": (
        None,
        lambda c: edited(c, [4, 9], schooling=np.nan),
        "'schooling' has 2 values.*never dropped",
    ),
    "typo": (None, lambda c: edited(c, 4, schooling="l2"), "'l2' in row 4"),
    "no area": (None, lambda c: edited(c, 0, district=None), "no label in row 0"),
    "two spellings": (None, lambda c: edited(c, 0, district="d01"), "'d01' and 'D01'"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_censuses_are_refused_by_name(case):
    (sample, census), (edit_sample, edit_census, message) = country_tables(), BAD[case]
    with pytest.raises(sae.DataError, match=message):
        country_data(
            edit_sample and edit_sample(sample), edit_census and edit_census(census), missing="drop"
        )


@pytest.mark.parametrize("term", ["C(members)", "C(members) + members:urban"])
def test_a_category_that_the_sample_lacks(term):
    sample, census = (t.assign(members=t["members"].clip(upper=4)) for t in country_tables())
    with pytest.raises(sae.DataError, match="77"):
        country_data(sample, edited(census, 0, members=77), f"income ~ {term}")


def test_bad_census_weights():
    with pytest.raises(sae.DataError, match="'w'.*row 2"):
        country_data(census=edited(country_tables()[1].assign(w=1), 2, w=-1), census_weights="w")


def test_keys_that_lost_their_zeros_are_matched():
    census = country_tables()[1]
    with pytest.warns(sae.DataWarning, match="Keys.*leading zeros"):
        data = country_data(
            census=census.assign(household=census["household"].map("{:08d}".format))
        )
    assert_array_equal(
        data._survey.census.links.position, country_data()._survey.census.links.position
    )


@pytest.mark.parametrize("form", ["csv", "csv.gz", "parquet", "folder"])
@VERDICT_ASIDE
def test_a_census_file_is_streamed_and_gives_the_same_digits(form, tmp_path, monkeypatch):
    census, path = country_tables()[1], tmp_path / f"census.{form}"
    if form == "folder":
        census.to_parquet(path, partition_cols=["district"])
    elif form == "parquet":
        census.to_parquet(path, row_group_size=700)
    else:
        census.to_csv(path, index=False, sep=";", decimal=",")
    monkeypatch.delattr(Source, "read")  # the one way to load a file whole
    targets = ["mean", "gini", "theta"]
    table, clean = (
        quick(country_data(census=own), draws=400).estimates(targets, by="province")
        for own in (path, census)
    )
    pd.testing.assert_frame_equal(table, clean, check_exact=True)


@pytest.mark.parametrize(("as_text", "passes"), [(False, 1), (True, 2)])
def test_only_text_in_parquet_is_searched_for_a_decimal_mark(
    as_text, passes, tmp_path, monkeypatch
):
    census, path = country_tables()[1], tmp_path / "census.parquet"
    census["schooling"] += 0.25
    written = census["schooling"].astype(str).str.replace(".", ",")
    (census.assign(schooling=written) if as_text else census).to_parquet(path)
    read, parts = [], ParquetFile.parts
    monkeypatch.setattr(
        ParquetFile, "parts", lambda own, names: read.extend(names) or parts(own, names)
    )
    means = country_data(census=path)._survey.areas.means
    assert_allclose(means[:, 1], census.groupby("district")["schooling"].mean())
    assert read.count("schooling") == passes


def test_a_census_that_changed_is_refused(tmp_path):
    census, path = country_tables()[1], tmp_path / "census.csv"
    census.to_csv(path)
    fit = quick(country_data(census=path), draws=400)
    census.iloc[1:].to_csv(path)
    with pytest.raises(sae.DataError, match="has been changed"):
        fit.estimates("mean")
