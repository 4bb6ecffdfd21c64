"""The entry point: messages on standard error, and the exit status."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pymc_sae.cli.arguments import BAD_INPUT, INTERRUPTED, build_parser
from pymc_sae.cli.spelling import for_the_command
from pymc_sae.errors import SAEError, SAEWarning


def _say(kind: str, message: object) -> None:
    from pymc_sae._runtime.present.text import printable

    print(printable(f"pymc-sae: {kind}: {for_the_command(str(message))}"), file=sys.stderr)


def _warning_printer() -> Any:
    """Make what shows each of the package's warnings once, though every level may give it."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        # Other libraries' notices mean nothing to this user.
        if issubclass(category, SAEWarning) and str(message) not in shown:
            shown.add(str(message))
            _say("warning", message)

    return show


def _run(argv: Sequence[str] | None) -> int:
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.version:
        import pymc_sae

        print(f"pymc-sae {pymc_sae.__version__}")
        return 0
    if options.command is None:
        parser.error("name a command: fit, run, compare, estimate, direct or simulate")
    os.environ.setdefault("MPLBACKEND", "Agg")
    with warnings.catch_warnings():
        warnings.simplefilter("default", SAEWarning)
        warnings.showwarning = _warning_printer()
        from pymc_sae.cli.commands import COMMANDS

        return COMMANDS[options.command](options)


def _discard_unwritten_output() -> None:
    """Keep Python from failing on it again as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        try:
            return _run(argv)
        finally:
            sys.stdout.flush()
    except SAEError as error:
        _say("error", error)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("pymc-sae: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as when the output goes to head
        _discard_unwritten_output()
        return 0
    except OSError as error:  # the package's own files give a DataError
        _discard_unwritten_output()
        place = repr(error.filename) if error.filename else "the output"
        _say("error", f"Cannot write {place}: {error.strerror or error}.")
        return BAD_INPUT
