"""``python -m benchmarks [PART...]``: print each benchmark as a Markdown table."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from benchmarks import area_jobs, discrete_jobs, map_jobs, whole_jobs
from benchmarks.measuring import heading, in_new_process, row
from benchmarks.one_census import write_tables


def efficiency(options: argparse.Namespace) -> None:
    """Compare core-seconds for 1,000 effective draws of the worst theta."""
    methods = ["nuts", "gibbs", "jags", "jags-glm", "bambi", "paper"]
    if not shutil.which("jags"):
        print("JAGS is not installed (Debian's package is jags), so its rows are skipped.")
        methods = [method for method in methods if not method.startswith("jags")]
    heading(
        "Whole calls",
        "case",
        "method",
        "wall s",
        "core s",
        "peak GB",
        "least ESS",
        "core s for 1,000",
        "against NUTS",
    )
    for method in ("nuts", "gibbs", "bambi", "paper"):
        in_new_process("one_fit", method, "corn")  # warms the disk caches
    for case in options.cases:
        costs = {}
        for method in methods:
            limit = None if method in ("nuts", "gibbs") else options.limit
            if not (results := in_new_process("one_fit", method, case, limit=limit)):
                row(case, method, f"stopped at {limit:g}", *[""] * 5)
                continue
            own = results[0]
            costs[method] = 1000 * own["cores"] / own["ess"]
            row(
                case,
                method,
                own["wall"],
                own["cores"],
                own["gb"],
                own["ess"],
                costs[method],
                costs[method] / costs["nuts"],
            )


def latency(_: argparse.Namespace) -> None:
    """Compare the wait for a small fit: with no caches, in a new process, and the next one."""
    heading(
        "Waiting for corn, in seconds",
        "method",
        "no caches",
        "new process",
        "next fit",
        "new process against NUTS",
        "next fit against NUTS",
    )
    waits = {}
    for method in ("nuts", "gibbs", "auto", "bambi", "bambi-nutpie"):
        with tempfile.TemporaryDirectory() as folder:
            caches = {
                "PYMC_SAE_CACHE_DIR": folder,
                "NUMBA_CACHE_DIR": folder,
                "PYTENSOR_FLAGS": f"base_compiledir={folder}",
            }
            cold = in_new_process("one_fit", method, "corn", "corn_reduced", env=caches)[0]["wall"]
            waits[method] = [
                own["wall"]
                for own in in_new_process("one_fit", method, "corn", "corn_reduced", env=caches)
            ]
        row(
            method,
            cold,
            *waits[method],
            *(own / ours for own, ours in zip(waits[method], waits["nuts"], strict=True)),
        )


def scaling(options: argparse.Namespace) -> None:
    """Time fit, estimates and outliers as the rows grow tenfold."""
    heading(
        "fit, estimates and outliers",
        "sampler",
        "rows",
        "wall s",
        "peak GB",
        "against a tenth of the rows",
    )
    for sampler in ("nuts", "gibbs"):
        method = f"{sampler}+results"
        runs = in_new_process("one_fit", method, "corn", *["10k", "100k"] * 3)[1:]
        # The best of three turns; memory is a running peak, so it comes from the first.
        results = {
            case: {**runs[k], "wall": min(own["wall"] for own in runs[k::2])}
            for k, case in enumerate(["10k", "100k"])
        }
        if not options.quick:
            results["1m"] = in_new_process("one_fit", method, "corn", "1m")[1]
        before = None
        for case, own in results.items():
            row(sampler, case, own["wall"], own["gb"], own["wall"] / before if before else "")
            before = own["wall"]


def kernels(_: argparse.Namespace) -> None:
    """Time the fused gradient and the exact sampler."""
    subprocess.run([sys.executable, "-m", "benchmarks.kernels"], check=True)


def engines(_: argparse.Namespace) -> None:
    """Set each compiled speed-up against the others, and against its plain path."""
    subprocess.run([sys.executable, "-m", "benchmarks.engines"], check=True)


def census(options: argparse.Namespace) -> None:
    """Time poverty rates with 200 draws, from files to table."""
    everyone = ["ours", "auto", "numpy", "svy-sae"]
    if not find_spec("svy_sae"):
        print("svy-sae is not installed (it needs Python 3.12), so its row is skipped.")
        everyone.pop()
    heading(
        "Poverty rates, from files to table",
        "method",
        "households",
        "wall s",
        "of which fit",
        "peak GB",
        "mean rate",
        "against ours at 2.5 million",
    )
    base = None
    with tempfile.TemporaryDirectory() as folder:
        write_tables(Path(folder), 250_000)
        for method in everyone:
            in_new_process("one_census", method, folder)  # warms the disk caches
    cases = [(2_500_000, everyone, 3), (25_000_000, everyone[:2], 1)]
    for households, methods, turns in cases[:1] if options.quick else cases:
        with tempfile.TemporaryDirectory() as folder:
            write_tables(Path(folder), households)
            runs = [in_new_process("one_census", method, folder)[0] for method in methods * turns]
            for k, method in enumerate(methods):
                own = sorted(runs[k :: len(methods)], key=lambda run: run["wall"])[turns // 2]
                base = base or own["wall"]
                row(
                    method,
                    f"{households:,}",
                    own["wall"],
                    own.get("fit", ""),
                    own["gb"],
                    own["rate"],
                    own["wall"] / base,
                )


if __name__ == "__main__":
    whole = whole_jobs.automatic, whole_jobs.validation, whole_jobs.reruns, whole_jobs.release
    of_counts = discrete_jobs.discrete, discrete_jobs.cells
    of_units = kernels, engines, latency, efficiency, scaling, census, *whole, *of_counts
    of_areas = area_jobs.areas, area_jobs.many_areas
    of_maps = map_jobs.bym2, map_jobs.larger_maps, map_jobs.more_periods
    parts = {part.__name__: part for part in (*of_units, *of_areas, *of_maps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--cases", nargs="+", default=["corn", "5k", "100k"], help="for efficiency")
    parser.add_argument("--rows", type=int, default=2500, help="for discrete")
    parser.add_argument("--cells", type=int, default=100_000, help="for cells")
    parser.add_argument(
        "--limit", type=float, default=240, help="seconds before a baseline is stopped"
    )
    parser.add_argument("--quick", action="store_true", help="leave out the largest cases")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments)
