"""Full disks, read-only homes, damaged caches and narrow encodings."""

import contextlib
import gc
import io
import json
import os
import pickle
import signal
import stat
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import pymc_sae as sae
from pymc_sae._runtime.compile import caches
from pymc_sae.cli.main import main
from pymc_sae.sampling.nuts.damaged_cache import despite_damaged_cache
from pymc_sae.simulation.checkpoint import Checkpoint
from tests.runtime.fresh import CORN, assert_corn_posterior, in_new_process
from tests.support import corn_data, quick


@pytest.fixture(scope="module")
def polish():
    corn = sae.datasets.corn()
    return quick(corn_data(*(t.replace("Worth", "Łódź") for t in (corn.sample, corn.means))))


@contextlib.contextmanager
def disk_with_room_for(size):
    """Make the system refuse to let any file grow beyond a size."""
    resource = pytest.importorskip("resource", reason="the limit is POSIX's")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with mock.patch.object(sys, "dont_write_bytecode", True):  # it would be left truncated
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("name", ["fit.nc", "out.csv", "out.parquet", "out.xlsx"])
def test_a_full_disk_leaves_the_old_file_and_nothing_else(polish, name, tmp_path):
    path = tmp_path / name
    path.write_text("old")
    with pytest.raises(sae.DataError, match="Cannot write"), disk_with_room_for(500):
        polish.save(path) if name == "fit.nc" else sae.export(polish, path)
    assert [(own.name, own.read_text()) for own in tmp_path.iterdir()] == [(name, "old")]
    if name == "fit.nc":
        gc.collect()
        polish.save(path)
        pd.testing.assert_frame_equal(sae.load(path).estimates(), polish.estimates())


def test_a_checkpoint_on_a_full_disk_can_be_resumed(tmp_path):
    path = tmp_path / "study.jsonl"
    checkpoint = Checkpoint(path, {}, 1)
    checkpoint.record("first", 1)
    with (
        pytest.raises(sae.DataError, match="Cannot write the checkpoint"),
        disk_with_room_for(path.stat().st_size + 5),
    ):
        checkpoint.record("second", 2)
    Checkpoint(path, {}, 1).record("third", 3)
    assert Checkpoint(path, {}, 1).done == {"first": 1, "third": 3}


@pytest.mark.parametrize("buffering", [-1, 0])
def test_a_full_disk_under_standard_output_gives_one_message(buffering, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sae.datasets.corn().sample.to_csv("sample.csv")
    sae.datasets.corn().means.to_csv("means.csv")
    flags = "direct --formula corn_hectares~1 --area county --sample sample.csv --means means.csv"
    with (
        io.TextIOWrapper(Path("out.csv").open("wb", buffering)) as out,
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(io.StringIO()) as said,
        disk_with_room_for(100),
    ):
        status = main(flags.split())
    assert status == 2
    assert said.getvalue() == "pymc-sae: error: Cannot write the output: File too large.\n"


def test_an_exported_csv_has_a_byte_order_mark_where_excel_needs_one(polish, tmp_path):
    sae.export(polish, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text(encoding="utf-8").startswith("\ufeffcounty,")
    assert "Łódź" in sae.read_table(tmp_path / "out.csv")["county"].tolist()
    sae.export(polish, tmp_path / "out.csv", polish.estimates().drop("Łódź"))
    assert (tmp_path / "out.csv").read_bytes().startswith(b"county,")


@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", r"\u0141ód\u017a"), ("utf-8", "Łódź")])
def test_a_fit_prints_in_any_encoding(polish, encoding, shown):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as out:
        print(polish, flush=True)
    assert shown in out.buffer.getvalue().decode(encoding)


@pytest.fixture
def no_home(tmp_path):
    """Nobody, not even the superuser, can make a folder under a file."""
    (tmp_path / "file").touch()
    (tmp_path / "a, b").mkdir()
    home, spare = tmp_path / "file" / "home", tmp_path / "a, b"
    unset = ("PYMC_SAE_CACHE_DIR", "PYTENSOR_FLAGS", "XDG_CACHE_HOME", "MPLCONFIGDIR")
    return {"HOME": home, "TMPDIR": spare, **dict.fromkeys(unset)}


posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows does not go by HOME")


@posix_only
@pytest.mark.slow
def test_caches_leave_a_home_that_cannot_be_written(no_home):
    code = """
import json, pymc_sae._runtime.compile.caches as caches, pytensor, platformdirs
folders = caches.cache_folder(), pytensor.config.compiledir, platformdirs.user_cache_dir()
print(json.dumps(list(map(str, folders))))
"""
    folders = json.loads(in_new_process(code, **no_home).stdout)
    (spare,) = no_home["TMPDIR"].iterdir()
    assert all(Path(folder).is_relative_to(spare) for folder in folders)
    assert stat.S_IMODE(spare.stat().st_mode) == 0o700


@posix_only
def test_a_spare_folder_that_others_may_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.delenv("PYMC_SAE_CACHE_DIR", raising=False)
    monkeypatch.setattr(caches.tempfile, "tempdir", str(tmp_path))
    usual = caches._spare_folder.__wrapped__()
    assert caches._spare_folder.__wrapped__() == usual
    usual.chmod(0o777)
    assert caches._spare_folder.__wrapped__() != usual


EDITED = """
import pymc as pm
with sae.dg_model(data, priors={"beta": pm.Normal.dist(0, 1e4)}) as model:
    pm.Normal("idle", sigma=pm.LogNormal("spread", sigma=0.1))
show(model)
"""


@pytest.mark.slow
@posix_only
def test_nuts_runs_with_no_home_in_single_precision_and_then_with_a_truncated_cache(no_home):
    environment = no_home | {"PYTENSOR_FLAGS": "floatX=float32"}
    assert_corn_posterior(in_new_process(f"{CORN}show('gdm')", **environment).stdout, "gdm")
    in_new_process(CORN + EDITED, **environment)  # only an edited model uses PyTensor's cache
    entries = list(no_home["TMPDIR"].rglob("*.nb[ic]"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:50])
    assert_corn_posterior(in_new_process(CORN + EDITED, **environment).stdout, "dg")
    assert not [entry for entry in entries if entry.exists() and entry.stat().st_size == 50]


def test_an_entry_that_is_cut_at_a_full_stop_is_still_removed(tmp_path):
    """A whole pickle ends with a full stop, so its last byte proves nothing."""
    import pytensor

    whole, folder = pickle.dumps("0.6") + pickle.dumps(["a.b"]), tmp_path / "numba"
    folder.mkdir()
    for length in range(len(whole) + 1):
        (folder / f"{length}.nbi").write_bytes(whole[:length])
    with mock.patch.object(pytensor, "config", mock.MagicMock(base_compiledir=tmp_path)):
        despite_damaged_cache(mock.Mock(side_effect=[EOFError, None]))
    assert [path.read_bytes() for path in folder.iterdir()] == [whole]
