"""The files that a command's flags name."""

from argparse import Namespace
from collections.abc import Callable

from pymc_sae.cli.benchmark_flags import names_a_file
from pymc_sae.cli.data_flags import FILE_ROLES
from pymc_sae.cli.term_flags import with_its_file

_INPUT_FLAGS = ("saved", *FILE_ROLES, "shapes")


def with_inputs(options: Namespace, renamed: Callable[[str, str], str]) -> Namespace:
    """Copy some options, with ``renamed(role, path)`` in place of each file that is read."""
    flags = dict(vars(options))
    for role in _INPUT_FLAGS:
        if flags.get(role) is not None:
            flags[role] = renamed(role, flags[role])
    if flags.get("benchmark") is not None and names_a_file(flags["benchmark"]):
        path = renamed("benchmark", flags["benchmark"])
        flags["benchmark"] = path if names_a_file(path) else f"./{path}"
    if flags.get("term"):
        flags["term"] = [
            with_its_file(text, lambda path: renamed("neighbours", path)) for text in flags["term"]
        ]
    return Namespace(**flags)


def input_paths(options: Namespace) -> list[tuple[str, str]]:
    """List each file that is read, after its role."""
    found = []

    def noted(role: str, path: str) -> str:
        found.append((role, path))
        return path

    with_inputs(options, noted)
    return found
