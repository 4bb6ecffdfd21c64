"""What pyproject.toml declares: everything that is imported, at versions that work."""

import ast
import subprocess
import sys
import tomllib
import venv
from importlib.metadata import packages_distributions

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = [PROJECT["optional-dependencies"][name] for name in ("stats", "maps", "dask")]
DECLARED = [Requirement(text) for own in (PROJECT["dependencies"], *EXTRAS) for text in own]
# Between them these reach every library, and leave out what only repeats its use.
AT_THE_BOUNDS = [
    "tests/tables/test_sound_files.py",
    "tests/tables/test_value_labels.py",
    "tests/tables/test_no_row_is_lost.py",
    "tests/formulas/test_spellings.py",
    "tests/estimation/prediction/test_census_threads.py",
    "tests/exporting",
    "tests/plots",
    "tests/runtime/test_machine.py",
    "tests/test_with_dask.py",
]
MAIN_JOB = """
import pymc_sae as sae
from tests.support import paper_fit
fit = paper_fit()
assert fit.diagnostics.ok and 135 < fit.estimates()["estimate"]["Hardin"] < 137
assert sae.compare({"gdm": fit, "dg": paper_fit(model="dg", sampler="exact")}).index[0] == "gdm"
assert "elpd_loo" in str(fit.loo())
assert fit.idata.posterior["theta"].shape[2] == 12
sae.write_report(fit, "report.html")
"""


@pytest.mark.slow
def test_every_import_is_declared():
    modules = set()
    for path in (ROOT / "pymc_sae").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
                modules.update(name.partition(".")[0] for name in names)
    providers, declared = packages_distributions(), {canonicalize_name(r.name) for r in DECLARED}
    assert not [
        module
        for module in modules - {*sys.stdlib_module_names, "pymc_sae"}
        if declared.isdisjoint(map(canonicalize_name, providers[module]))
    ]


def lowest_versions():
    for requirement in DECLARED:
        if requirement.marker is None or requirement.marker.evaluate():
            (bound,) = (own.version for own in requirement.specifier if own.operator == ">=")
            yield f"{requirement.name}=={bound}"


@pytest.mark.slow
def test_an_install_at_the_lower_bounds_works(tmp_path, monkeypatch):
    builder = venv.EnvBuilder(with_pip=False)
    builder.create(tmp_path / "venv")
    python = builder.ensure_directories(tmp_path / "venv").env_exe
    monkeypatch.setenv("PYTHONPATH", str(ROOT))

    def run(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-5000:] + done.stderr[-5000:]

    wanted = [f"{ROOT}[stats,maps,dask]", "pytest", "hypothesis", "polars", "xlwt"]
    pip = [sys.executable, "-m", "pip", "--python", python]
    run(*pip, "install", "--no-compile", *wanted, *lowest_versions())
    run(python, "-c", MAIN_JOB)
    # Old libraries use what newer ones deprecate, which is no fault of the package's.
    lenient = ["-W", "default", "-W", "error::pymc_sae.errors.SAEWarning"]
    brief = ["-q", "--tb=short", "--disable-warnings"]  # or the warnings would hide a failure
    run(
        python, "-m", "pytest", *brief, "-p", "no:cacheprovider", *lenient, *AT_THE_BOUNDS, cwd=ROOT
    )
