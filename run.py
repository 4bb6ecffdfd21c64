"""Install the package into a virtual environment and run it, with nothing but Python.

    python run.py demo             estimate corn in 12 counties, and poverty in 48 districts
    python run.py test [FLAGS]     run the tests on every core, with any flags for pytest
    python run.py install [EXTRA]  only install, with an extra such as docs

The environment is .venv, or the folder that VENV names. PIP_FLAGS is passed on to pip.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
WINDOWS = os.name == "nt"
OLDEST_PYTHON = (3, 11)
# A file's tests stay in one process, since they share fits. Each process takes about 2 GB.
ON_EVERY_CORE = [
    "--numprocesses=logical",
    "--maxprocesses=4",
    "--dist=loadfile",
    "--no-loadscope-reorder",  # tests/conftest.py orders the files
]


def call(*command: object, check: bool = True) -> int:
    """Run a program in the project's folder, without a shell, and give its exit status."""
    return subprocess.run(list(map(str, command)), cwd=ROOT, check=check).returncode


def installed(extra: str = "base") -> Path:
    """Give the environment's Python, after installing whatever is missing or out of date."""
    folder = ROOT / os.environ.get("VENV", ".venv")
    python = folder / "Scripts" / "python.exe" if WINDOWS else folder / "bin" / "python"
    stamp = folder / f".has-{extra}"
    if not python.exists():
        stamp.unlink(missing_ok=True)
        if call(sys.executable, "-m", "venv", folder, check=False):  # Debian's lacks ensurepip
            call(sys.executable, "-m", "venv", "--without-pip", folder)
            call(sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "pip")
    if not stamp.exists() or stamp.stat().st_mtime < (ROOT / "pyproject.toml").stat().st_mtime:
        print(f"Installing into {folder.name}. This takes a few minutes, once.", flush=True)
        flags = os.environ.get("PIP_FLAGS", "").split()
        project = "." if extra == "base" else f".[{extra}]"
        call(python, "-m", "pip", "install", "--quiet", *flags, "--editable", project)
        stamp.touch()
    return python


def main(arguments: list) -> int:
    """Run the command, and give its exit status."""
    if sys.version_info < OLDEST_PYTHON:
        sys.exit("pymc_sae needs Python 3.11 or later.")
    try:
        if arguments == ["demo"]:
            return call(installed(), ROOT / "examples" / "demo.py", check=False)
        if arguments[:1] == ["test"]:
            return call(
                installed("test"), "-m", "pytest", *ON_EVERY_CORE, *arguments[1:], check=False
            )
        if arguments[:1] == ["install"] and len(arguments) <= 2:
            installed(*arguments[1:])
            return 0
    except subprocess.CalledProcessError:
        sys.exit("The installation failed, for the reason above. Run this again to retry.")
    except KeyboardInterrupt:
        return 130
    print(__doc__, file=sys.stderr)
    return 0 if arguments in (["-h"], ["--help"]) else 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
