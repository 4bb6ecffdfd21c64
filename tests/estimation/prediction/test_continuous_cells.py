"""The sums of cells against those of the units that the cells stand for."""

import functools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_sae as sae
from pymc_sae import indicators, terms
from pymc_sae.estimation.prediction.census.choosing import simulator_for
from pymc_sae.estimation.prediction.census.continuous_cells import ContinuousCells
from pymc_sae.estimation.prediction.census.error_strata import FamilyStrata
from pymc_sae.estimation.prediction.census.hashing import draw_keys
from pymc_sae.estimation.prediction.census.job import Chunk
from pymc_sae.estimation.prediction.census.posterior import CensusPosterior
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.targets.measures import unit_values
from pymc_sae.estimation.targets.target import Target
from pymc_sae.structure.families.student_t import StudentT
from tests.cells import cells_and_sample, written_out
from tests.features import fitted

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")

LINE = 6000.0  # a heap, where incomes are rounded
SUMS = [
    Target("mean", "mean"),
    Target("rate", "poverty_rate", LINE),
    Target("gap", "poverty_gap", LINE),
    Target("severity", "poverty_severity", LINE),
    Target("excess", "excess", 2 * LINE),
    Target("power", "power", 0.5),
]
CASES = [
    ("log", "model"),
    ("mixture", "model"),
    ("mixture", "sample"),
    ("hurdle", "model"),
    ("hurdle", "sample"),
    ("villages", "model"),
    ("auto", "sample"),
    ("heaps", "sample"),
]


def prepared(case, as_cells=True):
    cells, sample = cells_and_sample()
    rng = np.random.default_rng(1)
    left_side = "log(income)"
    options = {}
    if case in ("hurdle", "villages", "auto"):
        options["cluster"] = "village"
        sample["income"] *= np.exp(rng.normal(0, 0.3, 1200))[sample["village"]]
    if case in ("hurdle", "villages"):
        sample["income"] *= rng.random(len(sample)) < rng.beta(3, 1, 1200)[sample["village"]]
        left_side = "log(income + 1)"
    if case == "villages":
        cells["village"] = sample.groupby("area")["village"].first()[cells["area"]].to_numpy()
        cells.loc[cells["area"] < 6, "village"] += 50  # which the survey did not visit
    if case == "mixture":
        sample["income"] *= np.where(rng.random(len(sample)) < 0.05, 4, 1)
        left_side = "sqrt(income)"
    if case == "heaps":
        sample["income"] = np.ceil(sample["income"] / 2000) * 2000
    if case in ("auto", "heaps"):
        left_side = "income"
    cells["line"] = LINE * (1 + cells["age"] / 4)
    cells["cell"] = cells.index
    cells["weight"] = 1 + cells["age"] ** 2
    sample["line"] = LINE * (1 + sample["age"] / 4)
    census = {"census": cells, "count": "people"} if as_cells else {"census": written_out(cells)}
    formula = f"{left_side} ~ age + sex"
    return sae.prepare(formula, sample, area="area", census_weights="weight", **census, **options)


@functools.cache
def fit_of(case):
    if case == "log":
        return fitted(prepared(case), "dg", "exact", draws=200, chains=2)
    model, model_terms = {
        "mixture": ("gdm", None),
        "hurdle": ("dg", [terms.Zeros(), terms.Spread("age")]),
        "villages": ("dg", [terms.Zeros()]),
    }.get(case, ("auto", None))
    return fitted(prepared(case), model, terms=model_terms, draws=100, tune=40, chains=2)


@functools.cache
def one_draw_and_cells(case, errors):
    """One draw of the posterior, and the census's rows."""
    run = fit_of(case)._run
    predictor = Predictor(run, cut=np.inf if errors == "sample" else None)
    numbers = np.array([50])
    census = run.data.census
    job = predictor._job(census, SUMS, predictor.grouping(None), numbers)
    parts = census.source.parts(job.names)
    cells = Chunk.joined([chunk for part in parts for chunk in job.rows(0, part)])
    return CensusPosterior.of(run, numbers, predictor.errors), cells


def repeated(posterior, n_draws):
    """The first draw over and over, so that only the population's units vary."""
    first = np.zeros(n_draws, int)
    errors = posterior.sample_errors
    if errors is not None:
        shifts = errors.area_shifts[:, first]
        errors = errors._replace(quantiles=errors.quantiles[first], area_shifts=shifts)
    return replace(
        posterior,
        draws={name: values[first] for name, values in posterior.draws.items()},
        keys=draw_keys(1, 1, np.arange(n_draws)),
        sample_errors=errors,
        level_shifts=posterior.level_shifts[:, first],
    )


def copies(cells, cell, n_copies, count):
    units, rows = cells.take(np.full(n_copies, cell))
    position = np.arange(n_copies)
    ones = np.ones(n_copies)
    units = units._replace(position=position, group=position, n_units=count * ones, weight=ones)
    return units, rows


def cell_means(posterior, cells, cell, count, n_copies=400, n_draws=20, targets=SUMS, **changes):
    """Independent (target, copy) means of one cell."""
    simulator = replace(ContinuousCells.of(repeated(posterior, n_draws)), **changes)
    units, rows = copies(cells, cell, n_copies, count)
    units = units._replace(argument=np.tile([target.argument for target in targets], (n_copies, 1)))
    high, low = np.zeros((2, len(targets), n_copies, n_draws))
    factors = np.ones((len(targets), n_draws))
    simulator.add_sums(units, simulator.replayed(rows), targets, factors, high, low)
    return (high + low).reshape(len(targets), -1) / count


def single_units(posterior, cells, cell, n_copies=1000, n_draws=200):
    """Independent (target, unit) values, from the loop over units."""
    simulator = simulator_for(repeated(posterior, n_draws), has_cells=False)
    units, rows = copies(cells, cell, n_copies, 1)
    units = units._replace(position=units.position + 10**6)
    y = simulator.simulate(units, simulator.replayed(rows), slice(0, n_draws)).ravel()
    return np.array([unit_values(target.kind, target.argument, y) for target in SUMS])


def assert_same_average(first, second):
    """Compare the means of independent values along the last axis."""
    error = np.hypot(stats.sem(first, axis=-1), stats.sem(second, axis=-1))
    assert np.abs((first.mean(axis=-1) - second.mean(axis=-1)) / error).max() < 4.5


def centred(values):
    return values - values.mean(axis=-1, keepdims=True)


@pytest.mark.parametrize(("case", "errors"), [pair for pair in CASES if pair[0] != "villages"])
def test_one_cell_has_the_mean_and_the_variance_of_its_units(case, errors):
    posterior, cells = one_draw_and_cells(case, errors)
    # At one fixed location, the nodes do not resolve a poverty gap among heaps this finely.
    n_sums = 2 if case == "heaps" else len(SUMS)
    units = single_units(posterior, cells, 45)[:n_sums]
    for count in (1, 10, 300, 100_000):
        means = cell_means(posterior, cells, 45, count)[:n_sums]
        assert_same_average(means, units)
        assert_same_average(count * centred(means) ** 2, centred(units) ** 2)
        assert means.min() >= 0
        assert means[1].max() <= 1


def test_sums_of_several_kinds_vary_together_as_their_units_do():
    posterior, cells = one_draw_and_cells("log", "model")
    is_integrated = [target.kind != "poverty_rate" for target in SUMS]
    units = centred(single_units(posterior, cells, 10)[is_integrated])
    means = centred(cell_means(posterior, cells, 10, 500)[is_integrated])
    assert_same_average(500 * means * means[0], units * units[0])


def test_a_fraction_is_one_further_unit_of_that_weight():
    posterior, cells = one_draw_and_cells("hurdle", "model")
    units = single_units(posterior, cells, 10)
    for count, squared_weights in [(0.3, 0.09), (2.5, 2.25), (20.5, 20.25)]:
        means = cell_means(posterior, cells, 10, count)
        assert_same_average(means, units)
        assert_same_average((count * centred(means)) ** 2 / squared_weights, centred(units) ** 2)


def test_a_huge_cell_has_the_lognormals_moments():
    posterior, cells = one_draw_and_cells("log", "model")
    mean = posterior.structure.main.mean
    mu = mean.evaluate(mean.design(cells.rows), posterior.draws.__getitem__)[0, 10]
    variance = posterior.draws["sigma2_e"][0]
    expected = np.exp(mu + variance / 2)
    closed_forms = {
        Target("mean", "mean"): expected,
        Target("log", "log"): mu,
        Target("y log y", "y_log_y"): expected * (mu + variance),
        Target("power", "power", -1.0): np.exp(variance / 2 - mu),
        Target("rate", "poverty_rate", LINE): stats.norm.cdf(np.log(LINE), mu, np.sqrt(variance)),
    }
    means = cell_means(posterior, cells, 10, 1e7, n_copies=10, targets=list(closed_forms))
    gaps = means.mean(axis=1) - list(closed_forms.values())
    assert np.abs(gaps / stats.sem(means, axis=1)).max() < 4.5


def with_t_errors(posterior, nu):
    main = replace(posterior.structure.main, family=StudentT())
    draws = {**posterior.draws, "nu": np.full(len(posterior.keys), nu)}
    return replace(posterior, structure=replace(posterior.structure, main=main), draws=draws)


def test_the_exponentials_of_long_tailed_errors_are_as_large_as_those_of_units():
    """Their mean is infinite, so integrating the tails would give a huge number in every draw."""
    posterior, cells = one_draw_and_cells("log", "model")
    posterior = with_t_errors(posterior, 4.0)
    of_units = single_units(posterior, cells, 10, n_draws=400).reshape(len(SUMS), -1, 200)
    of_units = of_units.mean(axis=-1)
    of_cells = cell_means(posterior, cells, 10, 200)
    lower_quartile, upper_quartile, far_out = np.quantile(of_units[0], [0.25, 0.75, 0.99])
    assert lower_quartile < np.median(of_cells[0]) < upper_quartile
    assert_same_average(of_cells[0] > far_out, of_units[0] > far_out)
    assert_same_average(of_cells[1:4], of_units[1:4])


def test_the_longest_tails_do_not_overflow():
    posterior, cells = one_draw_and_cells("log", "model")
    assert np.isfinite(cell_means(with_t_errors(posterior, 2.01), cells, 10, 1e9, 10)).all()


def with_cluster_sd(posterior, ratio):
    variance = {posterior.structure.main.clusters.variance: ratio**2 * posterior.draws["sigma2_e"]}
    return replace(posterior, draws={**posterior.draws, **variance})


@pytest.mark.parametrize("ratio", [0.1, 2])
def test_an_unnamed_clusters_effect_may_be_narrower_or_wider_than_the_errors(ratio):
    posterior, cells = one_draw_and_cells("hurdle", "model")
    posterior = with_cluster_sd(posterior, ratio)
    assert_same_average(cell_means(posterior, cells, 45, 1e5), single_units(posterior, cells, 45))


@pytest.mark.parametrize(("case", "errors"), CASES)
def test_the_kernel_gives_the_integrals_of_numpy(case, errors):
    posterior, cells = one_draw_and_cells(case, errors)
    if case == "hurdle":
        posterior = with_cluster_sd(posterior, 2)
    targets = [*SUMS, Target("log", "log"), Target("y log y", "y_log_y")]
    compiled, plain = (
        cell_means(posterior, cells, 45, 500, 3, 5, targets, uses_kernel=uses_kernel)
        for uses_kernel in (True, False)
    )
    assert_allclose(compiled, plain, rtol=1e-10)


def test_a_familys_quantiles_are_found_from_its_distribution_function():
    nu = np.array([[2.01], [4.0], [50.0]])
    strata = FamilyStrata.of(StudentT(), {"nu": nu, "sigma2_e": np.full((3, 1), 9.0)})
    scores = np.linspace(0, 8, strata.upper_quantiles.shape[1])
    exact = 3 * stats.t.isf(stats.norm.sf(scores), nu)
    assert_allclose(strata.upper_quantiles, exact, rtol=1e-3, atol=1e-12)


def written_out_fit(case):
    run = fit_of(case)._run
    census = prepared(case, as_cells=False)._survey.census
    return sae.Fit(replace(run, data=replace(run.data, census=census, n_cells=None)))


@pytest.mark.parametrize(("case", "errors"), CASES)
def test_cells_give_the_draws_of_their_rows_written_out(case, errors):
    """Both share each draw of the model, and of a named cluster. Only the units differ."""
    targets = ["mean", "total", indicators.poverty_rate("line"), indicators.poverty_gap(LINE)]
    if case in ("log", "auto"):
        targets += ["theil", indicators.atkinson(0.5)]
    rows = written_out_fit(case)
    for target in targets:
        of_cells, of_rows = (
            np.asarray(fit.draws(target, errors=errors)).reshape(-1, 12).T
            for fit in (fit_of(case), rows)
        )
        differences = of_cells - of_rows
        squares = centred(of_cells) ** 2 - centred(of_rows) ** 2
        for gaps in (differences, squares):
            assert np.abs(gaps.mean(axis=1) / stats.sem(gaps, axis=1)).max() < 4.5


def test_a_named_cluster_has_the_effect_that_its_units_would_have():
    posterior, cells = one_draw_and_cells("villages", "model")
    for cell in (0, -1):  # in a new village, and in a sampled one
        units = single_units(posterior, cells, cell, n_copies=5000, n_draws=5)
        means = cell_means(posterior, cells, cell, 1000, n_copies=50, n_draws=5)
        by_draw = [values.reshape(len(SUMS), -1, 5).swapaxes(1, 2) for values in (means, units)]
        assert_same_average(*by_draw)


@pytest.mark.parametrize(("case", "errors"), [("hurdle", "model"), ("auto", "sample")])
def test_results_depend_on_neither_the_chunks_nor_the_other_targets(case, errors):
    run = fit_of(case)._run
    targets = ["mean", indicators.poverty_rate("line"), indicators.poverty_gap(LINE)]
    options = {"by": "cell", "errors": errors, "max_draws": 20}
    whole = sae.Fit(run).estimates(targets, **options)
    with ThreadPoolExecutor(2) as executor:
        in_chunks = sae.Fit(run).estimates(targets, chunk_size=17, executor=executor, **options)
    assert_frame_equal(in_chunks, whole, check_exact=True)
    for target, name in zip(targets, whole.index.unique("target"), strict=True):
        alone = sae.Fit(run).estimates(target, **options)
        assert_array_equal(alone["estimate"], whole.loc[name, "estimate"])
