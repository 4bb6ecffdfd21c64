"""The command's notices, and its tables on standard output or in a file."""

import sys
from argparse import Namespace

import pandas as pd

from pymc_sae._runtime.present.text import printable
from pymc_sae.cli.spelling import for_the_command
from pymc_sae.exporting.about import about_sheet
from pymc_sae.exporting.tables import csv_text, write_table
from pymc_sae.publishing.repeating import Repetition, software
from pymc_sae.sampling.run import installed_versions


def notice(options: Namespace, text: str) -> None:
    """Tell the user something, unless they asked for quiet."""
    if text and not options.quiet:
        print(printable(for_the_command(text)), file=sys.stderr)


def print_table(table: pd.DataFrame) -> None:
    """Write a table to standard output, as CSV."""
    text = csv_text(table)
    if sys.stdout.isatty():
        text = printable(text)
    unwritten = memoryview(text.encode())
    while unwritten:  # an unbuffered stream may take only a part, as when the disk fills
        n_written = sys.stdout.buffer.write(unwritten)
        unwritten = unwritten[n_written:]
    sys.stdout.buffer.flush()


def emit(path: str | None, table: pd.DataFrame, sheet: str, repetition: Repetition) -> None:
    """Write a table to its file, or else print it. A workbook also records its job."""
    if path is None:
        print_table(table)
        return
    about = about_sheet({"Software": software(installed_versions())}, repetition)
    write_table(table, path, sheet, about)
