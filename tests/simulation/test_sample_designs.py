import functools
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.simulation import design_based, from_population
from pymc_sae.simulation.sample_designs import StagedDesign, allocate, inclusion_chances
from tests.support import ROOT

QUICK = {"models": "dg", "sampler": "exact", "random_seed": 1, "progressbar": False}


@functools.cache
def population():
    census = sae.datasets.clustered_country().census[::8].set_index("household")
    return census.assign(number=census.groupby("district")["village"].rank(method="dense"))


@pytest.fixture
def drawn(monkeypatch):
    """Run a study that fits nothing, and give the data of its first sample."""
    seen = []

    def record(data, *_):
        seen.append(data())
        return {"status": "failed", "reason": "not fitted"}

    def study(**options):
        options = {"area": "district", "sample_size": 240, "replications": 1, **QUICK, **options}
        with pytest.warns(sae.ConvergenceWarning, match="not fitted"):
            design_based(population(), "log(income) ~ schooling", **options)
        survey = seen[-1]._survey
        return survey, population().iloc[survey.units.index].assign(weight=survey.units.weight)

    monkeypatch.setattr(from_population, "attempt_fit", record)
    return study


@given(st.lists(st.floats(1e-3, 1e3), min_size=2, max_size=12), st.data())
def test_chances_add_up_and_follow_the_sizes(sizes, data):
    sizes, n = np.array(sizes), data.draw(st.integers(1, len(sizes)))
    chances = inclusion_chances(sizes, n)
    assert chances.sum() == pytest.approx(n)
    assert_allclose(chances, np.minimum((chances / sizes).max() * sizes, 1))


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("unequal", [False, True])
def test_a_weight_is_the_inverse_of_the_chance_of_being_drawn(clustered, unequal):
    units, rng = pd.DataFrame(index=range(40)), np.random.default_rng(0)
    plan = StagedDesign(
        allocate(12, np.repeat([0, 1], [16, 24]), ["a", "b"], "strata"),
        np.repeat(range(10), [1, 3, 5, 7, 2, 2, 4, 4, 6, 6]) if clustered else None,
        2,
        np.r_[50, rng.uniform(1, 3, 39)] if unequal else None,
    )
    weights = np.zeros((1000, 40))
    for row in weights:
        sample, own = plan(units, rng)
        assert sample.index.is_unique
        row[sample.index] = own
    error = weights.std(axis=0) / np.sqrt(len(weights))
    assert (np.abs(weights.mean(axis=0) - 1) <= 4.5 * error).all()


def test_strata_share_one_number_or_take_their_own(drawn):
    sizes = population()["stratum"].value_counts()
    survey, sample = drawn(strata="stratum")
    assert len(sample) == 240
    assert (sample["stratum"].value_counts() - 240 * sizes / sizes.sum()).abs().max() < 1
    assert len(set(survey.units.stratum)) == 8
    assert survey.clusters is None
    sample = drawn(
        strata=["province", "urban"], sample_size={("Southwest", 1): 30, ("Northeast", 0): 20}
    )[1]
    assert sample["stratum"].value_counts().to_dict() == {
        "Southwest urban": 30,
        "Northeast rural": 20,
    }
    assert sample["weight"].sum() == pytest.approx(
        sizes[["Southwest urban", "Northeast rural"]].sum()
    )


def test_two_stages_reach_prepare_even_when_codes_restart(drawn):
    survey, sample = drawn(cluster="number", per_cluster=3, area=["province", "district"])
    assert sample["village"].value_counts().tolist() == [3] * 80
    assert len(survey.clusters) == 80
    assert survey.census.clusters_found.all()


def test_unequal_chances(drawn):
    sample = drawn(chances="members")[1]
    assert_allclose(sample["weight"] * sample["members"], population()["members"].sum() / 240)


def every_tenth(units, n, rng):
    return units[rng.integers(10) :: 10].query("age > 0")[:n], 10


def test_a_users_own_design(drawn):
    survey, sample = drawn(draw=every_tenth, cluster="village", strata="province")
    assert set(np.diff(survey.units.index)) == {10}
    assert (len(sample), set(sample["weight"])) == (240, {10})
    assert len(survey.clusters) == sample["village"].nunique()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per_cluster": 5}, "goes with cluster="),
        ({"chances": "urban"}, "'urban' of the population must be positive"),
        ({"strata": "stratum", "sample_size": {"D01": 5}}, "strata that the population lacks"),
        ({"draw": "cluster"}, "must be a function"),
        ({"draw": every_tenth, "chances": "members"}, "leave out"),
        ({"draw": lambda units, n, rng: units[:n]}, "must return a pair"),
        ({"draw": lambda units, n, rng: (units.iloc[[0, 0, 1]], 1)}, "at most once"),
        ({"draw": lambda units, n, rng: (units[:n], [1, 2])}, "one positive weight"),
        (
            {"draw": lambda units, n, rng: (units[n : 2 * n].reset_index(), 1)},
            "index that it was given",
        ),
    ],
)
def test_designs_that_are_refused(drawn, options, message):
    options = {"area": "district", "sample_size": 240, "replications": 1, **QUICK, **options}
    with pytest.raises(sae.DataError, match=message):
        design_based(population(), "log(income) ~ schooling", **options)


def test_a_checkpoint_knows_its_design(drawn, tmp_path):
    path = tmp_path / "study.jsonl"
    drawn(chances="members", checkpoint=path)
    drawn(chances="members", checkpoint=path, replications=2)
    for other in ({"chances": "age"}, {}):
        with pytest.raises(sae.DataError, match="another design"):
            design_based(
                population(),
                "log(income) ~ schooling",
                area="district",
                sample_size=240,
                checkpoint=path,
                **QUICK,
                **other,
            )


@pytest.mark.parametrize("name", ["simple", "by-area"])
def test_a_released_checkpoint_resumes_and_its_samples_are_drawn_again(name, tmp_path):
    path = shutil.copy(ROOT / "tests" / "simulation" / f"format1-{name}.jsonl", tmp_path / "old")
    corn = sae.datasets.corn().sample
    counties = [
        corn["county"][row] for row, _ in json.loads(path.read_text().split("\n")[0])["sample_size"]
    ]
    size = 20 if name == "simple" else dict.fromkeys(counties, 2)
    resumed, fresh = (
        design_based(
            corn,
            "corn_hectares ~ corn_pixels",
            area="county",
            sample_size=size,
            replications=1,
            checkpoint=own,
            **QUICK,
        ).results.loc["none", ["n", "estimate", "sd"]]
        for own in (path, None)
    )
    pd.testing.assert_frame_equal(resumed, fresh)
