"""The flags that name the data, and say how to read their files. This imports nothing heavy."""

import argparse
from typing import Any

FILE_OPTIONS: dict[str, dict[str, Any]] = {
    "sheet": {"metavar": "NAME", "help": "a workbook's sheet"},
    "encoding": {"metavar": "NAME", "help": "such as utf-8 or cp1250"},
    "separator": {"metavar": "CHAR", "help": "between cells; 'tab' for a tab"},
    "decimal": {"metavar": "CHAR", "choices": (".", ","), "help": "the decimal mark, . or ,"},
    "header-row": {"metavar": "N", "type": int, "help": "the row of column names, from 1"},
    "keep-codes": {"action": "store_true", "help": "ignore Stata's and SPSS's value labels"},
}
UNIT_FILE_ROLES = ("sample", "means", "census")
FILE_ROLES = (*UNIT_FILE_ROLES, "table")
# The flags that only one level of data takes, by their names in the parsed options.
UNIT_LEVEL_FLAGS = (
    *UNIT_FILE_ROLES,
    *("unit", "count", "exposure", "weights", "cluster", "strata", "census_weights"),
    *("replicate_weights", "replicate_scale"),
)
AREA_LEVEL_FLAGS = ("se", "variance", "n", "clusters", "estimate_kind", "correlation")


def _replicate_scale(text: str) -> str | float | list[float]:
    """Read a number or several. Any other text is left for `prepare` to take as a name."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        return text
    return numbers if len(numbers) > 1 else numbers[0]


def add_data_flags(parser: argparse.ArgumentParser, *, required: bool, title: str = "data") -> None:
    """Add the flags that stand for the arguments of `prepare` and `prepare_areas`."""
    group = parser.add_argument_group(title)
    group.add_argument("--sample", metavar="FILE", help="one row a sampled unit")
    group.add_argument(
        "--area",
        metavar="COL",
        required=required,
        action="append",
        help="the column of area labels; repeat it for columns that name an area together",
    )
    group.add_argument(
        "--period", metavar="COL", help="for several rounds: years, dates or labels such as 2023Q1"
    )
    population = group.add_mutually_exclusive_group()
    population.add_argument("--means", metavar="FILE", help="one row an area, with covariate means")
    population.add_argument(
        "--census", metavar="FILE", help="one row a population unit, or a cell with --count"
    )
    group.add_argument("--size", metavar="COL", help="population sizes, in --means or --table")
    group.add_argument("--unit", metavar="COL", help="a key in both the sample and the census")
    group.add_argument(
        "--count", metavar="COL", help="how many units each row of the census stands for"
    )
    group.add_argument(
        "--exposure",
        metavar="COL",
        help="for a count of events: a column of both files, such as months at risk",
    )
    group.add_argument("--weights", metavar="COL", help="survey weights")
    group.add_argument(
        "--cluster",
        metavar="COL",
        action="append",
        help="the first-stage sampling units; repeat it for columns that name one in full",
    )
    group.add_argument(
        "--strata", metavar="COL", action="append", help="the survey's strata; may be repeated"
    )
    group.add_argument(
        "--replicate-weights",
        metavar="COL",
        action="extend",
        nargs="+",
        help="their columns, or a pattern in quotes such as 'PWGTP*', which leaves out --weights",
    )
    group.add_argument(
        "--replicate-scale",
        metavar="C",
        type=_replicate_scale,
        help=(
            "jackknife, brr, bootstrap, sdr, or the number that multiplies their sum of squares; "
            "or a number for each, with commas between"
        ),
    )
    group.add_argument("--census-weights", metavar="COL", help="such as household size")
    group.add_argument(
        "--missing",
        choices=("raise", "drop"),
        default="raise",
        help="what to do with incomplete sample rows (default: raise)",
    )
    _add_area_level_flags(parser)
    _add_file_options(parser)


def _add_area_level_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("direct estimates by area, in place of a sample")
    group.add_argument("--table", metavar="FILE", help="one row an area, with its covariates")
    errors = group.add_mutually_exclusive_group()
    errors.add_argument("--se", metavar="COL", help="the estimates' standard errors")
    errors.add_argument("--variance", metavar="COL", help="or their variances")
    group.add_argument("--n", metavar="COL", help="each area's number of sampled units")
    group.add_argument("--clusters", metavar="COL", help="each area's number of sampled clusters")
    group.add_argument(
        "--estimate-kind",
        type=str.lower,
        choices=("rate", "positive", "any"),
        help="what the estimates are (default: as their values show)",
    )
    group.add_argument(
        "--correlation",
        metavar="R",
        type=float,
        help="of an area's sampling errors in adjacent periods, as in a rotating panel",
    )


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    files = parser.add_argument_group(
        "reading files",
        "These are detected. Each applies to every file; for one alone, put its role first,\nas "
        "in --sample-sheet, --means-decimal or --census-encoding.",
    )
    for option, settings in FILE_OPTIONS.items():
        files.add_argument(f"--{option}", **settings)
        for role in FILE_ROLES:
            files.add_argument(f"--{role}-{option}", **{**settings, "help": argparse.SUPPRESS})
