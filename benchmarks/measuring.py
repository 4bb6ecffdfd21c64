"""Measuring one call, each in a process of its own."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

_MARK = "RESULT "
Measurement = dict[str, float]


def _core_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def measure(call: Callable[[], Any]) -> tuple[Any, Measurement]:
    """Give a call's result, its wall and core seconds, and the peak memory so far in GB."""
    wall, cores = time.perf_counter(), _core_seconds()
    result = call()
    wall, cores = time.perf_counter() - wall, _core_seconds() - cores
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    return result, {
        "wall": wall,
        "cores": cores,
        "gb": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }


def send(measurement: Measurement) -> None:
    """Pass a measurement to the process that started this one."""
    print(_MARK + json.dumps(measurement), flush=True)


def in_new_process(
    module: str,
    *arguments: str,
    limit: float | None = None,
    env: dict[str, str] | None = None,
    cwd: Path | None = None,
) -> list[Measurement]:
    """Run a benchmark module, and give what it sent. Past ``limit`` seconds it is stopped."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *arguments]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=limit)[0]
        except (subprocess.TimeoutExpired, KeyboardInterrupt) as stop:
            os.killpg(process.pid, signal.SIGKILL)  # its sampler's own processes too
            if isinstance(stop, KeyboardInterrupt):
                raise
            return []
    if process.returncode:
        raise RuntimeError(f"{' '.join(command[1:])} failed:\n{output[-2000:]}")
    return [
        json.loads(line.removeprefix(_MARK))
        for line in output.splitlines()
        if line.startswith(_MARK)
    ]


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    shown = (
        f"{cell:,.0f}"
        if isinstance(cell, float) and cell >= 100
        else f"{cell:.3g}"
        if isinstance(cell, float)
        else str(cell)
        for cell in cells
    )
    print("| " + " | ".join(shown) + " |", flush=True)


def heading(title: str, *columns: str) -> None:
    """Start a Markdown table."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))
