"""What can only be seen in a process of its own: imports, caches and Ctrl-C."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_sae._runtime.compile.jit import kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp
from tests.support import MODELS, ROOT, paper_fit

PRELUDE = """
import sys
import pymc_sae as sae
corn = sae.datasets.corn()
formula = "corn_hectares ~ corn_pixels + soy_pixels"
data = sae.prepare(formula, corn.sample, area="county", means=corn.means)
"""


def run(code):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, capture_output=True, text=True, check=True, cwd=ROOT, timeout=600
    ).stdout.split()


def test_import_and_help_load_nothing_heavy():
    code = "import sys, pymc_sae.cli.main as m; m.build_parser().format_help(); print(*sys.modules)"
    assert not {"numpy", "pandas", "pymc"} & set(run(code))


def test_gibbs_and_exact_do_not_load_pymc():
    code = (
        "sae.fit(data, sampler='gibbs').outliers(); sae.fit(data, 'dg', "
        "sampler='exact').estimates()"
    )
    assert not {"pymc", "pytensor", "nutpie"} & set(run(f"{PRELUDE}{code}\nprint(*sys.modules)"))


def test_a_new_process_reuses_each_models_code_and_gives_the_same_draws():
    expected = [repr(float(paper_fit("corn", model).draws().sum())) for model in MODELS]
    code = f"for model in {MODELS}: print(float(sae.fit(data, model, random_seed=1).draws().sum()))"
    assert run(f"{PRELUDE}{code}\nprint('pymc' in sys.modules)") == [*expected, "False"]


def test_other_code_never_calls_a_kernels_copy_of_a_function(tmp_path, monkeypatch):
    """Recursion keeps the copy from being inlined, and its unused argument is optimised away."""
    monkeypatch.setenv("PYMC_SAE_CACHE_DIR", str(tmp_path))
    code = """
import numba
from pymc_sae._runtime.compile.jit import kernel
@numba.njit
def shared(unused, x, n):
    return x if n == 0 else (shared(unused, x, n - 1) + shared(unused, x, n // 2)) / 2
print(kernel()(lambda x, n: shared(0.0, x, n))(2.0, 3))
print(numba.njit(lambda unused, x, n: shared(unused, x, n))(1.0, 2.0, 3))
"""
    assert [run(code), run(code)] == [["2.0", "2.0"]] * 2  # compiled, then loaded


def test_code_from_two_processes_never_shares_a_name():
    code = """
import numba
import pymc_sae._runtime.kernels.vectormath
function = numba.njit("float64()")(lambda: 1.0)
print(function.overloads[()].fndesc.mangled_name)
"""
    assert run(code) != run(code)


def double(x):
    return 2 * x


@pytest.mark.parametrize(
    "damage", [None, lambda b: b[: len(b) // 2], lambda b: b[:-99] + bytes(99), lambda b: b""]
)
def test_a_damaged_cache_costs_only_time(damage, tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_SAE_CACHE_DIR", str(tmp_path))
    assert kernel()(double)(2.0) == 4
    (entry,) = tmp_path.iterdir()
    if damage:
        entry.write_bytes(damage(entry.read_bytes()))
    again = kernel()(double)
    assert again(3.0) == 6
    assert sum(again.stats.cache_hits.values()) == (damage is None)


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PYMC_SAE_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert kernel()(double)(2.0) == 4


@given(st.floats(-700, 700))
def test_vector_exp(x):
    assert vector_exp(x) == pytest.approx(np.exp(x), rel=1e-15)


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_ctrl_c_raises_and_gives_no_result(sampler):
    code = f"""{PRELUDE}
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
sae.fit(data, sampler="{sampler}", random_seed=1)
print("ready", flush=True)
try:
    sae.fit(data, sampler="{sampler}", draws=1_000_000)
    print("result")
except KeyboardInterrupt:
    print("interrupted")
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as process:
        assert process.stdout.readline() == "ready\n"
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert process.communicate()[0] == "interrupted\n"


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress():
    import pty

    ours, theirs = pty.openpty()
    code = f"{PRELUDE}sae.fit(data); sae.fit(data, sampler='gibbs')"
    shown = b""
    with subprocess.Popen(
        [sys.executable, "-c", code], stderr=theirs, cwd=ROOT, env={**os.environ, "TERM": "xterm"}
    ):
        os.close(theirs)
        with (
            os.fdopen(ours, "rb", buffering=0) as terminal,
            pytest.raises(OSError, match="Input/output"),
        ):
            while True:
                shown += terminal.read(4096)
    assert b"Divergences" in shown
    assert b"Gibbs sampling" in shown
