"""Tables of the discrete families against Bambi, and of a census given as cells."""

import argparse
from statistics import median

from benchmarks.measuring import heading, in_new_process, row
from benchmarks.one_discrete import FAMILIES, PEOPLE_IN_A_CELL


def _turns(options: argparse.Namespace) -> int:
    """Count the timed turns, and one before them that warms the disk caches."""
    return 2 if options.quick else 4


def discrete(options: argparse.Namespace) -> None:
    """Time each family's fit to convergence against Bambi's plain mixed model."""
    columns = "family", "method", "wall s", "core s", "largest R-hat", "least ESS"
    heading(f"Fitting {options.rows:,} rows", *columns, "against the named model")
    for family in FAMILIES:
        jobs = {
            "named model": ("ours", family),
            "automatic model": ("ours", "auto"),
            "Bambi": ("bambi", "default"),
            "Bambi with nutpie": ("bambi", "nutpie"),
        }
        waits = {}
        for method, (job, argument) in jobs.items():
            command = "one_discrete", job, family, str(options.rows), argument
            turns = [in_new_process(*command)[0] for _ in range(_turns(options))][1:]
            wall, cores, r_hat, ess = (
                median(turn[key] for turn in turns) for key in ("wall", "cores", "r_hat", "ess")
            )
            waits[method] = wall
            row(family, method, wall, cores, f"{r_hat:.3f}", ess, wall / waits["named model"])


def cells(options: argparse.Namespace) -> None:
    """Time estimates from the same cells, when they hold a thousand times as many people."""
    sizes = [f"{size * options.cells:,} people, s" for size in PEOPLE_IN_A_CELL]
    heading(f"Estimates from {options.cells:,} cells", "response", *sizes, "ratio")
    responses = {"continuous": "income"} | {name: y for name, (y, _) in FAMILIES.items()}
    for name, response in responses.items():
        arguments = response, str(options.cells), str(_turns(options))
        runs = in_new_process("one_discrete", "cells", *arguments)[2:]
        few, many = (median(run["wall"] for run in runs[k::2]) for k in range(2))
        row(name, few, many, many / few)
