import io
import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sae as sae
from pymc_sae.cli import commands
from pymc_sae.cli.main import main
from tests.support import (
    CORN,
    COUNTRY,
    VERDICT_ASIDE,
    country_data,
    country_tables,
    paper_fit,
    quick,
)

FIT = (
    f"fit --formula '{CORN}' --sample sample.csv --area county --means means.csv --size N --seed 1"
)
EXACT = ["estimate", "sd", "cv", "median", "lower", "upper"]
COUNTRY_FILES = "--sample survey.xlsx --census census.parquet --unit household --weights weight"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sae.datasets.corn().sample.to_csv("sample.csv", index=False)
    sae.datasets.corn().means.to_csv("means.csv", index=False)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run


def table_of(text, levels=1):
    return pd.read_csv(
        io.StringIO(text), index_col=list(range(levels)), converters=dict.fromkeys(EXACT, float)
    )


def test_the_command_prints_what_python_gives():
    expected = paper_fit().estimates()
    done = subprocess.run(
        [sys.executable, "-m", "pymc_sae", *shlex.split(FIT)],
        capture_output=True,
        text=True,
        check=True,
    )
    pd.testing.assert_frame_equal(table_of(done.stdout), expected, check_exact=True)
    assert done.stderr.startswith("Fitted GDM with --seed 1. Converged")


def test_every_output_at_once_then_new_targets(run, folder):
    assert run(f"{FIT} --sampler gibbs --output e.xlsx --save fit.nc --report r.html --quiet") == (
        "",
        "",
    )
    assert "Hardin" in (folder / "r.html").read_text(encoding="utf-8")
    assert len(pd.read_excel("e.xlsx", engine="openpyxl")) == 12
    assert table_of(run("estimate fit.nc --target total --benchmark 820000").out)[
        "estimate"
    ].sum() == pytest.approx(820_000)


@VERDICT_ASIDE
def test_indicators_and_benchmarks_from_a_census(run):
    sample, census = country_tables()
    sample.to_excel("survey.xlsx", index=False)
    census.to_parquet("census.parquet")
    line = (
        f"fit --formula '{COUNTRY}' --area district {COUNTRY_FILES} --model dg --sampler exact "
        "--draws 400 --seed 1 --save fit.nc"
    )
    printed = run(
        f"{line} --target poverty_rate --poverty-line 9000 --target quantile --quantile 0.5 --by "
        "province"
    )
    assert_array_equal(
        table_of(printed.out, 2),
        quick(country_data(), draws=400).estimates(
            ["poverty_rate(9000)", "quantile(0.5)"], by="province"
        ),
    )
    assert "`estimate` is the median" in printed.err
    figures = pd.Series(
        [0.32, 0.22, 0.28, 0.19],
        pd.Index(census["province"].unique(), name="province"),
        name="rate",
    )
    figures.to_csv("figures.csv", sep=";", decimal=",")
    again = "estimate fit.nc --target 'poverty_rate(9000)' --by province --benchmark figures.csv"
    assert "--census" in run(again, 2).err
    assert_allclose(table_of(run(f"{again} {COUNTRY_FILES}").out)["estimate"], figures)


def test_a_saved_formula_with_code_is_not_run(run):
    run(
        FIT.replace("soy_pixels", "scale(soy_pixels)") + " --model dg --sampler exact --save fit.nc"
    )
    assert (
        "--formula" in run("estimate fit.nc --sample sample.csv --means means.csv --size N", 2).err
    )


def test_not_converged_exits_3_and_still_writes(run):
    printed = run(f"{FIT} --sampler gibbs --draws 20 --save fit.nc", 3)
    assert len(table_of(printed.out)) == 12
    assert "warning: The draws have not converged" in printed.err
    assert run("estimate fit.nc", 3).out == printed.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output nowhere/e.csv", "folder does not exist"),
        ("--report .", "is a folder"),
        ("--output e.pdf", ".csv, .parquet or .xlsx"),
        ("--output sample.csv", "would overwrite the sample"),
        ("--output e.csv --save e.csv", "would overwrite"),
        ("--sample gone.csv", "Cannot find"),
        ("--area conty", "Did you mean 'county'"),
        ("--target gini", "needs a census"),
        ("--target poverty_rate", "needs --poverty-line"),
        ("--poverty-line 3", "goes with --target"),
        ("--by state", "no column 'state'"),
        ("--ci-prob 90", "between 0 and 1"),
        ("--model glm", "invalid choice"),
        ("--seed x", "invalid int"),
        ("--census means.csv", "not allowed with"),
    ],
)
def test_bad_input_exits_2_with_one_message_before_sampling(run, flags, message, monkeypatch):
    monkeypatch.delattr(commands, "fit")
    others = re.sub(rf"{flags.split()[0]} [^ \"]+", "", FIT)  # a flag may not be given twice
    printed = run(f"{others} {flags}", 2)
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    assert message in printed.err


@pytest.mark.parametrize("command", ["", "fit", "compare", "estimate", "simulate"])
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command.split(), "--help"])
    assert f"example:\n  pymc-sae {command}" in capsys.readouterr().out


def test_compare(run):
    assert (
        table_of(run(FIT.replace("fit", "compare", 1) + " --sampler gibbs").out).index[-1] == "dg"
    )


def test_simulate(run):
    table = pd.read_csv(
        io.StringIO(run("simulate --scenario t4 --replications 2 --sampler gibbs --seed 1").out)
    )
    assert list(table)[:7] == [
        "scenario",
        "model",
        "bias",
        "mse",
        "posterior_variance",
        "noncoverage90",
        "length90",
    ]
    assert table["model"].tolist() == ["dg", "cdm", "gdm"]
