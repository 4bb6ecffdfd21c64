import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from pymc_sae.simulation import SCENARIOS, design_based, from_model, model_based, replicating
from tests.support import country_tables, reference

QUICK = {"models": "dg", "sampler": "exact", "random_seed": 1}


def small_study(**options):
    return model_based(["mix10", "t4"], **{"replications": 3, "areas": 10, **QUICK, **options})


def country_study(**options):
    options = {"area": "district", "sample_size": 300, "replications": 3, **QUICK, **options}
    return design_based(country_tables()[1], ["log(income) ~ schooling", "income ~ 1"], **options)


def test_dg_matches_the_reference_study():
    summary = model_based(replications=12, **QUICK).summary.droplevel("model")
    expected = (
        reference("simulation", truth="theta", model="dg").set_index("scenario").loc[summary.index]
    )
    assert list(summary.index) == list(SCENARIOS)
    for name in ("bias", "mse", "noncoverage90"):  # the reference has 100 populations
        assert (
            (summary[name] - expected[name]).abs() < 4 * summary[f"{name}_se"] * np.sqrt(1.12)
        ).all()


def test_measures_follow_the_papers_definitions():
    study = small_study()
    own = study.results.loc["t4"].xs(3, level="area")
    error, measures = own["estimate"] - own["truth"], study.by_area.loc[("t4", "dg", 3)]
    missed = (own["truth"] < own["lower95"]) | (own["truth"] > own["upper95"])
    expected = [
        error.mean(),
        (error**2).mean(),
        (own["sd"] ** 2).mean() / (error**2).mean() - 1,
        missed.mean(),
    ]
    assert_allclose(measures[["bias", "mse", "variance_bias", "noncoverage95"]], expected)
    assert len(sae.plots.study_measures(study).axes) == 4


def test_own_errors_and_sizes_against_the_finite_mean():
    laws = {"shifted": lambda rng, size: 3 + rng.normal(size=size)}
    options = {"areas": 8, "sample_size": [0, *[20] * 7], "replications": 10, **QUICK}
    theta, finite = (
        model_based(laws, truth=truth, **options).summary.iloc[0]
        for truth in ("theta", "finite_mean")
    )
    assert abs(theta["bias"] - 3) < 4 * theta["bias_se"]
    assert abs(finite["bias"]) < 4 * finite["bias_se"]


def test_an_interrupted_study_carries_on(tmp_path, monkeypatch):
    path, calls, real = tmp_path / "study.jsonl", [], from_model.attempt_fit

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*arguments)

    expected = small_study()
    monkeypatch.setattr(from_model, "attempt_fit", counted)
    with pytest.raises(KeyboardInterrupt):
        small_study(checkpoint=path)
    path.write_text(path.read_text() + '["half a li')
    assert_frame_equal(
        small_study(checkpoint=path, random_seed=None).results, expected.results, check_exact=True
    )
    assert len(calls) == 4 + 3
    with pytest.raises(sae.DataError, match="another seed"):
        small_study(checkpoint=path, random_seed=2)
    path.write_text("a,b\n")
    with pytest.raises(sae.DataError, match="not a study's checkpoint"):
        small_study(checkpoint=path)
    assert path.read_text() == "a,b\n"


def test_failed_and_unconverged_fits_are_counted(monkeypatch):
    with pytest.warns(sae.ConvergenceWarning, match="6 failed.*improper"):
        study = small_study(sample_size=1)
    assert study.summary["failed"].tolist() == [3, 3]
    monkeypatch.setattr(replicating, "_FIRST_DRAWS", 10)
    monkeypatch.setattr("pymc_sae.sampling.escalation.MAX_DRAWS", 10)
    with pytest.warns(sae.ConvergenceWarning, match="6 did not converge"):
        study = small_study()
    assert study.summary["mse"].notna().all()
    assert set(study.problems["status"]) == {"unconverged"}


def test_a_design_based_study_scores_against_the_population():
    census = country_tables()[1]
    sizes = pd.Series(5, census["district"].unique())
    sizes["D01"], sizes["D02"] = (census["district"] == "D01").sum(), 0
    study = country_study(sample_size=sizes, replications=6)
    assert_allclose(
        study.results.xs(("direct", 0), level=(1, 2))["truth"],
        census.groupby("district")["income"].mean(),
    )
    rmse = study.summary["rmse_sampled"]
    assert rmse[("log(income) ~ schooling", "dg")] < rmse[("none", "direct")]
    assert (study.by_area.xs("D01", level="area")["rmse"] < 1e-9).all()
    assert study.by_area.xs("D02", level="area")["rmse"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model_based("mix20"), "Did you mean"),
        (lambda: model_based({"a": lambda rng, size: 1.0}), "returns size finite"),
        (
            lambda: model_based({"a": lambda rng, size: np.random.default_rng().normal(size=size)}),
            "from the rng",
        ),
        (lambda: model_based(sample_size=999), "sample_size <="),
        (lambda: model_based(sampler="exact"), "alone"),
        (lambda: country_study(sample_size=10**6), "no more than"),
        (lambda: country_study(target="theta"), "no theta"),
    ],
)
def test_bad_studies(call, message):
    with pytest.raises(sae.DataError, match=message):
        call()
