"""Benchmarking the draws of a request's targets."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.errors import DataError
from pymc_sae.estimation.benchmarks.categories import (
    complete_sets,
    joint_error_scores,
    left_out_together,
    raked_to_one,
)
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
    category_sets: list[list[Target]]  # those of the targets that together make up everyone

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
        if len(targets) > 1 and not all(each.same_survey for each in figures.values()):
            raise DataError(
                "The benchmark's figures are not this survey's direct estimates, and any others "
                "are for one target. Ask for one at a time."
            )
        category_sets = complete_sets(data, targets)
        for categories in category_sets:
            together = left_out_together([figures[target] for target in categories])
            figures.update(zip(categories, together, strict=True))
        return cls(predictor.run, moved, region, figures, category_sets)

    def _sizes(self, target: Target) -> Floats:
        """Return what a target's value for each unit is multiplied by, in each group that moves."""
        return self.moved.mass if target.is_total else np.ones(len(self.region))

    def _one_target(
        self, target: Target, predicted: Predicted, error_scores: Floats | None = None
    ) -> Predicted:
        """Move one target's draws onto its figures."""
        weights = self.moved.weights(target)
        # A group with no exposure has no rate, and adds nothing to its region's.
        has_weight = np.ones(len(self.region), bool) if weights is None else weights > 0
        figures = self.figures[target]
        if figures.covered is not None:
            has_weight &= figures.covered
        draws = predicted.values.copy()
        if np.isnan(draws[:, has_weight]).any():
            return predicted
        bounds = np.outer(target.bounds(*_response_range(self.run)), self._sizes(target))
        constraint = Constraint(
            figures,
            self.region[has_weight],
            None if weights is None else weights[has_weight],
            bounds[:, has_weight],
            self.run.settings.seed,
            error_scores,
        )
        draws[:, has_weight] = constraint.apply(draws[:, has_weight])
        # Where a figure holds the areas, means are reported: they add up, and it bounds them.
        is_held = ~np.isnan(figures.values) & (figures.same_survey | (figures.sd == 0))
        is_bounded = is_held[self.region] & has_weight
        return Predicted(draws, predicted.numbers, predicted.heavy & ~is_bounded)

    def _every_category(
        self, targets: list[Target], predictions: list[Predicted]
    ) -> list[Predicted]:
        """Move each category's draws onto its figures, and then rake them to sum to 1."""
        figures = self.figures[targets[0]]
        n_draws = len(predictions[0].values)
        scores = joint_error_scores(self.run.data, figures.groups, n_draws, self.run.settings.seed)
        moved = list(map(self._one_target, targets, predictions, scores))

        sizes = self._sizes(targets[0])
        moved_shares = np.stack([each.values / sizes for each in moved], axis=-1)
        unmoved_shares = np.stack([each.values / sizes for each in predictions], axis=-1)
        shares = raked_to_one(moved_shares, unmoved_shares, self.moved.mass, self.region, figures)
        return [replace(each, source=shares[..., k] * sizes) for k, each in enumerate(moved)]

    def apply(self, predictions: dict[Target, Predicted]) -> dict[Target, Predicted]:
        """Benchmark each target's draws, which are for the groups that move."""
        raked: dict[Target, Predicted] = {}
        for targets in self.category_sets:
            results = self._every_category(targets, [predictions[target] for target in targets])
            raked.update(zip(targets, results, strict=True))
        return {
            target: raked[target] if target in raked else self._one_target(target, predicted)
            for target, predicted in predictions.items()
        }
