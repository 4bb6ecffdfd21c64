"""From the ``benchmark`` argument to a figure for each group."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.text import listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import OVERALL, By, Grouping
from pymc_sae.estimation.targets import Target
from pymc_sae.tables.labels import LabelMatcher


def benchmark_level(benchmark: Any) -> By:
    """Check the ``benchmark`` argument, and give the grouping that it is about."""
    if isinstance(benchmark, pd.Series):
        if not isinstance(benchmark.index.name, str):
            raise DataError(
                "A Series of benchmarks needs its index named after the grouping column, as in "
                'figures.rename_axis("province").'
            )
        return benchmark.index.name
    is_number = isinstance(benchmark, Real) and not isinstance(benchmark, bool)
    if not is_number and not (isinstance(benchmark, str) and benchmark == "direct"):
        raise DataError(
            f'benchmark must be a number, a Series or "direct", not {quoted(benchmark)}.'
        )
    return OVERALL


def check_benchmark(targets: list[Target], benchmark: Any) -> None:
    """Refuse targets that the benchmark cannot apply to."""
    if refused := [target.name for target in targets if not target.adds_up]:
        raise DataError(
            f"The target {listing(refused)} does not add up across areas, so it cannot be "
            "benchmarked. Means, totals, poverty rates, poverty gaps and theta can."
        )
    if len(targets) > 1 and not isinstance(benchmark, str):
        raise DataError("An outside benchmark is a figure for one target. Ask for one at a time.")


def outside_figures(benchmark: Any, groups: Grouping) -> Floats:
    """Match a number or a Series to the groups."""
    if not isinstance(benchmark, pd.Series):
        figures = np.array([float(benchmark)])
    else:
        matcher = LabelMatcher(groups.labels)
        positions = matcher.positions(benchmark.index, "the benchmark")
        counts = np.bincount(positions[positions >= 0], minlength=len(groups.labels))
        faults = {
            "has the unknown group": benchmark.index[positions < 0],
            "has no figure for": groups.labels[counts == 0],
            "has more than one figure for": groups.labels[counts > 1],
        }
        for fault, labels in faults.items():
            if len(labels):
                raise DataError(
                    f"The benchmark {fault} {listing(labels)}. It needs one figure for each "
                    f"{quoted(groups.labels.name)}."
                )
        matcher.report("the benchmark")
        values = pd.to_numeric(benchmark, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        figures = values[np.argsort(positions)]
    if not np.isfinite(figures).all():
        raise DataError(
            f"The benchmark for {listing(groups.labels[~np.isfinite(figures)])} is not a finite "
            "number."
        )
    return figures
