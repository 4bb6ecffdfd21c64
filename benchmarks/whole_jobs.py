"""Tables of the waits around the sampler: the automatic model, cross-validation and many areas."""

import argparse
import contextlib
import io
import shutil
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.measuring import heading, in_new_process, row
from benchmarks.surveys import PAKISTAN

_RELEASE = "c112d7b"


def automatic(options: argparse.Namespace) -> None:
    """Time the automatic model against Bambi's normal one, and as the survey grows tenfold."""
    if PAKISTAN.exists():
        heading("The clustered Pakistan survey", "method", "wall s", "peak GB", "Bambi's wait / it")
        jobs = {
            "Bambi": ["bambi"],
            "auto, NUTS": ["automatic", "nuts", "pakistan"],
            "auto, Gibbs": ["automatic", "gibbs", "pakistan"],
        }
        waits = {}
        for name, job in jobs.items():  # the first turn warms the disk caches
            turns = [in_new_process("one_job", *job)[0] for _ in range(4)][1:]
            waits[name] = median(own["wall"] for own in turns)
            row(name, waits[name], turns[0]["gb"], waits["Bambi"] / waits[name])
    else:
        print("The Pakistan population is absent (tests/reference/README.md), so it is skipped.")
    heading("The automatic model", "rows", "wall s", "peak GB", "time ratio", "memory ratio")
    sizes = ["10000"] if options.quick else ["10000", "100000"]
    results = in_new_process("one_job", "automatic", "nuts", "1000", *sizes)[1:]
    for size, own in zip(sizes, results, strict=True):
        row(size, own["wall"], own["gb"], *(own[key] / results[0][key] for key in ("wall", "gb")))


def validation(_: argparse.Namespace) -> None:
    """Time cross-validation against the fits that it judges."""
    heading("Cross-validation", "call", "sampler", "fit s", "call s", "ratio")
    for job in ("loo", "compare"):
        for sampler in ("nuts", "gibbs"):
            turns = in_new_process("one_job", job, sampler)[1:]
            fitting, own = (median(turn[key] for turn in turns) for key in ("fit", "wall"))
            row(job, sampler, fitting, own, own / fitting)


def reruns(_: argparse.Namespace) -> None:
    """Count the seeds for which NUTS runs more than once on reduced corn."""
    heading("Reduced corn", "seeds", "ran again", "median s")
    fits = in_new_process("one_job", "reruns", "600")
    row(len(fits), sum(own["runs"] > 1 for own in fits), median(own["wall"] for own in fits))


@contextlib.contextmanager
def _released() -> Iterator[Path]:
    """Give a folder that holds the release's package and today's benchmarks."""
    here = Path(__file__).parent
    archive = subprocess.check_output(["git", "archive", _RELEASE, "pymc_sae"], cwd=here.parent)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        shutil.copytree(here, Path(folder, here.name))
        yield Path(folder)


def release(_: argparse.Namespace) -> None:
    """Time models without terms against the last release."""
    columns = "job", "wall s", "peak GB", "release's s", "release's GB", "ratio of times"
    heading(f"Against release {_RELEASE}", *columns)
    with _released() as folder:
        cache = {"PYMC_SAE_CACHE_DIR": str(folder / "cache")}
        places = [{}, {"cwd": folder, "env": cache}]

        def compare(name: str, turns: int, *job: str) -> None:
            runs = [in_new_process(*job, **place)[-1] for place in places * turns]
            now, then = (min(runs[k::2], key=lambda run: run["wall"]) for k in range(2))
            row(name, now["wall"], now["gb"], then["wall"], then["gb"], now["wall"] / then["wall"])

        for sampler in ("nuts", "gibbs"):
            for case in ("corn", "5k", "100k"):
                compare(f"GDM, {sampler}, {case}", 3, "one_fit", sampler, "corn", case)
        compare("exact DG and means, 30,000 areas", 1, "one_job", "many_areas")
