"""Job files: written by the command or by hand, and run again."""

import html
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sae as sae
from pymc_sae.cli.arguments import JOB_COMMANDS, build_parser, flags_of
from pymc_sae.cli.jobs.reading import job_options
from pymc_sae.cli.jobs.writing import recorded, toml_value
from pymc_sae.cli.main import main
from tests import panels
from tests.support import CORN, corn_data, quick

pytestmark = pytest.mark.usefixtures("blank_pictures")
DATA = f"--formula '{CORN}' --sample data/sample.csv --area county --means data/means.csv --size N"
FIT = f"fit {DATA} --model dg --sampler exact"
BY_HAND = f"""formula = "{CORN}"
sample = "data/sample.csv"
means = "data/means.csv"
area = "county"
size = "N"
model = "dg"
sampler = "exact"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    sae.datasets.corn().sample.to_csv("data/sample.csv", index=False)
    sae.datasets.corn().means.to_csv("data/means.csv", index=False)
    return tmp_path


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        assert main(shlex.split(line)) == status
        return capsys.readouterr()

    return run


def contents(*names):
    return [Path(name).read_bytes() for name in names]


def test_a_job_with_no_seed_is_repeated_from_any_folder(run, monkeypatch):
    Path("jobs").mkdir()
    Path("data/figure.csv").write_text("target,estimate\nmean,120\ntotal,820000\n")
    flags = "--target mean --target total --benchmark data/figure.csv --output e.xlsx"
    run(f"{FIT} {flags} --report r.html --save-job jobs/job.toml")
    job = tomllib.loads(Path("jobs/job.toml").read_text())
    assert (job["sample"], job["report"]) == ("../data/sample.csv", "../r.html")
    assert isinstance(job["seed"], int)
    first = contents("e.xlsx", "r.html", "jobs/job.toml")
    monkeypatch.chdir("data")
    run("run ../jobs/job.toml --output e2.xlsx --report r2.html --save-job ../jobs/again.toml")
    assert contents("e2.xlsx", "r2.html") == first[:2]
    Path("../e.xlsx").unlink()
    run("run ../jobs/job.toml")
    assert contents("../e.xlsx", "../r.html", "../jobs/job.toml") == first


def test_the_job_in_a_report_or_a_workbook_repeats_both(run):
    run(f"{FIT} --title 'Corn <&> \"Iowa\"' --output e.xlsx --report r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    in_report = html.unescape(re.search(r'(?s)<pre id="job">(.*?)</pre>', page)[1])
    in_workbook = "\n".join(pd.read_excel("e.xlsx", "About", index_col=0).loc["Job", "value"])
    assert tomllib.loads(in_report) == tomllib.loads(in_workbook)
    Path("data/job.toml").write_text(in_workbook, encoding="utf-8")
    run("run data/job.toml")
    assert contents("data/repeated.xlsx", "data/repeated.html") == contents("e.xlsx", "r.html")


@pytest.mark.parametrize(
    "line",
    [
        f"direct {DATA} --level county --level overall",
        f"compare {DATA} --model dg --sampler exact --formula 'corn_hectares ~ 1' --draws 400",
        "estimate fit.nc --target total --benchmark 820000 --rule width --explain why.xlsx",
        "simulate --scenario normal --replications 2 --sampler exact",
    ],
    ids=lambda line: line.split()[0],
)
def test_every_command_has_a_job(run, line):
    quick(corn_data()).save("fit.nc")
    run(f"{line} --output e.xlsx --save-job job.toml")
    run("run job.toml --output again.xlsx")
    assert contents("e.xlsx") == contents("again.xlsx")
    assert "Job" in pd.read_excel("e.xlsx", "About", index_col=0).index


@pytest.mark.parametrize("command", JOB_COMMANDS)
def test_no_flag_is_lost_on_the_way_through_a_job(command):
    examples = {"term": "Smooth(x)", "replicate-scale": "0.5,2", "benchmark": "0.25", "start": "07"}
    rivals = ("census", "variance", "overall", "microdata", "quiet", "save-job")
    arguments = []
    for name, action in flags_of(command).items():
        if not action.option_strings:
            arguments.append("saved.nc")
        elif name not in rivals:
            value = examples.get(name) or list(action.choices or ["3"])[-1]
            arguments.append(f"--{name}" if action.nargs == 0 else f"--{name}={value}")
    options = build_parser().parse_args([command, *arguments, "--save-job=job.toml"])
    recorded(options, {})
    again = job_options(build_parser().parse_args(["run", "job.toml"]))
    for name, action in flags_of(command).items():
        if name != "save-job":
            assert getattr(again, action.dest) == getattr(options, action.dest), name


@given(st.text() | st.integers() | st.floats(allow_nan=False) | st.lists(st.text(), max_size=3))
def test_any_value_is_read_back_as_it_was_written(value):
    assert tomllib.loads(f"key = {toml_value(value)}")["key"] == value


def test_a_terms_own_file_moves_with_the_job(run, folder):
    panels.area_panel(periods=(2020,)).to_csv("data/table.csv", index=False)
    panels.named_pairs(4, 5).to_csv("data/pairs.csv", index=False)
    term = f"--term \"Neighbours('{folder}/data/pairs.csv')\""
    run(
        "fit --formula 'y ~ x' --table data/table.csv --area area --se se --model fh "
        f"--sampler gibbs {term} --output data/e.csv --save-job data/j.toml"
    )
    first = contents("data/e.csv")
    shutil.move("data", "moved")
    run("run moved/j.toml --output e.csv")
    assert contents("e.csv") == first
    panels.named_pairs(4, 5)[1:].to_csv("moved/pairs.csv", index=False)
    assert "the neighbours file 'pairs.csv'" in run("run moved/j.toml", 2).err


def test_a_changed_input_is_named_and_nothing_is_overwritten(run):
    run(f"{FIT} --output e.csv --save-job job.toml")
    first = contents("e.csv")
    sae.datasets.corn().sample.drop(32).to_csv("data/sample.csv", index=False)
    said = run("run job.toml", 2).err
    assert "the sample file 'data/sample.csv'" in said and "means" not in said
    assert contents("e.csv") == first
    assert "warning: These inputs differ" in run("run job.toml --allow-changes").err
    assert contents("e.csv") != first


def test_a_job_of_format_1_still_runs(run):
    shutil.copy(Path(__file__).with_name("job_format_1.toml"), "job.toml")
    assert "was run with pymc-sae 0.0.1 (now" in run("run job.toml").err
    table = pd.read_csv("estimates.csv")
    expected = quick(corn_data()).estimates(["mean", "total"])
    assert table["estimate"].to_numpy() == pytest.approx(expected["estimate"], rel=1e-12)
    assert set(table["flag"]) == {"publish"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_job_as_someone_writes_it(run, encoding):
    further = 'ci_prob = 0.8\nmicrodata = false\nlabel = {county = "Comté"}\nreport = "r.html"\n'
    Path("job.toml").write_text(BY_HAND + further, encoding=encoding, newline="\r\n")
    said = run("run job.toml").err
    assert "Fitted DG with --seed" in said and "--label" not in said
    page = Path("r.html").read_text(encoding="utf-8")
    assert "80% interval" in page and ">Comté</th>" in page and "Outliers" not in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('wieghts = "w"', "no key 'wieghts'. Did you mean 'weights'?"),
        ("Seed = 1", "Did you mean 'seed'?"),
        ("ranks = 'yes'", "'ranks' takes true or false"),
        ("seed = true", "'seed' takes text or a number"),
        ("seed = [1, 2]", "--seed takes one value"),
        ("seed = 1.5", "invalid int value"),
        ("target = mean", "It is not TOML"),
        ('output = "out\\estimates.csv"', "write a path with /"),
        ("[output]\nreport = 'r.html'", "'output' takes text"),
        ("command = 'run'", "Its command must be one of"),
        ("record.format = 2", "Upgrade pymc-sae"),
        ("record.sha256 = 3", "Its record cannot have 'sha256'"),
        ("report = 'job.toml'", "would overwrite the job file"),
        ("save-job = 'data/sample.csv'", "--save-job would overwrite the sample file"),
        ("label = 'county'", "--label takes COL=TEXT"),
    ],
)
def test_a_bad_job_is_refused_with_the_cause(run, line, message):
    Path("job.toml").write_text(BY_HAND + line)
    assert message in run("run job.toml", 2).err


def test_a_label_for_a_misspelt_column_brings_a_warning(run):
    Path("job.toml").write_text(BY_HAND + "label = 'conty=County'")
    said = run("run job.toml").err
    assert "--label names 'conty'" in said and "Did you mean 'county'?" in said


def test_a_job_that_is_not_there(run):
    assert "Cannot run the job 'job.toml'. It cannot be read" in run("run job.toml", 2).err
