import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sae as sae
from pymc_sae.data.prepared import survey_of
from tests.designs import village_data
from tests.replicates import replicated_data, replicated_sample, replicates
from tests.support import from_tables, reference

NAMES = [f"rep{r}" for r in range(1, 33)]


def assert_is_rs(data, method="sdr"):
    r = reference("village_replicates", method=method, target="mean", by="overall")
    assert_allclose(sae.direct(data, by=sae.OVERALL)["sd"], r["se"], rtol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"replicate_weights": NAMES, "replicate_scale": 0.125},
        {"replicate_weights": pd.Index(NAMES[::-1]), "replicate_scale": "SDR"},
        {"replicate_weights": np.array(NAMES), "replicate_scale": np.full(32, 0.125)},
        {"replicate_weights": ["REP?", "rep[1-3][0-9]"], "replicate_scale": np.float32(0.125)},
    ],
)
def test_columns_and_scales_can_be_given_in_many_ways(options):
    assert_is_rs(replicated_data("sdr", **options))


def test_a_pattern_leaves_out_the_survey_weight():
    sample = replicated_sample("sdr").rename(columns={"weight": "rep"})
    data = replicated_data("sdr", sample, weights="REP")
    assert_is_rs(data)
    assert "come from 32 replicate weights (sdr, scale 0.125)" in repr(data)
    assert "replicate" not in repr(village_data())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate_weights": [*NAMES, "rpe3"]}, "no column 'rpe3'.* Did you mean 'rep3'"),
        ({"replicate_weights": "rep1"}, "the one column 'rep1'.* pattern"),
        ({"replicate_weights": ["rep1"]}, "the one column 'rep1'"),
        ({"replicate_weights": [*NAMES, "REP2"]}, "names 'rep2' twice"),
        ({"replicate_weights": ["rep*", "rep7"]}, "names 'rep7' twice"),
        ({"replicate_weights": ["weight", *NAMES]}, "names the survey weight 'weight'"),
        ({"replicate_weights": "rep[0-9]+"}, "fits the pattern"),
        ({"replicate_weights": []}, "takes a list of the sample's column names"),
        ({"replicate_weights": np.ones((1520, 3))}, "takes a list of the sample's column names"),
        ({"replicate_weights": replicates("sdr")}, "takes a list of the sample's column names"),
        ({"replicate_weights": [*NAMES, "income"]}, "sum of 'income' is far from"),
        ({"replicate_weights": [*NAMES, "province"]}, "'province' .* should hold numbers"),
        ({"replicate_weights": None}, "goes with replicate_weights="),
        ({"replicate_scale": None}, "needs replicate_scale= too"),
        ({"weights": None}, "Name its column with weights="),
        ({"replicate_scale": "jacknife"}, "Did you mean 'jackknife'"),
        ({"replicate_scale": "fay"}, "For Fay's method"),
        ({"replicate_scale": [0.125] * 31}, "31 numbers for 32"),
        *(
            ({"replicate_scale": scale}, "the positive number")
            for scale in (0, -1, np.nan, np.inf, True, "4/80", [0.1, -1], np.array(-1), {})
        ),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(sae.DataError, match=message):
        replicated_data("sdr", **options)


@pytest.mark.parametrize("method", ["jackknife", "brr", "bootstrap", "sdr"])
@pytest.mark.parametrize("has_mean_of_one", [False, True])
def test_multipliers_are_refused(method, has_mean_of_one):
    sample = replicated_sample(method)
    names = sample.filter(regex="^rep").columns
    sample[names] = sample[names].div(sample["weight"], axis=0)
    if has_mean_of_one:  # so that the totals do not tell
        sample["weight"] /= sample["weight"].mean()
    with pytest.raises(sae.DataError, match="multipliers.* Multiply each column by 'weight'"):
        replicated_data(method, sample)


def test_weights_with_a_mean_of_one_are_not_taken_for_multipliers():
    sample = replicated_sample("sdr")
    sample[["weight", *NAMES]] /= sample["weight"].mean()
    assert_is_rs(replicated_data("sdr", sample))


def test_columns_that_are_no_replicates_are_refused():
    sample = replicated_sample("sdr")
    with pytest.raises(sae.DataError, match="sum of 'rep_flag' is far"):
        replicated_data("sdr", sample.assign(rep_flag=1))
    with pytest.raises(sae.DataError, match="about 100 times what 'weight' does"):
        replicated_data("sdr", sample.eval("weight = weight / 100"))
    with pytest.raises(sae.DataError, match="Every replicate weight equals"):
        replicated_data("sdr", sample.assign(**dict.fromkeys(NAMES, sample["weight"])))


@pytest.mark.parametrize(
    ("method", "scale", "right"),
    [("sdr", "brr", 0.125), ("fay", "brr", 0.0319), ("brr", "jackknife", 0.0156)],
)
def test_a_wrong_scale_is_noticed(method, scale, right):
    with pytest.warns(sae.DataWarning, match=f"as if their scale were about {right},"):
        replicated_data(method, replicate_scale=scale)


def test_the_replicates_of_another_weight_are_noticed():
    sample = replicated_sample("sdr")
    sample["weight"] *= np.random.default_rng(0).uniform(0.5, 1.5, len(sample))
    with pytest.warns(sae.DataWarning, match="not centred on 'weight'"):
        replicated_data("sdr", sample)


def test_the_full_weight_as_replicate_zero_is_noticed():
    with pytest.warns(sae.DataWarning, match="'rep0' equal 'weight', and count among the 33"):
        replicated_data("sdr", replicated_sample("sdr").eval("rep0 = weight"))


def test_missing_values_are_refused_or_their_rows_dropped():
    complete = replicated_sample("sdr")
    sample = complete.copy()
    sample.loc[5, NAMES] = np.nan
    sample.loc[900, "rep32"] = np.inf
    sample.loc[40, "schooling"] = np.nan
    with pytest.raises(sae.DataError, match=r"'rep3' has 1 value .*29 more replicate weights\."):
        replicated_data("sdr", sample)
    with pytest.warns(sae.DataWarning, match="Dropped 3 incomplete rows"):
        data = replicated_data("sdr", sample, missing="drop")
    expected = replicated_data("sdr", complete.drop(index=[5, 40, 900]))
    pd.testing.assert_frame_equal(sae.direct(data), sae.direct(expected))


WRITERS = {
    "plain.csv": lambda table, path: table.to_csv(path, index=False),
    "commas.csv.gz": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "sample.parquet": lambda table, path: table.to_parquet(path, row_group_size=400),
    "sample.xlsx": lambda table, path: table.to_excel(path, index=False),
    "sample.dta": lambda table, path: table.to_stata(path, write_index=False),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("method", ["sdr", "rounded"])
def test_every_format_reads_alike(tmp_path, name, method):
    if name.endswith(".dta"):
        pytest.importorskip("pyreadstat")
    WRITERS[name](replicated_sample(method), tmp_path / name)
    assert_is_rs(replicated_data(method, tmp_path / name), method)


def test_the_digest_follows_the_replicates_and_their_scale():
    changed = replicated_sample("sdr")
    changed.loc[7, "rep9"] += 1
    digests = [
        survey_of(data).digest
        for data in (
            replicated_data("sdr"),
            replicated_data("sdr", replicate_scale=0.125),
            replicated_data("sdr", replicate_scale=0.12),
            replicated_data("sdr", changed),
            village_data(cluster=None, strata=None),
        )
    ]
    assert digests[0] == digests[1]
    assert len(set(digests)) == 4


def test_rows_that_are_taken_share_the_replicates():
    sample = replicated_sample("sdr")
    units = survey_of(replicated_data("sdr", sample)).units
    taken = units.take(np.array([9, 4, 4, 1500])).take(np.array([3, 1]))
    assert_array_equal(taken.replicates.to_array().T, sample.loc[[1500, 4], NAMES])
    assert np.shares_memory(taken.replicates.matrix, units.replicates.matrix)


def test_a_large_survey_holds_its_replicates_once():
    n, count = 110_000, 80  # more rows than one chunk
    rng = np.random.default_rng(0)
    signs = rng.choice([-0.5, 0.5], (n, count))
    sample = pd.DataFrame(10 * (1 + signs), columns=[f"w{r + 1}" for r in range(count)])
    sample = sample.assign(area=np.arange(n) % 5, y=rng.normal(size=n), w=10.0)
    means = pd.DataFrame({"area": range(5), "N": 10**6})
    design = {"weights": "w", "replicate_weights": "w*", "replicate_scale": "sdr"}
    users_copy = signs.nbytes * (int(pd.__version__.split(".")[0]) < 3)  # no copy on write
    tracemalloc.start()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = sae.direct(from_tables(sample, means, "y ~ 1", **design), by=sae.OVERALL)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * signs.nbytes + 3 * users_copy
    replicated = sample["y"].to_numpy() @ (1 + signs) / (1 + signs).sum(axis=0)
    variance = 4 / count * ((replicated - sample["y"].mean()) ** 2).sum()
    assert table["sd"].item() == pytest.approx(np.sqrt(variance))
