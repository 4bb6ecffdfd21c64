"""The command, with cells, exposures, families, shares and several grouping columns."""

import io
import shlex

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.cli import arguments, commands
from pymc_sae.cli.main import main
from pymc_sae.models.spec import AREA_MODELS, MODELS
from pymc_sae.structure.automatic.kinds import RESPONSE_KINDS
from tests.discrete_fits import UNEMPLOYMENT, fitted, prepared, tables
from tests.support import COVARIATES_ASIDE, VERDICT_ASIDE

pytestmark = [VERDICT_ASIDE, COVARIATES_ASIDE]
FILES = "--sample sample.csv --census cells.csv --count people --weights weight --area area"
SHORT = "--chains 2 --draws 300 --tune 300 --seed 1"
RATE = "--target 'share($^$, among=[<b>, $^$])'"
WRITTEN = (0, arguments.NOT_CONVERGED)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cells, sample = tables()
    cells.to_csv("cells.csv", index=False)
    sample.assign(code=sample["status"].factorize()[0] + 1).to_csv("sample.csv", index=False)

    def run(line, statuses=WRITTEN):
        status = main(shlex.split(f"{line} {FILES}"))
        printed = capsys.readouterr()
        assert status in statuses, printed.err
        return pd.read_csv(io.StringIO(printed.out)) if printed.out else printed.err

    return run


def assert_same_table(printed, table):
    levels = list(table.index.names)
    assert printed[levels].values.tolist() == table.reset_index()[levels].values.tolist()
    assert_allclose(printed[["estimate", "sd"]], table[["estimate", "sd"]])


def test_the_command_knows_every_model_and_family():
    assert set(arguments._MODELS) == {*MODELS, *AREA_MODELS}
    assert arguments._RESPONSE_KINDS == RESPONSE_KINDS


def test_rates_by_two_columns_are_those_of_python(run):
    model = f"--model negative-binomial --term Zeros {SHORT}"
    wanted = "--formula 'visits ~ age + sex' --exposure months --target per_exposure"
    by = ["region", "sex"]
    printed = run(f"fit {model} {wanted} --by region --by sex")
    assert_same_table(printed, fitted("hurdle").estimates("per_exposure", by=by))
    printed = run(f"direct {wanted} --by region --by sex")
    assert_same_table(printed, sae.direct(prepared("hurdle"), "per_exposure", by=by))


def test_shares_and_benchmarks_from_saved_categories(run):
    fit = fitted("categories")
    fit.save("fit.nc")
    printed = run(f"estimate fit.nc {RATE} --by area --by sex")
    assert_same_table(printed, fit.estimates(UNEMPLOYMENT, by=["area", "sex"]))

    by = "--by region --by sex"
    direct = sae.direct(fit.data, by=["region", "sex"])
    printed = run(f"estimate fit.nc {by} --benchmark direct {by.replace('by', 'benchmark-by')}")
    assert_allclose(printed["estimate"], direct["estimate"])
    run(f"direct --formula 'status ~ 1' --target 'share(<b>)' {by} --output figures.csv")
    printed = run(f"estimate fit.nc --target 'share(<b>)' {by} --benchmark figures.csv")
    assert_allclose(printed["estimate"], direct.loc["<b>", "estimate"])


def test_the_family_reaches_the_automatic_model_alone(run, monkeypatch):
    families = {}

    def fit(data, model, **options):
        families[model] = options["family"]
        return fitted("count")

    monkeypatch.setattr(commands, "fit", fit)
    models = "--model auto --model negative_binomial --family count"
    assert len(run(f"compare --formula 'visits ~ age + sex' {models}")) == 2
    assert families == {"auto": "count", "negative_binomial": None}


@pytest.mark.parametrize(
    ("response", "flags", "message"),
    [
        ("status", "", "Fit --model auto or multinomial."),
        ("status", "--model auto --target gini", "such as --target"),
        ("status", "--model auto --target 'share(retired)'", "no value 'retired'"),
        ("status", "--model auto --threshold 0.1", "for one target"),
        ("status", f"--model auto {RATE} --benchmark direct", "does not add up"),
        ("code", "--model auto --family categories --target 'share(4)'", "no value 4"),
        ("visits", "--family count", "goes with --model auto"),
        ("visits", "--model auto --target per_exposure", "with --exposure,"),
        ("visits", "--model auto --target theil", "and leave out --count."),
        ("visits", "--exposure months", "or leave out --exposure."),
        ("visits", "--model logistic", "must have two values"),
        ("income", "--target 'share(1)'", "for continuous"),
        ("yes", "--model logistic --benchmark direct --benchmark-by sex", "--by area --by sex"),
    ],
)
def test_what_cannot_be_given_is_refused_before_sampling(
    response, flags, message, run, monkeypatch
):
    monkeypatch.delattr(commands, "fit")
    assert message in run(f"fit --formula '{response} ~ age' {flags}", [arguments.BAD_INPUT])
