"""Everything that a newcomer is told to run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

import pymc_sae as sae
from docs.run_examples import on_page_markdown
from tests.manual.notebooks import NOTEBOOKS, executed, is_progress
from tests.support import ROOT

pytestmark = pytest.mark.manual


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.filterwarnings("default")
def test_a_notebook_runs_and_is_stored_clean(path):
    stored, fresh = nbformat.read(path, as_version=4), executed(path, reduced=True)
    assert all(cell.execution_count for cell in stored.cells if cell.cell_type == "code")
    for notebook in (stored, fresh):
        assert [
            output.text for output in outputs_of(notebook) if output.get("name") == "stderr"
        ] == []
    assert not re.search(
        r"site-packages|/(home|root|tmp|Users)/\w",
        re.sub(r'"image/png": ".*"', "", path.read_text(encoding="utf-8")),
    )
    if path.stem == "quickstart":
        assert any(map(is_progress, outputs_of(fresh)))


@pytest.mark.filterwarnings("default")
def test_the_readmes_example_runs():
    page = on_page_markdown((ROOT / "README.md").read_text(encoding="utf-8"))
    assert "poverty_rate(9000)" in page.partition('title="Output"')[2]


def test_the_api_page_lists_the_public_names():
    listed = set(
        re.findall(
            r"^::: pymc_sae\.(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M
        )
    )
    assert listed == set(sae.__all__)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs_the_main_job(origin, tmp_path):
    def run(*arguments, **options):
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            check=True,
            capture_output=True,
            text=True,
            cwd=tmp_path,
            **options,
        ).stdout

    if origin == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    source = f"git+{ROOT.as_uri()}"
    if origin == "wheel":
        run("-m", "build", "--wheel", "--outdir", "dist", ROOT)
        (source,) = (tmp_path / "dist").iterdir()
    run("-m", "pip", "install", "--no-deps", "--target", "site", source)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    home = Path(
        run("-c", "import pymc_sae; print(pymc_sae.__file__)", env=environment).strip()
    ).parent
    assert home == tmp_path / "site" / "pymc_sae"
    assert (home / "py.typed").exists()
    assert (home / "report" / "page.html.jinja").exists()
    assert re.search(
        r"Hardin +6 +556 +13[56]\.", run(ROOT / "examples" / "corn.py", env=environment)
    )
