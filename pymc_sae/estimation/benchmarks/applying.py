"""Benchmarking the draws of a request's targets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Ints
from pymc_sae.estimation.benchmarks.constraint import Constraint
from pymc_sae.estimation.benchmarks.figures import (
    Figures,
    benchmark_figures,
    benchmark_level,
    check_benchmark,
)
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.overlaps import regions_of
from pymc_sae.estimation.prediction.predictor import Predicted, Predictor
from pymc_sae.estimation.targets.target import Target
from pymc_sae.sampling.run import Run


def _response_range(run: Run) -> tuple[float, float]:
    """Return the range that the transform, the model and the response's values all allow."""
    least, most = run.data.bounds
    return max(least, run.data.response.least, run.structure.least), most


@dataclass(frozen=True)
class Benchmark:
    """A checked benchmark: which groups move, and to what figures."""

    run: Run
    moved: Grouping  # the areas, unless the table's groups cut across them
    region: Ints  # which figure each of those adds up to
    figures: dict[Target, Figures]

    @classmethod
    def checked(
        cls, predictor: Predictor, targets: list[Target], groups: Grouping, benchmark: Any
    ) -> "Benchmark":
        """Check the ``benchmark`` argument, for a table of these targets and groups."""
        data = predictor.run.data
        regions = predictor.grouping(benchmark_level(benchmark))
        if groups.of_area is not None and regions.of_area is not None:
            moved = predictor.grouping(None)
        else:
            moved = groups
        region = regions_of(data, moved, regions)
        check_benchmark(targets, benchmark)
        figures = {
            target: benchmark_figures(data, target, regions, benchmark) for target in targets
        }
        return cls(predictor.run, moved, region, figures)

    def _one_target(self, target: Target, predicted: Predicted) -> Predicted:
        """Move one target's draws onto its figures."""
        if np.isnan(predicted.values).any():
            return predicted
        figures = self.figures[target]
        sizes = self.moved.mass if target.kind == "total" else np.ones(len(self.region))
        bounds = np.outer(target.bounds(*_response_range(self.run)), sizes)
        weights = self.moved.weights(target)
        constraint = Constraint(figures, self.region, weights, bounds, self.run.settings.seed)
        # Where a figure holds the areas, means are reported: they add up, and it bounds them.
        is_held = ~np.isnan(figures.values) & (figures.same_survey | (figures.sd == 0))
        heavy = predicted.heavy & ~is_held[self.region]
        return Predicted(constraint.apply(predicted.values), predicted.numbers, heavy)

    def apply(self, predictions: dict[Target, Predicted]) -> dict[Target, Predicted]:
        """Benchmark each target's draws, which are for the groups that move."""
        return {
            target: self._one_target(target, predicted) for target, predicted in predictions.items()
        }
