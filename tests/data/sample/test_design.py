import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pymc_sae as sae
from pymc_sae.data.prepared import survey_of
from tests.designs import restarted, village_data, village_tables
from tests.support import COVARIATES_ASIDE


def survey(*tables, **options):
    return survey_of(village_data(*tables, **options))


def same_groups(first, second):
    pairs = set(zip(first, second, strict=True))
    return len(pairs) == len(set(first)) == len(set(second))


def census_clusters(data):
    census = data.census
    return census.decoder.clusters(census.source.read(census.decoder.names))


@pytest.mark.parametrize("within", [None, "district", "stratum", "province"])
@pytest.mark.parametrize("unit", [None, "household"])
def test_codes_may_restart(within, unit):
    sample, census = village_tables()
    data = survey(*(restarted("village", within) if within else ()), unit=unit)
    assert data.clusters.is_unique
    assert same_groups(data.units.cluster, sample["village"])
    assert same_groups(data.units.psu, sample["village"])
    assert same_groups(data.units.stratum, sample["stratum"])

    numbers = pd.Series(census_clusters(data), census["household"])
    assert same_groups(numbers, census["village"])
    assert_array_equal(numbers[sample["household"]], data.units.cluster)
    assert_array_equal(numbers < len(data.clusters), census["village"].isin(sample["village"]))
    assert numbers.dtype == np.int64
    assert numbers.min() == 0


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_no_numbering_depends_on_order_chunks_or_process(seed):
    tables = restarted("village", "stratum")
    sample, census = (table.sample(frac=1, random_state=seed) for table in tables)
    first, second = survey(*tables), survey(sample, census)
    assert first.clusters.equals(second.clusters)
    for name in ("cluster", "psu", "stratum"):
        assert_array_equal(getattr(first.units, name)[sample.index], getattr(second.units, name))
    decoder, chunk = pickle.loads(pickle.dumps(second.census.decoder)), census[: seed + 1]
    assert_array_equal(decoder.clusters(chunk), census_clusters(first)[chunk.index])


def test_files_with_padded_codes_match(tmp_path):
    sample, census = village_tables()
    sample.to_csv(tmp_path / "sample.csv", index=False)
    census.assign(village=census["village"].map("{:05d}".format)).to_parquet(tmp_path / "c.parquet")
    data = survey(tmp_path / "sample.csv", tmp_path / "c.parquet", unit="household")
    assert_array_equal(census_clusters(data), census_clusters(survey()))


def test_a_census_without_the_column_has_no_clusters():
    assert census_clusters(survey(None, village_tables()[1].drop(columns="village"))) is None


@pytest.mark.parametrize("unit", [None, "household"])
def test_a_census_with_other_codes_has_only_unsampled_clusters(unit):
    census = village_tables()[1].eval("village = village + 5000")
    with pytest.warns(sae.DataWarning, match="No code of 'village'"):
        data = survey(None, census, unit=unit)
    assert census_clusters(data).min() >= len(data.clusters)
    assert same_groups(census_clusters(data), census["village"])


def test_a_sampled_cluster_that_the_census_lacks_is_named():
    sample, census = village_tables()
    code = sample["village"][0]
    with pytest.warns(sae.DataWarning, match=f"are not in the census table: '{code}'"):
        survey(sample, census[census["village"] != code])


def test_linked_units_must_agree_on_their_cluster():
    sample, census = village_tables()
    census.loc[census["household"] == sample["household"][7], "village"] += 1
    with pytest.raises(sae.DataError, match=f"different clusters.*'{sample['household'][7]}'"):
        survey(sample, census, unit="household")


def test_codes_that_restart_in_strata_need_the_strata_in_the_census():
    sample, census = restarted("village", "stratum")
    with pytest.raises(sae.DataError, match="needs the column 'stratum'"):
        survey(sample, census.drop(columns="stratum"))
    sample, census = restarted("village", "district")
    numbers = census_clusters(survey(sample, census.drop(columns="stratum")))
    assert same_groups(numbers, village_tables()[1]["village"])


@pytest.mark.parametrize("column", ["village", "stratum"])
def test_a_missing_code_is_refused_or_dropped(column):
    sample = village_tables()[0]
    sample[column] = sample[column].mask(sample.index == 3)
    with pytest.raises(sae.DataError, match=rf"'{column}' has 1 value missing.*row 3"):
        survey(sample)
    with pytest.warns(sae.DataWarning, match="Dropped 1 incomplete row"):
        assert survey(sample, missing="drop").digest == survey(sample.drop(3)).digest


@pytest.mark.parametrize(
    ("column", "message", "extra_psus"),
    [("district", "more than one area", 0), ("stratum", "more than one stratum", 1)],
)
def test_a_cluster_in_two_places_is_announced(column, message, extra_psus):
    sample, census = village_tables()
    sample.loc[0, column] = sample[column].iloc[-1]
    with pytest.warns(sae.DataWarning, match=f"{message}: '{sample['village'][0]}'"):
        data = survey(sample, census.drop(columns="village"))
    assert len(data.clusters) == sample["village"].nunique() + 1
    assert len(set(data.units.psu)) == sample["village"].nunique() + extra_psus
    assert pd.Series(data.units.area).groupby(data.units.cluster).nunique().max() == 1


def test_a_list_of_columns_names_a_cluster_in_full():
    sample, census = restarted("village", "district")
    data = survey(sample, census, cluster=["district", "village"], unit="household")
    assert same_groups(data.units.psu, village_tables()[0]["village"])
    with pytest.warns(sae.DataWarning, match="more than one area"):
        data = survey(area="members", cluster=["village"], census=census.drop(columns="village"))
    assert same_groups(data.units.psu, village_tables()[0]["village"])


@COVARIATES_ASIDE
def test_doubtful_strata_are_announced():
    sample = village_tables()[0]
    sample.loc[sample["village"] == sample["village"][0], "stratum"] = "capital"
    with pytest.warns(sae.DataWarning, match="one sampled cluster: 'capital'"):
        survey(sample)
    with pytest.warns(sae.DataWarning, match="strata but no survey weights"):
        survey(weights=None)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"village": 1}, {"cluster": ["village"], "strata": None}, "every unit in one cluster"),
        ({"stratum": ["a", "A"] * 760}, {}, "differ only in case"),
        ({}, {"cluster": "vilage"}, "Did you mean 'village'"),
        ({}, {"strata": 3}, "strata takes a column by its name"),
        ({}, {"area": []}, "area takes a column by its name"),
        ({}, {"area": ["district", "District"]}, "names a column twice"),
    ],
)
def test_designs_that_are_refused(change, options, message):
    with pytest.raises(sae.DataError, match=message):
        survey(village_tables()[0].assign(**change), **options)


def test_the_digest_covers_the_design():
    census = village_tables()[1]
    unsampled = ~census["village"].isin(village_tables()[0]["village"])
    surveys = [
        survey(),
        survey(cluster=None),
        survey(strata=None),
        survey(strata="province"),
        survey(cluster=None, strata=None),
        survey(None, census.drop(columns="village")),
        survey(None, census.assign(village=census["village"].mask(unsampled, 0))),
    ]
    assert len({own.digest for own in surveys}) == len(surveys)


def test_the_data_show_their_design():
    assert repr(village_data()).endswith("The design has 152 clusters and 8 strata")


def test_the_clustered_country_has_informative_weights():
    country = sae.datasets.clustered_country()
    sample, truth = country.sample, country.census["income"].mean()
    assert sample["household"].is_unique
    assert sample["weight"].sum() == pytest.approx(len(country.census), rel=0.05)
    residual = np.log(sample["income"]) - np.log(sample["income"]).groupby(
        sample["village"]
    ).transform("mean")
    assert residual.corr(sample["weight"]) > 0.3
    assert sample["income"].mean() < 0.95 * truth
