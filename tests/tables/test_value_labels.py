import itertools

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pymc_sae as sae
from pymc_sae.cli.main import main
from pymc_sae.tables.value_labels import ValueLabels
from tests.tables.households import assert_same_data, coded_tables, means_of, prepared

SAMPLE, CENSUS = coded_tables()
TOWNS = {code: f"Town {code}" for code in range(1, 9)}
TENURES = {1: "free", 2: "own", 3: "rent"}
LABELS = {"area": TOWNS, "tenure": TENURES}
FORMULA = "y ~ x + C(tenure)"


@pytest.fixture
def save(tmp_path):
    numbers = itertools.count()

    def save(table, labels=None, suffix="dta"):
        path = tmp_path / f"{next(numbers)}.{suffix}"
        if suffix == "csv":
            table.to_csv(path, index=False)
        else:
            getattr(pyreadstat, f"write_{suffix}")(table, path, variable_value_labels=labels)
        return path

    return save


def spelt_out(table):
    return table.assign(**{name: table[name].map(own) for name, own in LABELS.items()})


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_two_codes_with_one_label_stay_two(save, suffix):
    labels = {"area": TOWNS | {3: "Newtown", 7: "NEWTOWN"}, "tenure": TENURES | {3: "own"}}
    sample = SAMPLE[SAMPLE["area"] != 7]
    data = prepared(save(sample, labels, suffix), save(CENSUS, labels, suffix), FORMULA)
    assert_same_data(data, prepared(sample, CENSUS, FORMULA))
    assert data.areas[[1, 2, 6]].tolist() == ["Town 2", "Newtown (3)", "NEWTOWN (7)"]
    assert data.coefs[2:] == ("C(tenure)[T.own (2)]", "C(tenure)[T.own (3)]")


@pytest.mark.parametrize("labelled", ["sample", "census"])
@pytest.mark.parametrize("other", ["frame", "csv", "dta", "labels as text"])
def test_a_labelled_table_matches_one_without_labels(save, labelled, other):
    def table(role, cells):
        if role == labelled:
            return save(cells, LABELS | {"village": {2: "Mill End"}, "id": {1: "first"}})
        if other == "labels as text":
            return spelt_out(cells)
        return cells if other == "frame" else save(cells, suffix=other)

    design = {"unit": "id", "cluster": "village"}
    data = prepared(table("sample", SAMPLE), table("census", CENSUS), FORMULA, **design)
    assert_same_data(data, prepared(SAMPLE, CENSUS, FORMULA, **design))
    assert data._survey.census.clusters_found.all()
    coded = other != "labels as text"
    assert str(data.areas[0]) == ("1" if coded and labelled == "sample" else "Town 1")
    assert data.coefs[2] == f"C(tenure)[T.{2 if coded and labelled == 'census' else 'own'}]"


def test_groups_are_matched_by_code(save):
    table = means_of(prepared(save(SAMPLE), save(CENSUS, LABELS)), by="tenure")
    assert table["n"].to_dict() == SAMPLE["tenure"].map(TENURES).value_counts().to_dict()
    table = means_of(prepared(save(SAMPLE, LABELS), CENSUS), by="tenure")
    assert table["n"].to_dict() == SAMPLE["tenure"].value_counts().to_dict()


def test_area_means_are_matched_by_code(save):
    sample, census = (t.assign(tenure=t["area"] % 3 + 1) for t in (SAMPLE, CENSUS))
    means = census.groupby("area")[["x", "tenure"]].mean()
    data = sae.prepare("y ~ x + tenure", save(sample, LABELS), area="area", means=means)
    assert_array_equal(data._survey.areas.means[:, 2], means["tenure"] == 2)


def test_labels_in_another_language_are_matched_by_code_with_a_notice(save):
    census = save(CENSUS, {"tenure": {1: "frei", 2: "Eigentum", 3: "Miete"}})
    with pytest.warns(sae.DataWarning, match="by code.*2 is 'own' and 'Eigentum'"):
        data = prepared(save(SAMPLE, {"tenure": TENURES}), census, FORMULA)
    assert_same_data(data, prepared(SAMPLE, CENSUS, FORMULA))


def test_files_that_number_the_same_labels_differently_are_matched_by_label(save):
    backwards = {"tenure": {4 - code: text for code, text in TENURES.items()}}
    census = save(CENSUS.assign(tenure=4 - CENSUS["tenure"]), backwards)
    with pytest.warns(sae.DataWarning, match="'free', 'rent' to different codes"):
        data = prepared(save(SAMPLE, {"tenure": TENURES}), census, FORMULA)
    assert_same_data(data, prepared(SAMPLE, CENSUS, FORMULA))


@pytest.mark.parametrize("labels", [{0: "none"}, {0: "none", 1: "one", 3: "3 or more"}, {3: "2"}])
def test_a_partly_labelled_number_is_a_number(save, labels):
    paths = [save(table, {"children": labels}, "sav") for table in (SAMPLE, CENSUS)]
    clean = prepared(SAMPLE, CENSUS, "y ~ children")
    with pytest.warns(sae.DataWarning, match="'children'.*read as numbers.*keep_codes"):
        assert_same_data(prepared(*paths, "y ~ children"), clean)
    files = (sae.TableFile(path, keep_codes=True) for path in paths)
    assert_same_data(prepared(*files, "y ~ children"), clean)


def test_an_option_keeps_the_codes(save, capsys):
    sample, census = save(SAMPLE, LABELS), save(CENSUS, LABELS)
    pd.testing.assert_frame_equal(sae.read_table(sample, keep_codes=True), SAMPLE)
    flags = ["--formula", "y ~ x", "--area", "area", "--sample", sample, "--census", census]
    assert main(["direct", *map(str, flags), "--census-keep-codes"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("1,7,")


def test_labelled_files_keep_the_digest_that_the_first_release_gave(save):
    labels = {"area": TOWNS, "tenure": {1: "rent", 2: "own", 3: "free"}}
    data = prepared(save(SAMPLE, labels), save(CENSUS, labels), "y ~ x + tenure", unit="id")
    assert data._survey.digest.startswith("292ea0620aa6571e")


def test_whole_numbers_in_single_precision_are_read_as_stored(tmp_path):
    table = pd.DataFrame({"code": [110100008, 110100016], "y": [0.1, 165.76]}, dtype=np.float32)
    table.to_stata(tmp_path / "t.dta", write_index=False)
    assert sae.read_table(tmp_path / "t.dta").to_dict("list") == {
        "code": [110100008, 110100016],
        "y": [0.1, 165.76],
    }


@given(
    st.dictionaries(st.integers(0, 5), st.sampled_from(["a", "A", "b", "1", "02", " "])),
    st.lists(st.integers(0, 6), min_size=1),
)
def test_labels_lose_no_code(written, codes):
    labels = ValueLabels.of(written, set(codes))
    if labels is None:
        assert not any(written.get(code, "").strip() for code in codes)
    else:
        assert labels.codes(labels.show(pd.Series(codes))).tolist() == codes
