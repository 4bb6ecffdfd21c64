"""The entry point: messages on standard error, and the exit status."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pymc_sae.cli.arguments import BAD_INPUT, INTERRUPTED, build_parser
from pymc_sae.errors import SAEError, SAEWarning


def _say(kind: str, message: object) -> None:
    from pymc_sae._runtime.text import printable

    print(printable(f"pymc-sae: {kind}: {message}"), file=sys.stderr)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, SAEWarning):  # a library's own notices mean nothing to this user
        _say("warning", message)


def _run(argv: Sequence[str] | None) -> int:
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.version:
        import pymc_sae

        print(f"pymc-sae {pymc_sae.__version__}")
        return 0
    if options.command is None:
        parser.error("name a command: fit, compare, estimate or simulate")
    os.environ.setdefault("MPLBACKEND", "Agg")
    from pymc_sae.cli.commands import COMMANDS

    with warnings.catch_warnings():
        warnings.simplefilter("default", SAEWarning)
        warnings.showwarning = _show_warning
        return COMMANDS[options.command](options)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    try:
        return _run(argv)
    except SAEError as error:
        _say("error", error)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("pymc-sae: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as when the output goes to head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
