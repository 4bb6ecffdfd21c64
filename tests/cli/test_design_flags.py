import io
import shlex

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.cli.main import main
from tests.designs import FORMULA, restarted, village_data

FILES = "--sample sample.csv --census census.csv --weights weight --strata stratum"
DATA = f"--formula '{FORMULA}' {FILES} --area province --area district"
FIT = f"fit {DATA} --model dg --sampler exact --draws 500 --seed 1 --by province"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, table in zip(("sample", "census"), restarted("district", "province"), strict=True):
        table.to_csv(f"{name}.csv", index=False)

    def run(line, status=0):
        assert main(shlex.split(line)) == status
        out, err = capsys.readouterr()
        return pd.read_csv(io.StringIO(out), index_col=0) if out else err

    return run


def test_direct_estimates_follow_the_design(run):
    table = run(f"direct {DATA} --cluster village")
    assert (table.index.name, table.index[0]) == ("province / district", "Southwest / 1")
    assert_allclose(table, sae.direct(village_data()))
    assert "direct needs --formula, --area" in run(f"direct {FILES}", 2)
    both = run(
        f"direct {DATA} --cluster stratum --cluster village --overall --target theta --target mean"
    )
    assert both.loc["mean", "sd"] == pytest.approx(
        sae.direct(village_data(), by=sae.OVERALL)["sd"].item()
    )


def test_benchmarks_by_group_from_the_survey_or_a_file(run):
    figures = sae.direct(village_data(cluster=None), "theta", by="province")[["estimate", "sd"]]
    table = run(f"{FIT} --benchmark direct --benchmark-by province")
    assert_allclose(table[["estimate", "sd"]], figures)
    run(f"direct {DATA} --target theta --by province --output direct.csv")
    assert_allclose(run(f"{FIT} --benchmark direct.csv"), table)

    plain = run(FIT)
    outside = plain[["median", "sd"]].eval("median = median + sd")
    outside.to_csv("outside.csv")
    # Two equally precise figures meet halfway.
    moved = run(f"{FIT} --benchmark outside.csv")["median"] - plain["median"]
    assert_allclose(moved / plain["sd"], 0.5, atol=4 / 2000**0.5)
    assert "goes with --benchmark direct" in run(f"{FIT} --benchmark-by province", 2)


def test_one_uncertain_figure_needs_no_group(run):
    pd.DataFrame({"estimate": [9.4], "sd": [1e6]}).to_csv("figure.csv", index=False)
    assert_allclose(run(f"{FIT} --benchmark figure.csv"), run(FIT))


def test_a_saved_fit_takes_its_compound_area_again(run):
    expected = run(f"{FIT} --target mean --max-draws 40 --save fit.nc")
    again = f"estimate fit.nc {FILES} --target mean --max-draws 40 --by province"
    assert_allclose(run(again), expected)
