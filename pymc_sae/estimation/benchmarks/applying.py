"""Benchmarking the draws of a request's targets."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.estimation.benchmarks.by_target import benchmarks_by_target
from pymc_sae.estimation.benchmarks.categories import (
    benchmarked_sets,
    joint_error_scores,
    left_out_together,
    raked_to_one,
)
from pymc_sae.estimation.benchmarks.constraint import Constraint
from pymc_sae.estimation.benchmarks.figures import (
    Figures,
    benchmark_figures,
    benchmark_level,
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
    figures: dict[Target, Figures]  # of the targets that have any
    region: dict[Target, Ints]  # which of its figures each group that moves adds up to
    category_sets: list[list[Target]]  # those of the targets that together make up everyone

    @classmethod
    def checked(
        cls, predictor: Predictor, targets: list[Target], groups: Grouping, benchmark: Any
    ) -> "Benchmark":
        """Check the ``benchmark`` argument, for a table of these targets and groups."""
        data = predictor.run.data
        figures = {}
        region = {}
        moved = groups if groups.of_area is None else predictor.grouping(None)
        for target, of_target in benchmarks_by_target(targets, benchmark).items():
            regions = predictor.grouping(benchmark_level(of_target))
            # Regions that cut across areas are refused, in the words of the table's own groups.
            region[target] = regions_of(data, groups if regions.of_area is None else moved, regions)
            figures[target] = benchmark_figures(data, target, regions, of_target)
        category_sets = benchmarked_sets(data, targets, figures)
        for categories in category_sets:
            together = left_out_together([figures[target] for target in categories])
            figures.update(zip(categories, together, strict=True))
        return cls(predictor.run, moved, figures, region, category_sets)

    def _sizes(self, target: Target) -> Floats:
        """Return what a target's value for each unit is multiplied by, in each group that moves."""
        return self.moved.mass if target.is_total else np.ones(len(self.moved.labels))

    def _one_target(
        self, target: Target, predicted: Predicted, error_scores: Floats | None = None
    ) -> Predicted:
        """Move one target's draws onto its figures."""
        region = self.region[target]
        weights = self.moved.weights(target)
        # A group with no exposure has no rate, and adds nothing to its region's.
        has_weight = np.ones(len(region), bool) if weights is None else weights > 0
        figures = self.figures[target]
        if figures.covered is not None:
            has_weight &= figures.covered
        draws = predicted.values.copy()
        if np.isnan(draws[:, has_weight]).any():
            return predicted
        bounds = np.outer(target.bounds(*_response_range(self.run)), self._sizes(target))
        constraint = Constraint(
            figures,
            region[has_weight],
            None if weights is None else weights[has_weight],
            bounds[:, has_weight],
            self.run.settings.seed,
            error_scores,
        )
        draws[:, has_weight] = constraint.apply(draws[:, has_weight])
        # Where a figure holds the areas, means are reported: they add up, and it bounds them.
        is_held = ~np.isnan(figures.values) & (figures.same_survey | (figures.sd == 0))
        is_bounded = is_held[region] & has_weight
        return Predicted(draws, predicted.numbers, predicted.heavy & ~is_bounded)

    def _every_category(
        self, targets: list[Target], predictions: list[Predicted]
    ) -> list[Predicted]:
        """Move each category's draws onto its figures, and then rake them to sum to 1."""
        figures = self.figures[targets[0]]
        n_draws = len(predictions[0].values)
        scores: Any = [None] * len(targets)
        if figures.same_survey:
            seed = self.run.settings.seed
            scores = joint_error_scores(self.run.data, figures.groups, n_draws, seed)
        moved = list(map(self._one_target, targets, predictions, scores))

        sizes = self._sizes(targets[0])
        moved_shares = np.stack([each.values / sizes for each in moved], axis=-1)
        unmoved_shares = np.stack([each.values / sizes for each in predictions], axis=-1)
        region = self.region[targets[0]]
        shares = raked_to_one(moved_shares, unmoved_shares, self.moved.mass, region, figures)
        return [replace(each, source=shares[..., k] * sizes) for k, each in enumerate(moved)]

    def apply(self, predictions: dict[Target, Predicted]) -> dict[Target, Predicted]:
        """Benchmark each target that has figures, from its draws for the groups that move."""
        moved: dict[Target, Predicted] = {}
        for targets in self.category_sets:
            results = self._every_category(targets, [predictions[target] for target in targets])
            moved.update(zip(targets, results, strict=True))
        for target in self.figures:
            if target not in moved:
                moved[target] = self._one_target(target, predictions[target])
        return predictions | moved
