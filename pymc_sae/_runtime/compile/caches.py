"""Where compiled code is kept, although the home folder may be read-only, and under what key."""

import atexit
import functools
import hashlib
import os
import secrets
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs


def _can_write(folder: Path) -> bool:
    """Try it, in the nearest folder that exists: permissions do not tell on a network drive."""
    try:
        nearest = next(candidate for candidate in (folder, *folder.parents) if candidate.exists())
        trial = nearest / f".{secrets.token_hex(8)}"
        trial.touch(exist_ok=False)
        trial.unlink()
    except (OSError, StopIteration):
        return False
    return True


@functools.cache
def _spare_folder() -> Path:
    """Return a folder in which no other user can have put code."""
    chosen = os.environ.get("PYMC_SAE_CACHE_DIR")
    if chosen and _can_write(Path(chosen)):
        return Path(chosen).absolute()
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, TEMP is the user's own
    folder = Path(tempfile.gettempdir()) / f"pymc_sae-{user or 0}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        is_private = status.st_uid == user and not status.st_mode & 0o077
        if user is None or is_private:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="pymc_sae-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def _usual_folder() -> Path:
    folder = Path(platformdirs.user_cache_dir("pymc_sae"))
    return folder if _can_write(folder) else _spare_folder() / "pymc_sae"


def cache_folder() -> Path:
    """Where the package's compiled code is kept."""
    return Path(os.environ.get("PYMC_SAE_CACHE_DIR") or _usual_folder())


@functools.cache
def source_digest(*folders: str) -> str:
    """Identify the versions, and the package's folders, that compiled code comes from."""
    import numba

    digest = hashlib.sha256(f"{sys.version} {numba.__version__}".encode())
    package = Path(__file__).parents[2]
    for folder in ("constants", "_runtime", "structure/families", *folders):
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _pytensor_folder() -> Path:
    if sys.platform == "win32" and "LOCALAPPDATA" in os.environ:
        return Path(os.environ["LOCALAPPDATA"]) / "PyTensor"
    return Path(os.path.expanduser("~/.pytensor"))  # noqa: PTH111 (pathlib's raises with no home)


def redirect_unwritable_caches() -> None:
    """Point PyTensor and ArviZ at a spare folder if need be, or importing them would fail."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    with suppress(OSError):  # with no temporary folder either, they give their own errors
        if "base_compiledir" not in flags and not _can_write(_pytensor_folder() / "numba"):
            folder = (_spare_folder() / "pytensor").as_posix()
            os.environ["PYTENSOR_FLAGS"] = f'base_compiledir="{folder}",{flags}'
        if sys.platform != "win32" and not _can_write(Path(platformdirs.user_cache_dir("arviz"))):
            os.environ["XDG_CACHE_HOME"] = str(_spare_folder())
            os.environ.setdefault("MPLCONFIGDIR", str(_spare_folder() / "matplotlib"))
