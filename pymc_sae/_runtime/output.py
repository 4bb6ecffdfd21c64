"""Writing files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pymc_sae.errors import DataError

PathLike = str | os.PathLike[str]


def _draft_name(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(8)}.part{path.suffix}")


def _refusal(path: PathLike, reason: str | None) -> DataError:
    return DataError(f"Cannot write {os.fspath(path)!r}: {reason}.")


def check_writable(path: PathLike) -> Path:
    """Refuse a path that cannot be written, before any long work; return the real path."""
    try:
        target = Path(path).expanduser().resolve()
        if target.exists() and not target.is_file():
            raise _refusal(path, "it is a folder or a device, not a file")
        if not target.parent.is_dir():
            raise _refusal(path, "its folder does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise _refusal(path, "it is read-only")
        trial = _draft_name(target)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise _refusal(path, error.strerror) from error
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a draft to write, and move it onto ``path`` only if the block succeeds."""
    target = check_writable(path)
    draft = _draft_name(target)
    try:
        draft.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, draft)  # a confidential file stays private
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        raise _refusal(path, f"{error.strerror or error}. Any old file is unchanged") from error
    finally:
        draft.unlink(missing_ok=True)
