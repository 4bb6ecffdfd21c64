"""The command, with a table of direct estimates."""

import io
import shlex

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.cli.main import main
from tests.area_tables import fit_of, usual_fit, usual_table

FORMULA = "--formula 'y ~ x0 + x1'"
TABLE = "--table t.parquet --area area --se se --n n --size N"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    usual_table("any").eval("v = se ** 2").to_parquet("t.parquet")

    def run(line, status=0):
        found = main(shlex.split(line))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return pd.read_csv(io.StringIO(printed.out)) if printed.out else printed.err

    return run


def assert_same_table(printed, table):
    assert_allclose(printed[["estimate", "sd"]], table[["estimate", "sd"]])


def test_fit_is_automatic_and_may_be_saved_and_used_again(run, tmp_path):
    assert_same_table(
        run(f"fit {FORMULA} {TABLE} --seed 1 --save f.nc"), usual_fit("any").estimates()
    )
    by_region = usual_fit("any").estimates(by="region")
    assert_same_table(run("estimate f.nc --by region"), by_region)
    assert_same_table(run(f"estimate f.nc --by region {TABLE}"), by_region)
    run("estimate f.nc --output e.xlsx --report r.html")
    assert_same_table(pd.read_excel(tmp_path / "e.xlsx"), usual_fit("any").estimates())
    assert "direct estimate" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_the_textbook_model_takes_variances(run):
    line = "--table t.parquet --area area --variance v --model fh --sampler exact --seed 1"
    expected = fit_of(usual_table("any"), "fh", n=None, size=None).estimates()
    assert_same_table(run(f"fit {FORMULA} {line}"), expected)


def test_direct_and_compare_take_a_table(run):
    expected = sae.direct(usual_fit("any").data, by="region")
    assert_same_table(run(f"direct {FORMULA} {TABLE} --by region"), expected)
    ranking = run(f"compare {FORMULA} {TABLE} --seed 1")
    assert sorted(ranking.iloc[:, 0].str.lower()) == ["auto", "fh"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--table t.parquet --area area", "either --se"),
        (f"{TABLE} --weights n", "--weights"),
        (f"{TABLE} --sample t.parquet", "--sample"),
        (f"{TABLE} --model gdm", "direct estimates"),
        (f"{TABLE} --target gini", "direct estimates"),
        (f"{TABLE} --estimate-kind rate", "With --estimate-kind rate"),
        ("--sample t.parquet --means t.parquet --area area --se se", "--table"),
        ("--area area", "--table"),
    ],
)
def test_mistakes_are_named_in_the_commands_own_words(run, flags, message):
    assert message in run(f"fit {FORMULA} {flags}", status=2)
