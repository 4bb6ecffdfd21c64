"""A misleading table is named as one, and that reaches every output."""

import functools
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.cli.main import main
from pymc_sae.diagnostics.verdict.wild_errors import wild_rows
from tests.diagnostics import faults
from tests.diagnostics.faults import prepared, warnings_of, world
from tests.support import corn_data, country_fit, outside_file, paper_data, quick


def contaminated(rng, age):
    """The paper's errors, a tenth of them five times as wide."""
    return rng.normal(0, 0.3, len(age)) * np.where(rng.random(len(age)) < 0.1, 5, 1)


EXPECTED = {
    "typed_too_large": r'wide component rests on 1 sampled unit.*Check row \d+.*errors="sample"',
    "zeros_with_a_small_shift": "wide component rests on 8 sampled units",
    "code_in_the_census": r"'age'.*value 999 in 1 row \(10\).*1 census unit \(row 10\)",
    "dummy_coded_otherwise": "'urban'.*has the value 2.*only 0, 1",
    "ages_defined_otherwise": "more than sampling error: 'age'",
    "wrong_scale": "disagree overall.*too low",
    "top_coded": "top-coded",
    "informative_weights": "weights matter",
    "curved": "curve against.*Smooth",
}


@pytest.mark.parametrize("fault", faults.FAULTS, ids=lambda own: own.__name__)
def test_each_fault_is_named(fault):
    assert re.search(EXPECTED[fault.__name__], " ".join(warnings_of(fault(0))))


def test_the_true_model_passes_in_silence():
    assert warnings_of(world()) == warnings_of(world(wide=0.1)) == warnings_of(world(), "dg") == []


@pytest.mark.slow
@pytest.mark.parametrize("fault", faults.FAULTS, ids=lambda own: own.__name__)
def test_the_rate_of_detection(fault):
    said = [" ".join(warnings_of(fault(seed), draws=6000)) for seed in range(20)]
    warned = sum(map(bool, said))
    named = sum(bool(re.search(EXPECTED[fault.__name__], text)) for text in said)
    print(f"{fault.__name__}: a warning in {warned} of 20, and the fault is named in {named}")
    # The manual's figures, less one survey that the sampler's noise may tip over a limit.
    printed_warned, printed_named = (17, 9) if fault is faults.curved else (20, 20)
    assert warned >= printed_warned - 1
    assert named >= printed_named - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "design", "count"),
    [
        ("dg", {"m": 12, "n": 3}, 200),
        ("dg", {}, 200),
        ("gdm", {"wide": 0.1}, 200),
        ("gdm", {"m": 30, "n": 5, "errors": contaminated}, 100),
        ("gdm", {"m": 60, "n": 25, "wide": 0.1}, 60),
        ("dg", {"m": 1000, "n": 100}, 20),
    ],
)
def test_the_rate_of_false_alarms(model, design, count):
    draws = {"draws": 1000} if model == "dg" else {}
    said = [warnings_of(world(seed, **design), model, **draws) for seed in range(count)]
    print(f"{model} {design}: {sum(map(bool, said))} of {count}", *filter(None, said), sep="\n")
    assert sum(map(bool, said)) <= count / 20


def test_a_significant_but_trivial_fault_is_only_a_remark():
    tables = world(m=200, n=100, size=120, bend=0.012)
    fit = quick(prepared(*tables), draws=600)
    assert not sae.check_model(fit).table.loc["trend", "ok"]
    judged = sae.verdict(fit.estimates())
    assert judged.ok
    remarks = judged.table.query("result != 'passed'")
    assert list(remarks["check"]) == ["trend"]
    assert 0 < remarks["figure"].item() < remarks["limit"].item()


def test_a_clean_pass_lists_every_check_with_its_figure_and_limit(tmp_path):
    fit = quick(prepared(*world(size=60)), draws=600)
    table = fit.estimates("mean")
    checks = sae.verdict(table).table
    assert set(checks["result"]) == {"passed"}
    assert set(checks["check"]) == {
        *("convergence", "overall", "extrapolation", "skewness", "spread", "trend"),
        *("area_effects", "outliers"),
    }
    at_least = checks["measure"].str.contains("effective sample size")
    assert ((checks["figure"] > checks["limit"]) == at_least).all()
    figures = checks.set_index("check")["figure"]
    assert figures["skewness"] == pytest.approx(abs(sae.check_model(fit).table["z"]["skewness"]))
    assert figures["overall"] == pytest.approx(abs(table.attrs["overall"]["mean"]["z"]))
    sae.write_report(fit, tmp_path / "r.html", table)
    assert (tmp_path / "r.html").read_text("utf-8").count(">passed</td>") == len(checks)
    sae.export(fit, tmp_path / "e.xlsx", table)
    about = pd.read_excel(tmp_path / "e.xlsx", "About")["value"]
    assert about.str.contains(r"passed\. The .* and the limit").sum() == len(checks)


def test_a_function_that_the_sample_cannot_serve_is_checked_by_the_mean():
    def of_whole_areas(y, weights):
        assert len(y) == 60
        return y.max()

    fit = quick(prepared(*world(size=60)), draws=600)
    checks = sae.verdict(fit.estimates(of_whole_areas, max_draws=40)).table.set_index("check")
    assert checks.loc["overall", "measure"].startswith("mean's gap")


def test_the_bias_is_the_overall_gap_when_areas_are_unsampled():
    sample, census = world(size=60)
    census = census.assign(age=census["age"] + 30 * (census["area"] > 8))
    fit = quick(prepared(sample[sample["area"] <= 8], census, "income ~ age"), draws=600)
    with warnings.catch_warnings(action="ignore"):
        comparison = sae.compare_direct(fit, "mean")
        model = fit.estimates("mean", by=sae.OVERALL)["estimate"].item()
    survey = sae.direct(fit.data, by=sae.OVERALL)["estimate"].item()
    assert comparison.bias == pytest.approx(model - survey)
    assert "no unit in 6 areas" in comparison.verdict


@functools.cache
def typo_fit():
    return quick(prepared(*faults.typed_too_large(0), unit="id"), "gdm")


def failed_table():
    with pytest.warns(sae.ModelWarning, match="failed their checks"):
        return typo_fit().estimates("mean", max_draws=400)


def test_the_advised_remedy_works():
    with pytest.warns(sae.ModelWarning, match=r"set\s+aside\s+1\s"):
        row = typo_fit().estimates("mean", by=sae.OVERALL, errors="sample", max_draws=400).iloc[0]
    assert (
        abs(row["estimate"] - world()[1]["income"].mean()) < 3 * row["sd"] < 0.2 * row["estimate"]
    )


def test_a_typo_is_found_among_true_outliers():
    country = sae.datasets.synthetic_country()
    sample = faults.changed(country.sample, "income", [5], lambda y: 1000 * y)
    formula = "log(income) ~ schooling + urban + members"
    fit = quick(sae.prepare(formula, sample, area="district", census=country.census), "gdm")
    with pytest.warns(sae.ModelWarning, match=r"Check\s+row\s+5,"):
        fit.estimates("mean", max_draws=400)


def test_a_wide_normals_own_tail_is_seldom_called_wild():
    rng, rows = np.random.default_rng(0), np.arange(700)
    sizes = np.abs(rng.normal(size=(1000, 700))) * np.where(rng.random((1000, 700)) < 0.1, 4, 1)
    assert sum(len(wild_rows(rows, own)) > 0 for own in sizes) < 25  # 10 are expected


def test_a_finding_that_targets_share_is_said_once():
    fit = quick(prepared(*faults.typed_too_large(0)))
    with pytest.warns(sae.ModelWarning):
        table = fit.estimates(["mean", "total", "geometric_mean"], max_draws=400)
    words = " ".join(repr(sae.verdict(table)).split())
    assert words.count("too large for a normal") == 1
    assert "mean, total, geometric_mean: " in words


def test_a_failed_verdict_travels(tmp_path):
    fit, table = typo_fit(), failed_table()
    assert not sae.verdict(table.head(3)).ok
    assert "publish" not in set(sae.publication_flags(table, caution=9, suppress=9))
    assert "wide component" in " ".join(repr(fit).split())
    assert "wide component" in fit._repr_html_()
    value = f"{faults.typed_too_large(0)[0]['income'].max():,.0f}"
    for microdata in (True, False):
        sae.export(fit, tmp_path / "e.xlsx", table, microdata=microdata)
        first = openpyxl.load_workbook(tmp_path / "e.xlsx").active
        assert "estimate" in pd.read_excel(tmp_path / "e.xlsx")
        sae.write_report(fit, tmp_path / "r.html", table, microdata=microdata)
        top = (tmp_path / "r.html").read_text(encoding="utf-8").partition("<nav>")[0]
        for text in (str(list(first.values)), top):
            assert "wide component" in text
            assert (value in text) == microdata
    sae.export(fit, tmp_path / "e.parquet", table)
    assert not sae.verdict(pd.read_parquet(tmp_path / "e.parquet")).ok


def test_a_fit_saved_without_microdata_keeps_its_verdict(tmp_path):
    sample = sae.datasets.corn().sample
    fit = quick(corn_data(faults.changed(sample, "corn_hectares", [5], lambda y: 10 * y)))
    fit.save(tmp_path / "fit.nc", microdata=False)
    with pytest.warns(sae.ModelWarning, match=r"too\s+large\s+for\s+a\s+normal") as said:
        sae.load(tmp_path / "fit.nc").estimates("total")
    assert "row 5" not in str(said[0].message)


def test_the_command_says_so_and_strict_makes_it_a_status(tmp_path, capsys):
    for name, table in zip(("sample", "census"), faults.typed_too_large(0), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = [f"--{name}={tmp_path / name}.csv" for name in ("sample", "census")]
    flags = "--area area --model dg --sampler exact --draws 600 --target mean --flags --seed 1"
    for more, status in (([], 0), (["--strict"], 4)):
        assert main(["fit", "--formula", faults.FORMULA, *files, *flags.split(), *more]) == status
        said = capsys.readouterr()
        assert "failed their checks" in said.err
        assert ",flag" in said.out
        assert "publish" not in said.out


def test_unconverged_draws_fail_the_verdict():
    with pytest.warns(sae.ConvergenceWarning):
        fit = quick(paper_data("corn"), draws=20)
    with pytest.warns(sae.ModelWarning, match="not converged"):
        assert set(sae.publication_flags(fit.estimates())) == {"caution"}


def test_theta_in_logs_has_no_cv_and_no_flag(tmp_path):
    table = country_fit().estimates(["theta", "geometric_mean"])
    assert table.loc["theta", "cv"].isna().all()
    assert list(sae.publication_flags(table).isna().groupby("target").mean()) == [0, 1]
    assert sae.publication_flags(table.loc["theta"]).isna().all()
    assert "scale of log(income)" in table.attrs["note"]
    sae.write_report(country_fit(), tmp_path / "r.html", microdata=False)
    assert "<h1>Small area estimates of log(income)" in (tmp_path / "r.html").read_text("utf-8")


def test_a_total_is_the_weighted_population_times_the_mean():
    sample, census = world()
    data = prepared(
        sample, census.assign(members=1 + census["id"] % 3), unit="id", census_weights="members"
    )
    table = quick(data, draws=600).estimates(["mean", "total"])
    assert_allclose(
        table.loc["total", "estimate"], (table["estimate"] * table["N_weighted"]).loc["mean"]
    )


def test_a_gini_of_negative_incomes_is_a_median():
    sample, census = world()
    data = prepared(
        sample.assign(income=sample["income"] - 5000), census, "log(income + 5000) ~ age"
    )
    table = quick(data, draws=600).estimates("gini")
    assert table["estimate"].equals(table["median"])
    assert "median" in table.attrs["note"]


@pytest.mark.parametrize("n_sampled", [15, 9])
def test_the_comparison_counts_rates_of_0_and_tests_the_overall_bias(n_sampled):
    target = "poverty_rate(4000)"
    sample, census = world()
    # Unsampled areas are made poorer, so that the whole population differs from its sampled part.
    census = census.assign(age=census["age"].where(census["area"] < n_sampled, census["age"] - 25))
    with warnings.catch_warnings(action="ignore" if n_sampled < 15 else "error"):
        data = prepared(sample[sample["area"] < n_sampled], census)
    fit = quick(data, draws=600)
    comparison = sae.compare_direct(fit, target)
    assert (comparison.table["direct"] == 0).any()
    assert comparison.df == n_sampled
    model = fit.estimates(target, by=sae.OVERALL)["estimate"].item()
    direct = sae.direct(fit.data, target, by=sae.OVERALL)["estimate"].item()
    assert comparison.bias == pytest.approx(model - direct)

    # The weights may not stand for unsampled areas, so the verdict tests the nearer of two figures.
    in_sampled_areas = model
    if n_sampled < 15:
        by_area = fit.draws(target).sel(area=range(n_sampled))
        in_sampled_areas = float(by_area.mean("area").median())  # the areas are of one size
        assert abs(in_sampled_areas - direct) < abs(comparison.bias) / 3
    table = fit.estimates(target)
    (overall,) = table.attrs["overall"].values()
    standard_error = max(overall["gap"] / overall["z"], overall["sd"])
    check = sae.verdict(table).table.set_index("check").loc["overall"]
    assert check["result"] == "passed"
    assert check["figure"] == pytest.approx(abs(in_sampled_areas - direct) / standard_error)


@pytest.mark.slow
def test_logs_and_gdm_on_emdis_example():
    columns = pd.read_csv(outside_file("eusilc_census"), nrows=0).columns[3:]
    data = sae.prepare(
        f"log(eqIncome) ~ {' + '.join(columns)}",
        outside_file("eusilc_sample"),
        area="district",
        census=outside_file("eusilc_census"),
        weights="weight",
    )
    fit = quick(data, "gdm")
    with warnings.catch_warnings(action="ignore"):
        found = sae.verdict(fit.estimates("mean", max_draws=1000)).table.set_index("check")
        assert "differ overall" in sae.compare_direct(fit, "poverty_rate(10900)").verdict
    assert found.loc[["overall", "extrapolation"], "fails"].all()
    assert "times as much" in found.loc["extrapolation", "units"]


@pytest.mark.parametrize("values", [[1, np.nan, 5], [1, np.inf]])
def test_an_indicator_refuses_missing_values(values):
    for indicator in sae.indicators.poverty_rate(3), sae.indicators.quantile(0.5):
        with pytest.raises(sae.DataError, match="missing or infinite"):
            indicator(values)
