"""Tables of the area-level models: against Bambi, and as the areas grow."""

import argparse
from statistics import median

from benchmarks.measuring import Measurement, heading, in_new_process, row

_DISTRICTS = 134  # as many as Pakistan has


def _typical(job: str, n_areas: int, argument: str, turns: int) -> Measurement:
    """Give the medians of some turns, each in a new process."""
    runs = [in_new_process("one_area_table", job, str(n_areas), argument)[0] for _ in range(turns)]
    return {key: median(run[key] for run in runs) for key in runs[0]}


def areas(options: argparse.Namespace) -> None:
    """Time a table of rates, from `prepare_areas` to its estimates, against Bambi's fit alone."""
    columns = "method", "wall s", "imports s", "largest R-hat", "least ESS"
    heading(f"Rates in {_DISTRICTS} areas", *columns, "against auto", "with the imports")
    jobs = {
        "auto": ("ours", "auto"),
        "fh": ("ours", "fh"),
        "Bambi": ("bambi", "default"),
        "Bambi with nutpie": ("bambi", "nutpie"),
    }
    results = {}
    for method, (job, argument) in jobs.items():
        _typical(job, _DISTRICTS, argument, turns=1)  # warms the disk caches
        result = _typical(job, _DISTRICTS, argument, turns=1 if options.quick else 5)
        results[method] = result
        auto = results["auto"]
        row(
            method,
            result["wall"],
            result["imports"],
            f"{result['r_hat']:.3f}",
            result["ess"],
            result["wall"] / auto["wall"],
            (result["wall"] + result["imports"]) / (auto["wall"] + auto["imports"]),
        )


def many_areas(options: argparse.Namespace) -> None:
    """Time the automatic model as the areas grow tenfold."""
    heading("Rates in many areas", "areas", "wall s", "peak GB", "least ESS", "against the first")
    sizes = (300, 3_000) if options.quick else (3_000, 30_000)
    _typical("ours", _DISTRICTS, "auto", turns=1)  # warms the disk caches
    results = [_typical("ours", size, "auto", turns=1) for size in sizes]
    for size, result in zip(sizes, results, strict=True):
        ratio = result["wall"] / results[0]["wall"]
        row(f"{size:,}", result["wall"], result["gb"], result["ess"], ratio)
