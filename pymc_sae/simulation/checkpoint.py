"""A study's finished replications, as JSON lines, so that an interrupted run carries on."""

import json
from pathlib import Path
from typing import Any

from pymc_sae._runtime.arguments import resolve_seed
from pymc_sae._runtime.output import PathLike, check_writable, replacing
from pymc_sae._runtime.present.text import listing
from pymc_sae.errors import DataError

_FORMAT = "pymc_sae_checkpoint"
_VERSION = 1


class Checkpoint:
    """Holds outcomes by task. With no path it keeps them in memory alone."""

    def __init__(self, path: PathLike | None, settings: dict[str, Any], seed: int | None) -> None:
        self._path = None if path is None else check_writable(path)
        self.done: dict[str, Any] = {}
        self.seed = resolve_seed(seed)
        if self._path is None:
            return
        settings = json.loads(json.dumps(settings))  # as they will read back from the file
        if self._path.exists() and self._path.stat().st_size:
            if seed is not None:  # with none given, the file's is taken
                settings["seed"] = self.seed
            self._resume(self._path, settings)
        else:
            header = {_FORMAT: _VERSION, **settings, "seed": self.seed}
            with replacing(self._path) as draft:
                draft.write_text(json.dumps(header) + "\n")

    def _resume(self, path: Path, settings: dict[str, Any]) -> None:
        """Load the seed and the outcomes, unless the file is from a study with other settings."""
        *lines, unfinished = path.read_bytes().split(b"\n")
        try:
            header = json.loads(lines[0])
            version = int(header[_FORMAT])
            self.seed = int(header["seed"])
            if version <= _VERSION:
                self.done = dict(json.loads(line) for line in lines[1:])
        except (ValueError, LookupError, TypeError):
            raise DataError(
                f"{path.name!r} is not a study's checkpoint, or is damaged. Name another file."
            ) from None
        if version > _VERSION:
            raise DataError(
                f"{path.name!r} is from a newer pymc_sae. Upgrade, or name another file."
            )
        changed = [name for name, value in settings.items() if header.get(name) != value]
        if changed:
            raise DataError(
                f"The checkpoint {path.name!r} is from a study with another "
                f"{listing(changed, quote=False)}. Use the same settings, or name another file."
            )
        if unfinished:  # the run was stopped in the middle of a line
            with path.open("rb+") as file:
                file.truncate(path.stat().st_size - len(unfinished))

    def record(self, task: str, outcome: Any) -> None:
        """Keep one task's outcome."""
        self.done[task] = outcome
        if self._path is not None:
            try:
                with self._path.open("a") as file:
                    file.write(json.dumps([task, outcome]) + "\n")
            except OSError as error:
                raise DataError(
                    f"Cannot write the checkpoint {self._path.name!r}: {error.strerror or error}. "
                    "It keeps the earlier replications, so the same call will carry on from them."
                ) from error
