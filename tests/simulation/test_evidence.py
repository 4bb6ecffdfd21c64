"""The full studies behind docs/evidence.md. `make evidence` runs them and prints their tables."""

import functools
import io
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest

from pymc_sae import datasets
from pymc_sae.cli.main import main
from pymc_sae.simulation import SCENARIOS, design_based, model_based
from tests.support import outside_file, reference

pytestmark = pytest.mark.slow


def test_the_papers_study_matches_the_reference():
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())) as out:
        assert main(["simulate", "--replications", "100", "--sampler", "gibbs", "--seed", "1"]) == 0
    table = pd.read_csv(io.BytesIO(out.buffer.getvalue()), index_col=[0, 1])
    print(table.round(3).to_csv())
    expected = (
        reference("simulation", truth="theta").set_index(["scenario", "model"]).loc[table.index]
    )
    # The reference has as many populations, and so the same Monte Carlo error.
    assert (np.abs(table["mse"] - expected["mse"]) < 3.5 * np.sqrt(2) * table["mse_se"]).all()
    assert table["noncoverage90"].between(0.07, 0.13).all()


def test_t_is_at_least_as_accurate_as_gdm_where_the_errors_are_t():
    study = model_based("t4", models=["gdm", "t"], replications=300, random_seed=1)
    print(study.summary.round(4).to_csv(), study.problems.to_csv())
    results = study.results.reset_index()
    squares = (results["estimate"] - results["truth"]) ** 2
    mse = squares.groupby([results["model"], results["replication"]]).mean()
    gain = mse["gdm"] - mse["t"]
    print(f"MSE of GDM less that of t: {gain.mean():.4f} ({gain.sem():.4f})")
    assert gain.mean() > -2 * gain.sem()
    assert study.summary["noncoverage90"].between(0.085, 0.115).all()


def test_mixtures_bias_finite_means_under_skew():
    study = model_based(
        "shift3", models=["dg", "gdm"], truth="finite_mean", sampler="gibbs", random_seed=1
    )
    print(study.summary.round(3).to_csv())
    summary = study.summary.loc["shift3"]
    assert (np.abs(summary["bias"] - [0, -0.12]) < 4 * summary["bias_se"]).all()


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_nuts_agrees_with_gibbs_on_the_same_populations(scenario):
    study = functools.partial(model_based, scenario, replications=20, random_seed=1)
    nuts, gibbs = study(sampler="nuts").results, study(sampler="gibbs").results
    gaps = (nuts["estimate"] - gibbs["estimate"]) / gibbs["sd"]
    print(f"{scenario}: RMS gap {np.sqrt((gaps**2).mean()):.3f} SD, largest {gaps.abs().max():.3f}")
    assert nuts["truth"].equals(gibbs["truth"])
    error = np.sqrt(2 / 400)  # of a gap, at the least effective sample size that passes
    assert gaps.abs().max() < 4 * error
    assert np.sqrt((gaps**2).mean()) < error
    assert (nuts["sd"] / gibbs["sd"]).mean() == pytest.approx(1, abs=0.01)


REAL = {
    "api": (["api00 ~ meals + ell"], "cname", 400, 30, [21.5, 21.9]),
    "mu284": (["RMT85 ~ P85", "log(RMT85) ~ log(P85)"], "CL", 100, 100, [117, 88, 79, 80]),
}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")  # the table counts them
def test_design_based_study_on_a_real_population(name):
    formulas, area, size, replications, independent = REAL[name]
    study = design_based(
        outside_file(f"{name}_census"),
        formulas,
        area=area,
        sample_size=size,
        replications=replications,
        sampler="gibbs",
        random_seed=1,
    )
    print(study.summary.round(3).to_csv(), study.problems.to_csv())
    models = study.summary.iloc[1:]
    assert (models["rmse_sampled"] < study.summary["rmse_sampled"].iloc[0]).all()
    assert (np.abs(models["rmse"] - independent) < 4 * np.sqrt(2) * models["rmse_se"]).all()


def test_a_mixture_is_no_substitute_for_logs():
    right = " ~ schooling + urban + members"
    study = design_based(
        datasets.synthetic_country().census,
        ["income" + right, "log(income)" + right],
        area="district",
        sample_size=600,
        replications=30,
        sampler="gibbs",
        random_seed=1,
    )
    print(study.summary.round(3).to_csv())
    raw, logs = (study.summary.loc[(left + right, "gdm"), :] for left in ("income", "log(income)"))
    assert raw["bias"] < -4 * raw["bias_se"]
    assert raw["rmse"] - logs["rmse"] > 4 * np.hypot(raw["rmse_se"], logs["rmse_se"])
