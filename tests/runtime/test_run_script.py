"""run.py, which is the way in on a machine with no make."""

import os
import subprocess
import sys

import pytest

import run
from tests.support import ROOT


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Record the programs that would run. Making an environment leaves its Python behind."""
    recorded = []

    def record(*command, check=True):
        recorded.append(list(map(str, command)))
        if "venv" in command:
            python = tmp_path / ("Scripts/python.exe" if run.WINDOWS else "bin/python")
            python.parent.mkdir()
            python.touch()
        return 5 if "pytest" in command else 0

    monkeypatch.setattr(run, "call", record)
    monkeypatch.setenv("VENV", str(tmp_path))
    monkeypatch.delenv("PIP_FLAGS", raising=False)
    return recorded


@pytest.mark.parametrize(("windows", "own"), [(True, "Scripts/python.exe"), (False, "bin/python")])
def test_each_platforms_python_is_used_and_installs_once(
    commands, windows, own, tmp_path, monkeypatch
):
    monkeypatch.setattr(run, "WINDOWS", windows)
    assert [run.main(["demo"]), run.main(["test", "-x"]), run.main(["demo"])] == [0, 5, 0]
    assert [command[0] for command in commands] == [sys.executable, *[str(tmp_path / own)] * 5]
    demo = str(ROOT / "examples" / "demo.py")
    assert [command[-1] for command in commands[1:]] == [".", demo, ".[test]", "-x", demo]


def test_an_install_is_renewed_when_the_requirements_change(commands, tmp_path):
    run.main(["install"])
    os.utime(tmp_path / ".has-base", (0, 0))
    run.main(["install"])
    assert sum("pip" in command for command in commands) == 2


def test_a_failed_install_is_tried_again(commands, tmp_path, monkeypatch):
    def fail(*command, check=True):
        raise subprocess.CalledProcessError(1, command)

    run.main(["install"])
    monkeypatch.setattr(run, "call", fail)
    with pytest.raises(SystemExit, match="installation failed"):
        run.main(["test"])
    assert not (tmp_path / ".has-test").exists()


def test_it_needs_no_package_and_no_other_program(tmp_path):
    done = subprocess.run(
        [sys.executable, "-I", "-S", ROOT / "run.py", "dmeo"],
        env={**os.environ, "PATH": ""},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "python run.py demo" in done.stderr
