"""The flags that name the files to write, and say what goes in them. This imports nothing heavy."""

import argparse
from typing import Any

from pymc_sae.constants.publication import CAUTION, CAUTION_WIDTH, SUPPRESS, SUPPRESS_WIDTH

# The flags that name a file to write, by their names in the parsed options.
OUTPUT_FLAGS = ("output", "changes", "explain", "report", "save", "checkpoint", "save_job")


def add_output(parser: argparse.ArgumentParser, *, of_fit: bool) -> Any:
    """Add the flags of any command's files, and return their group."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--output", metavar="FILE", help=".csv, .parquet or .xlsx (default: CSV on standard output)"
    )
    if of_fit:
        _add_files_of_a_fit(group)
        _add_publishing(parser.add_argument_group("publishing"))
    group.add_argument(
        "--save-job", metavar="FILE", help="write all these flags as TOML, for 'pymc-sae run'"
    )
    group.add_argument("--quiet", action="store_true", help="show warnings and errors alone")
    return group


def add_shapes(group: Any, purpose: str) -> None:
    """Add the flags for the areas' outlines."""
    group.add_argument("--shapes", metavar="FILE", help=f"the areas' outlines, {purpose}")
    group.add_argument(
        "--shapes-on", metavar="COL", help="their labels (default: named as the area)"
    )
    group.add_argument("--shapes-layer", metavar="NAME", help="if the file has several")


def add_changes(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the changes between two periods."""
    group = parser.add_argument_group(
        "changes", "With --period, a workbook and a report show each area's change."
    )
    group.add_argument("--changes", metavar="FILE", help="write them to a file of their own too")
    group.add_argument("--start", metavar="PERIOD", help="(default: the survey before the end)")
    group.add_argument("--end", metavar="PERIOD", help="(default: the last survey)")
    group.add_argument("--relative", action="store_true", help="divide by the value at the start")


def _add_files_of_a_fit(group: Any) -> None:
    group.add_argument("--report", metavar="FILE", help="write an HTML report")
    add_shapes(group, "for maps in it, and for --term Neighbours")
    group.add_argument(
        "--explain",
        metavar="FILE",
        help="write what each estimate owes to its covariates, its sample and any benchmark",
    )
    group.add_argument(
        "--strict", action="store_true", help="exit with 4 if the estimates fail their checks"
    )


def _add_publishing(group: Any) -> None:
    group.add_argument("--title", metavar="TEXT", help="of the report and the workbook")
    group.add_argument(
        "--label",
        metavar="COL=TEXT",
        action="append",
        help="a column's name for readers (default: its variable label); may be repeated",
    )
    group.add_argument(
        "--population-name", metavar="TEXT", help="what the figures count, such as persons"
    )
    group.add_argument(
        "--flags", action="store_true", help="add publication flags to a CSV or Parquet table"
    )
    group.add_argument(
        "--rule",
        type=str.lower,
        choices=("cv", "width"),
        default="cv",
        help="flag by the CV, or flag rates by their intervals' width (default: cv)",
    )
    group.add_argument(
        "--caution",
        metavar="X",
        type=float,
        default=CAUTION,
        help=f"flag above this CV (default: {CAUTION}) or width (default: {CAUTION_WIDTH})",
    )
    group.add_argument(
        "--suppress",
        metavar="X",
        type=float,
        default=SUPPRESS,
        help=f"suppress above this CV (default: {SUPPRESS}) or width (default: {SUPPRESS_WIDTH})",
    )
    group.add_argument(
        "--withhold", action="store_true", help="blank suppressed values in every table and report"
    )
    units = group.add_mutually_exclusive_group()
    units.add_argument(
        "--no-microdata", action="store_true", help="leave single units out of every file"
    )
    units.add_argument(
        "--microdata", action="store_true", help="show them although the saved fit left them out"
    )
