"""The command gives advice in its own flags, and never drops a flag's value in silence."""

import argparse
import ast
import re

import pandas as pd
import pytest

import pymc_sae as sae
from pymc_sae.cli.arguments import build_parser
from pymc_sae.cli.main import main
from pymc_sae.cli.spelling import for_the_command
from tests.diagnostics.faults import FORMULA, typed_too_large
from tests.support import ROOT

(COMMANDS,) = (
    own.choices for own in build_parser()._actions if isinstance(own, argparse._SubParsersAction)
)
FLAGS = {flag for own in COMMANDS.values() for flag in own._option_string_actions}
# Messages that only a Python call can reach, and the formula's own arguments.
NOT_FOR_THE_COMMAND = (
    *("plots/", "simulation/", "models/", "cli/", "_runtime/", "report/", "diagnostics/agreement"),
    # The command always gives them the changes, and levels that agree.
    *("publishing/tables.py", "publishing/release.py", "publishing/agreement.py"),
    "exporting/files.py",
)
PYTHON_ALONE = re.compile(
    r"Python's \w+=|\b(df|fit|text|terms|priors|parameterization|known|among|lonlat)="
)


def as_the_command_fills(piece):
    if isinstance(piece, ast.Constant):
        return piece.value
    return "shapes_" if ast.unparse(piece.value).endswith("prefix") else ""


def messages():
    for path in (ROOT / "pymc_sae").rglob("*.py"):
        if any(part in path.as_posix() for part in NOT_FOR_THE_COMMAND):
            continue
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                skipped.update(node.values)
                yield "".join(map(as_the_command_fills, node.values))
            elif isinstance(node, ast.Constant) and node not in skipped and " " in str(node.value):
                yield str(node.value)


def test_every_message_is_respelt_in_flags_that_exist():
    respelt = [for_the_command(text) for text in messages()]
    assert sum("--" in text for text in respelt) > 40
    for text in respelt:
        assert not re.search(r"\b[a-z_]+=", PYTHON_ALONE.sub("", text)), text
        assert set(re.findall(r"--[a-z][-a-z]+", text)) <= FLAGS, text


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("pass error_cut=None to\n  estimates.", "pass --error-cut inf."),
        (
            'Pass errors="sample" to estimates, or weighted=True to fit.',
            "Pass --errors sample, or --weighted.",
        ),
        ("say so with cluster=['a b', 'c'].", "say so with --cluster 'a b' --cluster c."),
        ("with size= in prepare (--size on the command line).", "with --size."),
        ('Fit model="auto" or "multinomial".', "Fit --model auto or multinomial."),
        ("Ask for by=['area', 'sex'].", "Ask for --by area --by sex."),
        ("such as sae.indicators.share('count=').", """such as --target "share('count=')"."""),
        ("Areas 'model=\"x\"', 'size=3' lack size=.", "Areas 'model=\"x\"', 'size=3' lack --size."),
    ],
)
def test_the_spelling_and_the_users_own_text(python, command):
    assert for_the_command(python) == command


def test_the_commands_files_have_its_spelling(tmp_path, capsys):
    for name, table in zip(("sample", "census"), typed_too_large(0), strict=True):
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    files = [f"--{name}={tmp_path / name}.csv" for name in ("sample", "census")]
    files += [f"--output={tmp_path / 'e.xlsx'}", f"--report={tmp_path / 'r.html'}"]
    flags = (
        "--area area --model dg --sampler exact --draws 200 --target mean --errors sample --seed 1"
    )
    assert main(["fit", "--formula", FORMULA, *files, *flags.split()]) == 0
    sheets = " ".join(own.to_csv() for own in pd.read_excel(tmp_path / "e.xlsx", None).values())
    for text in (capsys.readouterr().err, sheets, (tmp_path / "r.html").read_text("utf-8")):
        assert "--error-cut inf" in " ".join(text.split())
        assert not re.search(r"\b(error_cut|model|errors)=", text)


@pytest.mark.parametrize("command", COMMANDS)
def test_no_flag_drops_a_value(command):
    parser = COMMANDS[command]
    for action in parser._actions:
        if not action.option_strings or action.nargs == 0:
            continue
        flag, (first, second) = action.option_strings[0], list(action.choices or "12")[:2]
        if isinstance(action, argparse._AppendAction):
            continue
        with pytest.raises(sae.DataError, match=f"{flag} takes one value"):
            parser.parse_args([flag, first, flag, second])


def test_a_value_may_be_repeated():
    assert build_parser().parse_args(["simulate", "--seed", "1", "--seed", "1"]).seed == 1
