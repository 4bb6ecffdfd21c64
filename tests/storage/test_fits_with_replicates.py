"""What a fit does with replicate weights: benchmarks, saved files, reports and the command."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.cli.main import main
from pymc_sae.data.prepared import survey_of
from pymc_sae.estimation.benchmarks.figures import benchmark_figures
from pymc_sae.estimation.grouping import resolve_grouping
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.targets.target import MEAN
from tests.designs import FORMULA, village_data, village_tables
from tests.replicates import replicated_data, replicated_sample, scale_of
from tests.support import from_tables, reference

# The normal model is quick, and these incomes are too skewed for it.
pytestmark = pytest.mark.filterwarnings("ignore:The estimates failed their checks")

WORDS = "32 replicate weights (sdr, scale 0.125)"
SAMPLING = {"sampler": "exact", "draws": 500, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def fit():
    return sae.fit(replicated_data("sdr"), "dg", **SAMPLING)


def in_r(method, target, by):
    r = reference("village_replicates", method=method, target=target, by=by)
    return r.set_index("group")[["estimate", "se"]]


def test_replicates_leave_the_model_alone(fit):
    plain = sae.fit(village_data(cluster=None, strata=None), "dg", **SAMPLING)
    pd.testing.assert_frame_equal(fit.estimates(), plain.estimates())


def test_a_direct_benchmark_has_the_replicates_error(fit):
    table = fit.estimates("mean", by=sae.OVERALL, benchmark="direct", progressbar=False)
    assert_allclose(table[["estimate", "sd"]], in_r("sdr", "mean", "overall"), rtol=1e-6)


def test_the_verdict_tests_the_overall_figure_by_the_replicates(fit):
    overall = stored_record(fit.estimates("mean", max_draws=40)).overall["mean"]
    assert overall["direct_sd"] == pytest.approx(in_r("sdr", "mean", "overall")["se"].item())


def test_a_region_of_one_cluster_is_not_benchmarked():
    survey = survey_of(replicated_data("fay"))
    districts = resolve_grouping(survey, None)
    with pytest.warns(sae.DataWarning, match="no usable standard error"):
        figures = benchmark_figures(survey, MEAN, districts, "direct")
    villages = village_tables()[0].groupby("district")["village"].nunique()
    assert set(districts.labels[~np.isnan(figures.values)]) == set(villages.index[villages > 1])


@pytest.mark.parametrize("has_replicates", [True, False])
def test_replicates_show_that_areas_were_missed_by_chance(has_replicates):
    """Twelve of sixty areas were drawn as clusters, which only the replicates reveal."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(12), 30)
    y = 10 + rng.normal(size=12)[area] + rng.normal(size=360)
    sample = pd.DataFrame({"area": area, "y": y, "w": 50.0})
    for r in range(12):
        sample[f"w{r + 1}"] = 50 * (area != r) * 12 / 11
    design = {"replicate_weights": "w*", "replicate_scale": "jackknife"} if has_replicates else {}
    means = pd.DataFrame({"area": range(60), "N": 300})
    fit = sae.fit(from_tables(sample, means, "y ~ 1", weights="w", **design), "dg", **SAMPLING)
    verdict = sae.verdict(fit.estimates("mean", benchmark="direct"))
    assert ("weights cover little" in repr(verdict)) != has_replicates


def test_a_saved_fit_keeps_them(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.direct(loaded.data), sae.direct(fit.data))
    assert WORDS in repr(loaded.data)
    assert WORDS in repr(sae.load(tmp_path / "fit.nc", data=replicated_data("sdr")))
    for other in (village_data(cluster=None, strata=None), replicated_data("rounded")):
        with pytest.raises(sae.DataError, match="These data differ"):
            sae.load(tmp_path / "fit.nc", data=other)


def test_dropped_rows_are_not_saved(tmp_path):
    sample = replicated_sample("sdr")
    sample.loc[[2, 800], "rep5"] = None
    with pytest.warns(sae.DataWarning, match="Dropped 2"):
        data = replicated_data("sdr", sample, missing="drop")
    sae.fit(data, "dg", **SAMPLING).save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.direct(loaded.data), sae.direct(data))


def test_a_fit_without_microdata_only_describes_them(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", microdata=False)
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        sizes = {size for group in tree.subtree for size in group.sizes.values()}
    assert len(village_tables()[0]) not in sizes
    assert WORDS in repr(sae.load(tmp_path / "fit.nc").data)


def test_the_workbook_and_the_report_describe_them(fit, tmp_path, blank_pictures):
    sae.export(fit, tmp_path / "fit.xlsx", fit.estimates("mean", by="province", max_draws=40))
    sheets = pd.read_excel(tmp_path / "fit.xlsx", sheet_name=None, index_col=0)
    assert WORDS in sheets["About"].loc["Design", "value"]
    r = in_r("sdr", "mean", "province")
    assert_allclose(sheets["Direct estimates"].loc[r.index, ["estimate", "sd"]], r)
    sae.write_report(fit, tmp_path / "fit.html")
    assert WORDS in (tmp_path / "fit.html").read_text("utf-8")


@pytest.fixture
def direct_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    village_tables()[1].to_csv("census.csv", index=False)

    def run(method, flags, status=0):
        replicated_sample(method).to_csv("sample.csv", index=False)
        line = f"direct --formula '{FORMULA}' --sample sample.csv --census census.csv {flags}"
        assert main(shlex.split(f"{line} --area district --weights weight --by province")) == status
        out, err = capsys.readouterr()
        return pd.read_csv(io.StringIO(out), index_col=0) if out else err

    return run


@pytest.mark.parametrize(
    ("method", "columns", "scale"),
    [
        ("sdr", "'rep*'", "sdr"),
        ("sdr", "rep1 rep2 'rep[3-9]' --replicate-weights 'rep??'", "0.125"),
        ("stratified", "'rep*'", ",".join(map(str, scale_of("stratified")))),
    ],
    ids=["a pattern", "several", "a scale for each"],
)
def test_the_command_takes_them(direct_command, method, columns, scale):
    table = direct_command(method, f"--replicate-weights {columns} --replicate-scale {scale}")
    r = in_r(method, "mean", "province")
    assert_allclose(table.loc[r.index, ["estimate", "sd"]], r)


def test_the_commands_advice_names_its_flags(direct_command):
    message = direct_command("sdr", "--replicate-weights 'rep*'", 2)
    assert "--replicate-weights needs --replicate-scale too" in message
