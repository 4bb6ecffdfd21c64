import inspect
import pkgutil
import re
import tracemalloc

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.sampling import escalation
from pymc_sae.sampling.contract import Settings
from tests.diagnostics.faults import world
from tests.shapes import population
from tests.support import VERDICT_ASIDE, mcse, paper_data, paper_fit, quick, simulated


def test_hardin():
    fit = paper_fit()
    assert fit.estimates().loc["Hardin", "estimate"] == pytest.approx(136.1, abs=0.7)
    outlier = fit.outliers().loc[32]
    assert outlier["county"] == "Hardin"
    assert outlier["p_secondary"] == pytest.approx(0.62, abs=0.05)
    theta = fit.draws().sel(area="Hardin")
    assert outlier["theta_residual"] == pytest.approx(float((88.59 - theta.mean()) / theta.std()))


def test_estimates_summarise_the_draws():
    fit = paper_fit("aagis")
    draws = fit.draws().to_numpy().reshape(-1, 27)
    table = fit.estimates(ci_prob=0.5)
    assert_allclose(
        table[["lower", "median", "upper"]].T, np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    )
    assert_allclose(table["sd"], draws.std(axis=0, ddof=1))
    corn = paper_fit().estimates()
    assert_allclose(corn["cv"], corn["sd"] / corn["estimate"])
    table = fit.estimates("geometric_mean")
    assert_allclose(table["estimate"], np.median(np.exp(draws), axis=0))
    assert_allclose(
        table["sd"],
        np.ptp(np.quantile(np.exp(draws), [0.1587, 0.8413], axis=0), axis=0) / 2,
        rtol=2e-3,
    )
    assert "median" in table.attrs["note"]


def test_results_can_be_changed_without_changing_the_fit():
    fit = quick(paper_data("corn"))
    before = fit.estimates("mean"), fit.outliers()
    fit.draws("mean").values[:] = 0
    mine = fit.outliers()
    mine.iloc[:, 1] = 0
    assert fit.estimates("mean").equals(before[0])
    assert fit.outliers().equals(before[1])


def test_summary_has_no_moments_that_do_not_exist():
    table = paper_fit().summary()
    assert table.index[table["mean"].isna()].tolist() == ["sigma2_2"]
    assert (
        table[["median", "lower", "upper", "r_hat", "ess_bulk", "ess_tail"]].notna().all(axis=None)
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_arviz_works_on_the_result():
    idata = paper_fit().idata
    assert "theta[Hardin]" in az.summary(idata).index
    getattr(az, "plot_trace_dist", az.plot_trace)(idata, var_names=["theta", "p_e"])
    az.plot_rank(idata, var_names=["p_e"])
    az.plot_energy(idata)
    getattr(az, "plot_ppc_dist", getattr(az, "plot_ppc", None))(
        paper_fit().posterior_predictive(max_draws=100)
    )
    az.plot_forest(idata, var_names=["theta"])
    assert any("Hardin" in text.get_text() for text in plt.gcf().findobj(plt.Text))


def test_display():
    for shown in (repr(paper_fit()), paper_fit()._repr_html_()):
        assert all(word in shown for word in ("GDM", "NUTS", "Converged", "Hardin", "37 units"))


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
@VERDICT_ASIDE
def test_a_short_run_warns_and_says_what_to_do(sampler):
    with pytest.warns(sae.ConvergenceWarning, match=r"draws=2000"):
        fit = sae.fit(paper_data("corn"), sampler=sampler, draws=30, random_seed=1)
    assert not fit.diagnostics.ok
    assert fit.draws().sizes["draw"] == 30


def test_draws_double_until_the_checks_pass_or_the_cap(monkeypatch):
    def run():
        data, spec = paper_fit()._run.data, paper_fit()._run.spec
        settings = escalation.first_settings(data, spec, "gibbs", 50, None, 4, 1, False)
        return escalation.sample_until_converged(data, spec, "gibbs", settings, may_lengthen=True)

    done, diagnostics = run()
    assert diagnostics.ok
    assert done.settings.draws in (400, 800, 1600, 3200)
    monkeypatch.setattr(escalation, "MAX_DRAWS", 120)
    done, diagnostics = run()
    assert (done.settings.draws, diagnostics.ok) == (120, False)


def test_divergences_lead_to_smaller_steps():
    bold = Settings(2000, 300, 4, 1, target_accept=0.3)
    run, diagnostics = escalation.sample_until_converged(
        paper_fit()._run.data, paper_fit()._run.spec, "nuts", bold, may_lengthen=False
    )
    assert run.settings.target_accept >= 0.8
    assert diagnostics.divergences == 0


def test_the_recorded_seed_reproduces_an_unseeded_fit():
    fit = quick(paper_data("corn"), random_seed=None)
    assert quick(paper_data("corn"), random_seed=fit.random_seed).draws().equals(fit.draws())


def test_nothing_of_size_draws_times_rows_is_held(monkeypatch):
    monkeypatch.setattr("pymc_sae.diagnostics.loo.pointwise.SLICE_VALUES", 100_000)
    monkeypatch.setattr(
        "pymc_sae.diagnostics.summaries.arviz_groups.MAX_LOG_LIKELIHOOD_VALUES", 10**6
    )
    fit = quick(simulated(m=5, n=300), "gdm", draws=1000)
    warm = quick(simulated(m=5, n=60), "gdm", draws=1000)
    warm.outliers(), warm.loo("area", max_refits=5)  # compiling and importing take memory too
    tracemalloc.start()
    fit.outliers(), fit.loo("area"), fit.loo()
    assert not hasattr(fit.idata, "log_likelihood")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 4000 * 1500 / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "gmd"}, "Did you mean 'gdm'"),
        ({"sampler": "exact"}, "Only DG"),
        ({"sampler": "hmc"}, "'nuts', 'gibbs', 'exact'"),
        ({"draws": 1.5}, "whole number"),
        ({"chains": 0}, "at least 1"),
        ({"random_seed": -1}, "random_seed"),
        ({"draws": 10**9}, "limit is 4 GB"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sae.DataError, match=message):
        sae.fit(paper_data("corn"), **options)


def test_the_public_surface_is_documented_and_hides_no_module():
    modules = {module.name for module in pkgutil.iter_modules(sae.__path__)}
    owners = [sae, sae.plots, sae.indicators, sae.datasets, sae.simulation]
    for name, thing in ((n, getattr(owner, n)) for owner in owners for n in owner.__all__):
        if inspect.isfunction(thing):
            assert name not in modules
            assert all(
                parameter in thing.__doc__ for parameter in inspect.signature(thing).parameters
            ), name


@pytest.mark.parametrize("progressbar", [True, False])
def test_a_terminal_is_told_of_compilation_before_it_starts(progressbar, monkeypatch, capsys):
    def interrupted(*_):
        assert ("Compiling the model" in capsys.readouterr().err) == progressbar
        raise InterruptedError

    monkeypatch.setenv("FORCE_COLOR", "1")  # rich then takes any stream for a terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(escalation, "make_sampler", interrupted)
    with pytest.raises(InterruptedError):
        sae.fit(paper_data("corn"), progressbar=progressbar)


@pytest.mark.parametrize(("model", "sampler"), [("dg", "nuts"), ("dg", "exact"), ("gdm", "gibbs")])
@pytest.mark.parametrize("population", ["means", "census"])
@VERDICT_ASIDE
def test_two_surveys_with_one_seed_get_independent_draws(model, sampler, population):
    census = world()[1].assign(y=lambda table: np.log(table["income"]))
    means = census.groupby("area").agg(age=("age", "mean"), N=("age", "size"))
    table = {"census": census} if population == "census" else {"means": means, "size": "N"}
    draws = []
    for survey in (1, 2):
        sample = census.groupby("area").sample(12, random_state=survey)
        fit = quick(sae.prepare("y ~ age", sample, area="area", **table), model, sampler=sampler)
        assert fit.random_seed == 1
        values = fit.draws("mean", max_draws=2000, progressbar=False)
        draws.append((values - values.mean(("chain", "draw"))) / values.std(("chain", "draw")))
    correlation = (draws[0] * draws[1]).mean("area").to_numpy()
    assert abs(correlation.mean()) < 4.5 * mcse(correlation)


@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
@pytest.mark.parametrize(
    ("left", "table", "advised"),
    [
        ("log(y)", "census", ["mean"]),
        ("sqrt(y)", "census", ["mean"]),
        ("log(y)", "means", ["geometric_mean"]),
        ("sqrt(y)", "means", []),
    ],
)
def test_advice_on_theta_names_a_target_that_the_data_give(left, table, advised):
    fit = quick(population("lognormal", m=8).prepared(table, f"{left} ~ x + z"), draws=100)
    assert re.findall(r'Estimate "(\w+)"', fit.estimates("theta").attrs["note"]) == advised
    assert re.findall(r'"(\w+)" is in the original units', repr(fit)) == advised
    for target in advised:
        assert (fit.estimates(target)["estimate"] > 1000).all()
