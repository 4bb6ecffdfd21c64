"""The notice that a library's private parts have changed, and its public ones are used instead."""

import threading

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import SAEWarning

_told = threading.Event()


def notice_public_path(library: str, error: Exception) -> None:
    """Say, once in a process, that a speed-up is off."""
    if not _told.is_set():
        _told.set()
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        notify(
            f"A speed-up does not work with the installed {library} ({quoted(reason)}), so its "
            "public interface is used. Results are as valid, but each run compiles for longer. A "
            "newer pymc-sae may restore the speed.",
            SAEWarning,
        )
