"""The automatic model takes what `prepare` reads, and says what it chose."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_sae as sae
from pymc_sae.cli.main import main
from pymc_sae.models.resolving import resolve_model
from pymc_sae.structure.automatic.choosing import automatic_structure
from pymc_sae.structure.layout import lay_out
from tests.features import fitted, population
from tests.support import paper_data

SHORT = pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
NOTICES = pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")


def with_response(change, **design):
    people = population(**{"m": 20, "size": 80, "n": 15, "wide": 0, **design})
    census = people.census.assign(y=change(people.census["y"] - 30))
    return people._replace(sample=census.loc[people.sample.index], census=census)


def chosen(data):
    return sae.Choices(resolve_model("auto", data._survey)[0].choices).table


@pytest.mark.parametrize(
    ("change", "low", "high"),
    [(lambda y: np.exp(y / 2), 0, 0.1), (lambda y: (y + 7) ** 2, 0.3, 0.7), (lambda y: y, 0.7, 1)],
)
def test_the_scale_is_found_whatever_one_value_was_typed_as(change, low, high):
    people = with_response(change, n=40)
    typed = people.sample.assign(
        y=people.sample["y"] * np.r_[1000, np.ones(len(people.sample) - 1)]
    )
    for sample in people.sample, typed:
        own = people._replace(sample=sample)
        assert low <= chosen(own.prepared()).loc["scale", "figure"] <= high
        assert low <= own.prepared("boxcox(y) ~ a + b")._survey.response.power <= high


def test_a_named_scale_is_kept_and_a_skewed_covariate_is_logged():
    people = with_response(lambda y: y + 30)
    tables = (own.assign(a=np.exp(own["a"])) for own in people)
    table = chosen(type(people)(*tables).prepared("sqrt(y) ~ a + b"))
    assert table.loc["scale", "chosen"] == "sqrt(y)"
    assert table.loc["logs", "chosen"] == "log(a)"


def normal_mad(values):
    return stats.median_abs_deviation(values, scale="normal")


@pytest.mark.parametrize(
    ("change", "is_mixture"),
    [(lambda y: np.round(4 * y), True), (lambda y: np.round(np.clip(y, 0, 3), 1), False)],
    ids=["rounded", "heaped on 0"],
)
def test_the_rounding_variance_is_a_floor_plus_that_of_the_ties(change, is_mixture):
    people = with_response(change)
    spec, survey = resolve_model("auto", people.by_means()._survey)
    assert spec.structure.main.family.is_mixture == is_mixture

    # The floor is a twentieth of the residuals' robust SD, in a ridge regression with penalty 1.
    y = people.sample["y"]
    x = stats.zscore(people.sample[["a", "b"]].to_numpy())
    slopes = np.linalg.solve(x.T @ x + np.eye(2), x.T @ y)
    expected = np.full(len(y), (normal_mad(y - x @ slopes) / 20) ** 2)
    if is_mixture:
        # A value is uniform on the interval that would hold its ties at a normal density's peak.
        tied_share = (y.map(y.value_counts()) - 1) / len(y)
        assert tied_share.min() == 0 < tied_share.max()
        width = tied_share / stats.norm(scale=y.std(ddof=0)).pdf(0)
        expected += width.to_numpy() ** 2 / 12
    assert_allclose(survey.units.rounding_variance, expected, rtol=1e-9)


def automatic_layout(people):
    spec, survey = resolve_model("auto", people.by_means()._survey)
    (sample,) = spec.structure.on_sample(survey)
    return lay_out(sample, survey)


def test_a_sample_of_over_500_units_has_a_floor_under_its_narrow_variance():
    people = with_response(lambda y: y, m=48, n=20)
    layout = automatic_layout(people)
    sample = people.sample[["a", "b", "y"]]
    assert len(sample) == 900

    within = sample - sample.groupby(people.sample["area"]).transform("mean")
    x = within[["a", "b"]].to_numpy()
    residuals = within["y"] - x @ np.linalg.lstsq(x, within["y"])[0]
    degrees_of_freedom = 900 - people.sample["area"].nunique() - layout.x.shape[1]
    residual_variance = normal_mad(residuals) ** 2 * 900 / degrees_of_freedom
    floor = 0.067 * residual_variance * np.sqrt(900 - 500)
    ceiling = 4 * sample["y"].var(ddof=0)
    # The package's regression has a ridge of a millionth.
    assert_allclose(layout.variance_bounds, (floor, ceiling), rtol=1e-4)


def test_a_sample_of_500_units_has_only_the_bounds_that_make_its_prior_proper():
    people = with_response(lambda y: y, m=28, n=20)
    assert len(people.sample) == 500
    variance = people.sample["y"].var(ddof=0)
    assert_allclose(automatic_layout(people).variance_bounds, (1e-4 * variance, 4 * variance))


def many_covariates():
    people = with_response(lambda y: y)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(people.census), 58)))
    census = people.census.join(noise.add_prefix("x"))
    formula = "y ~ a + b + " + " + ".join(f"x{k}" for k in range(58))
    return people._replace(sample=census.loc[people.sample.index], census=census), formula


AWKWARD = {
    "scores": lambda: with_response(lambda y: np.clip(np.round(y / 1.5 + 3), 1, 5)),
    "top code": lambda: with_response(lambda y: np.minimum(np.exp(y / 2), 2)),
    "negative": lambda: with_response(lambda y: np.exp(y / 2) - 0.5),
    "zeros": lambda: with_response(lambda y: np.maximum(y, 0)),
    "binary": lambda: with_response(lambda y: 1.0 * (y > 0.5)),
    "two areas": lambda: with_response(lambda y: y, m=3, unsampled=1),
    "one unit an area": lambda: with_response(lambda y: y, m=40, n=1),
    "60 covariates": many_covariates,
}


def longest_direct_intervals(people):
    """The widths of 99% t intervals around the sampled areas' sample means.

    The census gives their standard errors. A sample overstates those by more than is allowed here
    with a chance of 0.001, under normal theory.
    """
    by_area = people.census.groupby("area")["y"]
    n = people.sample.groupby("area").size()
    standard_errors = np.sqrt(by_area.var() * (1 / n - 1 / by_area.size()))[n.index]
    df = len(people.sample) - 1
    overstatement = np.sqrt(stats.chi2.ppf(0.999, df) / df)
    return 2 * stats.t.ppf(0.995, df) * overstatement * standard_errors


def assert_covers(case, **options):
    made = AWKWARD[case]()
    people, formula = made if case == "60 covariates" else (made, "y ~ a + b")
    fit = fitted(people.prepared(formula), "auto", **options)
    table = fit.estimates(ci_prob=0.99, max_draws=1000)
    truth = people.census.groupby("area")["y"].mean()
    # At most 3 misses in 40 has a chance of 0.999 for independent areas.
    assert (~truth.between(table["lower"], table["upper"])).sum() <= min(3, len(truth) // 6)

    # Wide intervals would cover too, so on average they must beat the plain sample means'.
    longest = longest_direct_intervals(people)
    assert (table["upper"] - table["lower"])[longest.index].mean() < longest.mean()
    return fit


@SHORT
@NOTICES
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_samples_are_fitted(case):
    assert_covers(case, draws=100, tune=100)


@pytest.mark.slow
@NOTICES
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_samples_converge_by_default(case):
    assert assert_covers(case, sampler="nuts").diagnostics.ok


@SHORT
def test_scores_are_predicted_as_scores():
    people = AWKWARD["scores"]()
    fit = fitted(people.prepared(), "auto", draws=50, tune=100)
    whole = fit.estimates(lambda y, w: np.isin(y, range(1, 6)).mean())
    assert (whole["estimate"] == 1).all()
    row = fit.estimates("poverty_rate(3.001)", by=sae.OVERALL).iloc[0]
    assert abs(row["estimate"] - (people.census["y"] <= 3).mean()) < 3 * row["sd"]


@SHORT
def test_no_columns_units_matter():
    people = with_response(lambda y: np.exp(y / 2))

    def means(y, a):
        tables = (
            own.assign(y=y * own["y"], a=a * np.exp(own["a"]), b=own["b"] + a) for own in people
        )
        return fitted(type(people)(*tables).prepared(), "auto", draws=4, tune=0).estimates()

    assert_allclose(means(1e6, 1e-3)["estimate"], 1e6 * means(1, 1)["estimate"], rtol=1e-5)


@SHORT
@NOTICES
def test_a_census_unit_far_outside_the_sample_is_held_in():
    people = with_response(lambda y: np.exp(y / 2))
    census = people.census.assign(a=people.census["a"].mask(people.census["id"] == 1599, 999))
    table = fitted(people.prepared(census=census), "auto", draws=50, tune=50).estimates()
    assert table["estimate"].max() < people.sample["y"].max()


@functools.cache
def corn_fit():
    return fitted(paper_data("corn"), "auto", "nuts")


def test_corn_with_area_means_alone(tmp_path):
    fit = corn_fit()
    assert sae.check_against_gibbs(fit).ok
    assert "A census would add" in " ".join(repr(fit.choices).split())
    table, gdm = fit.estimates(), fitted(paper_data("corn")).estimates("mean")
    assert table.attrs["target"] == "mean"
    assert (np.abs(table["estimate"] - gdm["estimate"]) < 1.5 * gdm["sd"]).all()
    for microdata in (True, False):
        fit.save(tmp_path / "fit.nc", microdata=microdata)
        loaded = sae.load(tmp_path / "fit.nc")
        assert_frame_equal(loaded.estimates(), table)
        assert_frame_equal(loaded.choices.table, fit.choices.table)


def test_its_pymc_model_is_the_one_that_fit_samples():
    data = paper_data("corn")
    model = sae.auto_model(data)
    assert {"beta", "v", "theta", "sigma2_v", "p_e", "variance_prior"} <= set(model.named_vars)
    assert_frame_equal(fitted(data, model, "nuts").estimates(), corn_fit().estimates())


def test_the_command_fits_it_and_says_what_it_chose(tmp_path, capsys):
    people = with_response(lambda y: np.exp(y / 2), m=10)
    for name, table in people._asdict().items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = [f"--{name}={tmp_path / name}.csv" for name in people._fields]
    flags = "--area area --cluster village --model auto --sampler gibbs --draws 20 --tune 20"
    assert main(["fit", "--formula", "y ~ a + b", *files, *flags.split()]) == 3
    said = capsys.readouterr()
    assert "Scale: " in said.err
    assert len(said.out.splitlines()) == 11


@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
def test_a_log_response_with_area_means_has_every_output(tmp_path):
    fit = fitted(paper_data("aagis"), "auto", draws=100, tune=100)
    assert_frame_equal(fit.estimates(), fit.estimates("theta"))
    assert "scale of log(cash_costs)" in repr(fit)
    assert "scale of log(cash_costs)" in fit._repr_html_()
    sae.write_report(fit, tmp_path / "r.html")
    sae.export(fit, tmp_path / "e.xlsx")
    fit.save(tmp_path / "fit.nc", microdata=False)
    assert_frame_equal(sae.load(tmp_path / "fit.nc").estimates(), fit.estimates())


@pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")
def test_a_covariate_is_not_logged_if_the_formula_has_its_log_too():
    people = population()
    skewed = type(people)(*(table.assign(a=np.exp(table["a"])) for table in people))
    for formula, coefs in {
        "y ~ a + b": ("Intercept", "log(a)", "b"),
        "y ~ a + log(a) + b": ("Intercept", "a", "log(a)", "b"),
    }.items():
        assert automatic_structure(skewed.prepared(formula)._survey)[1].coefs == coefs
