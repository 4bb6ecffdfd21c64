"""Student's t errors, from the fit to every result."""

import functools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import pymc_sae as sae
from pymc_sae import indicators
from pymc_sae.cli.arguments import build_parser
from pymc_sae.cli.main import main
from pymc_sae.models.spec import MODELS
from pymc_sae.sampling.nuts import precompiled
from tests.diagnostics.loo.test_loo import pointwise
from tests.features import TERMS, fitted, population
from tests.support import (
    CORN,
    ROOT,
    assert_same_means,
    country_data,
    from_tables,
    mcse,
    paper_data,
    paper_fit,
    quick,
    simulated_tables,
)


def t_fit(data, **options):
    return fitted(data, "t", "nuts", **options)


@functools.cache
def people_with_t_errors():
    people = population(m=30)
    errors = np.random.default_rng(0).standard_t(4, len(people.census))
    census = people.census.assign(y=people.census["mean"] + errors)
    return people._replace(census=census, sample=census.loc[people.sample.index])


@functools.cache
def census_fit():
    return t_fit(people_with_t_errors().prepared())


def gibbs_draws(survey, sweeps):
    """Sample the scale mixture of normals, with nu on a grid and the precisions summed out."""
    rng, units, m = np.random.default_rng(0), survey.units, len(survey.areas.n)
    design, q = np.column_stack([units.x, np.eye(m)[units.area]]), units.x.shape[1]
    grid = 2 + np.geomspace(0.02, 250, 150)
    log_prior = stats.gamma(2, 2, 10).logpdf(grid) + np.log(grid - 2)
    log_constant = -len(units.y) * (special.betaln(grid / 2, 0.5) + 0.5 * np.log(grid))
    precisions, between, within, draws = np.ones(len(units.y)), 1.0, 1.0, []
    for _ in range(sweeps):
        weighted = design.T * precisions / within
        root = np.linalg.cholesky(weighted @ design + np.diag([0] * q + [1 / between] * m))
        whitened = np.linalg.solve(root, weighted @ units.y) + rng.normal(size=q + m)
        coefficients = np.linalg.solve(root.T, whitened)
        beta, v = coefficients[:q], coefficients[q:]
        squares = (units.y - design @ coefficients) ** 2
        between = v @ v / rng.chisquare(m - 2)
        within = precisions @ squares / rng.chisquare(len(squares))
        kernel = -(grid + 1) / 2 * np.log1p(squares / within / grid[:, None]).sum(axis=1)
        nu = grid[np.argmax(log_prior + log_constant + kernel + rng.gumbel(size=len(grid)))]
        precisions = rng.gamma((nu + 1) / 2, 2 / (nu + squares / within))
        theta = survey.areas.means @ beta + v
        draws.append([*theta, *np.log([between, within, nu]), *precisions])
    return np.array(draws)[None, 200:]


@pytest.mark.parametrize("name", ["corn", "aagis"])
def test_the_posterior_is_that_of_an_independent_sampler(name):
    fit = paper_fit(name, "t")
    assert fit.model == "t"
    assert fit.diagnostics.ok
    theta, posterior = fit.draws("theta").to_numpy(), fit.idata.posterior
    logs = np.log(np.stack([posterior[name] for name in ("sigma2_v", "sigma2_e", "nu")], axis=-1))
    ours = np.concatenate([theta, logs], axis=-1)
    theirs, precisions = np.split(gibbs_draws(fit.data._survey, 10_000), [ours.shape[-1]], axis=-1)
    assert_same_means(ours, theirs)
    centre = ours.mean(axis=(0, 1))
    assert_same_means(np.abs(ours - centre), np.abs(theirs - centre))
    # Ours are averages of conditional means, so their error is no larger than these draws'.
    gap = fit.outliers()["relative_weight"] - precisions.mean(axis=(0, 1))
    assert np.abs(gap / (np.sqrt(2) * mcse(precisions))).max() < 4.5


def test_one_compilation_serves_other_data():
    paper_fit("corn", "t")
    compiled = dict(precompiled._callbacks)
    census_fit()
    assert precompiled._callbacks == compiled


def test_a_wild_value_barely_moves_its_area():
    sample, means = simulated_tables(share=0)
    clean = t_fit(from_tables(sample, means)).estimates().loc[0]
    sample.loc[0, "y"] += 1000
    fit = t_fit(from_tables(sample, means))
    assert abs(fit.draws().mean(("chain", "draw"))[0] - clean["estimate"]) < 2 * clean["sd"]
    assert fit.outliers().loc[0, "relative_weight"] < 1e-4


def test_every_target_is_right_on_a_population_with_t_errors():
    census = people_with_t_errors().census.groupby("area")["y"]
    truths = {
        "mean": census.mean(),
        "total": census.sum(),
        indicators.poverty_rate(30): census.agg(lambda y: (y < 30).mean()),
        indicators.poverty_gap(30): census.agg(lambda y: (1 - y / 30).clip(0).mean()),
        indicators.quantile(0.5): census.median(),
        "gini": census.agg(lambda y: np.abs(np.subtract.outer(*[y.values] * 2)).mean() / 2)
        / census.mean(),
    }
    table = census_fit().estimates(list(truths), max_draws=2000)
    assert sae.verdict(table).ok
    for (_, rows), truth in zip(table.groupby("target", sort=False), truths.values(), strict=True):
        covered = truth.between(rows["lower"].to_numpy(), rows["upper"].to_numpy()).sum()
        assert stats.binomtest(int(covered), len(truth), 0.9).pvalue > 1e-3
        errors = (rows["estimate"].to_numpy() - truth) / rows["sd"].to_numpy()
        assert 0.5 < np.sqrt(np.mean(errors**2)) < 1.6


def test_means_from_a_census_and_from_its_area_means_agree():
    people = people_with_t_errors()
    by_means = t_fit(people.by_means()).draws("mean").to_numpy()
    by_census = census_fit().draws("mean").to_numpy()
    assert_same_means(by_means, by_census)
    centre = by_census.mean(axis=(0, 1))
    assert_same_means(np.abs(by_means - centre), np.abs(by_census - centre))


@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
def test_a_log_response_is_predicted_with_the_samples_errors():
    fit = t_fit(country_data(), draws=300)
    usual = fit.estimates("mean", max_draws=200)
    assert_frame_equal(usual, fit.estimates("mean", errors="sample", max_draws=200))
    overall = fit.estimates("mean", by=sae.OVERALL, max_draws=200).iloc[0]
    direct = sae.direct(fit.data, by=sae.OVERALL).iloc[0]
    assert abs(overall["estimate"] - direct["estimate"]) < 3 * direct["sd"]
    # The exponential of a t has no mean, so the family's own errors give medians.
    from_family = fit.estimates("mean", errors="model", max_draws=200)
    assert np.isfinite(from_family["estimate"]).all()
    assert_allclose(from_family["estimate"], from_family["median"])


@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
@pytest.mark.parametrize("model", ["dg", "t"])
def test_a_negative_powers_infinite_predictions_are_reported(model):
    people = population()
    census = people.census.assign(y=np.exp(people.census["y"] - 30))
    people = people._replace(census=census, sample=census.loc[people.sample.index])
    fit = fitted(people.prepared("boxcox(y, -0.2) ~ a + b"), model, "nuts", draws=200)
    with pytest.raises(sae.DataError, match="infinite in some draws"):
        fit.estimates("mean", errors="model", by=sae.OVERALL, max_draws=400)


def test_loo_agrees_with_fitting_without_the_unit():
    corn, fit = sae.datasets.corn(), paper_fit("corn", "t")
    without = paper_fit("corn_reduced", "t")._run.draws
    unit = corn.sample.loc[32]
    area = list(corn.means["county"]).index(unit["county"])
    mean = without.flat("beta") @ [1, unit["corn_pixels"], unit["soy_pixels"]]
    errors = stats.t(without.flat("nu"), 0, np.sqrt(without.flat("sigma2_e")))
    densities = errors.pdf(unit["corn_hectares"] - mean - without.flat("v")[:, area])
    relative_error = mcse(densities.reshape(without.shape)) / densities.mean()
    by_loo = np.asarray(pointwise(fit.loo(progressbar=False)))[32]
    # Importance sampling adds an error of about the same size.
    assert abs(by_loo - np.log(densities.mean())) < 4.5 * np.sqrt(2) * relative_error


def test_loo_prefers_t_where_the_errors_are_t():
    fits = {"t": census_fit(), "dg": quick(census_fit().data)}
    assert sae.compare(fits, progressbar=False).index[0] == "t"
    assert np.isfinite(pointwise(fits["t"].loo("area", progressbar=False))).all()


@pytest.mark.usefixtures("blank_pictures")
def test_the_command_fits_saves_and_reports(tmp_path, capsys):
    corn = sae.datasets.corn()
    corn.sample.to_csv(tmp_path / "sample.csv", index=False)
    corn.means.to_csv(tmp_path / "means.csv", index=False)
    files = [f"--{name}={tmp_path / name}.csv" for name in ("sample", "means", "output")]
    outputs = [f"--save={tmp_path / 'fit.nc'}", f"--report={tmp_path / 'report.html'}"]
    options = [f"--formula={CORN}", "--area=county", "--size=N", "--model=t", "--seed=1"]
    assert main(["fit", *options, *files, *outputs]) == 0
    fit, loaded = paper_fit("corn", "t"), sae.load(tmp_path / "fit.nc")
    assert_allclose(pd.read_csv(tmp_path / "output.csv")["estimate"], fit.estimates()["estimate"])
    assert repr(loaded) == repr(fit)
    assert_frame_equal(loaded.estimates("mean"), fit.estimates("mean"))
    assert_frame_equal(loaded.summary(), fit.summary())
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Degrees of freedom of the errors" in page
    assert "gives less weight to units" in page
    assert "Chance of being an outlier" not in page


def test_the_manual_shows_the_familys_file():
    source = (ROOT / "pymc_sae/structure/families/student_t.py").read_text("utf-8")
    after_imports = source.rpartition(" import ")[2].partition("\n\n")[2]
    assert f"```py\n{after_imports}```" in (ROOT / "docs/architecture.md").read_text("utf-8")


def test_the_command_offers_every_model():
    options = ["--formula=y ~ x", "--sample=a.csv", "--means=b.csv", "--area=area"]
    for name in MODELS:
        assert build_parser().parse_args(["fit", *options, f"--model={name}"]).model == name


def test_what_t_cannot_do_is_refused():
    for sampler in ("gibbs", "exact"):
        with pytest.raises(sae.DataError, match='cannot serve this model.*sampler="nuts"'):
            fitted(paper_data("corn"), "t", sampler)
    with pytest.raises(sae.DataError, match="Only NUTS fits the model"):
        sae.simulation.model_based("t4", models=["gdm", "t"], sampler="gibbs")
    with pytest.raises(sae.DataError, match="no reference Gibbs sampler"):
        sae.check_against_gibbs(paper_fit("corn", "t"))
    sample, means = simulated_tables(n=20)
    sample.loc[sample.index % 10 < 8, "y"] = 0.0
    with pytest.raises(sae.DataError, match="scale would collapse to 0"):
        t_fit(from_tables(sample, means))


@pytest.mark.slow
def test_t_converges_with_terms_clusters_and_weights():
    features = ("smooth", "area_slope", "area_spread")
    data = population(*features, "village").prepared(cluster="village", weights="w")
    fit = t_fit(data, terms=[TERMS[name] for name in features], weighted=True)
    assert fit.diagnostics.ok
    assert np.isfinite(fit.estimates("mean", max_draws=400)["sd"]).all()


@pytest.mark.slow
def test_t_converges_with_every_term_of_the_mean_and_the_spread():
    data = population("smooth", "spread", "village").prepared(cluster="village")
    terms = [term for name, term in TERMS.items() if name != "zeros"]
    assert t_fit(data, terms=terms).diagnostics.ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(BLAS|Potentials):UserWarning")
def test_the_model_can_be_edited_and_sampled_by_pymc():
    with sae.pymc_model(paper_data("corn"), "t") as model:
        pm.Deterministic("gap", model["theta"][1] - model["theta"][0])
        idata = pm.sample(chains=2, cores=1, target_accept=0.95, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        replicated = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    fit, edited = paper_fit("corn", "t"), fitted(paper_data("corn"), model, "nuts")
    assert "gap" in edited.summary().index
    assert_same_means(edited.draws(), fit.draws())
    assert_same_means(idata.posterior["theta"], fit.draws())
    ours = fit.posterior_predictive().posterior_predictive["y"]
    assert_same_means(replicated.posterior_predictive["y"], ours)
