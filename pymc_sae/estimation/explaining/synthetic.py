"""The synthetic estimate: what each area would get if the survey had not sampled it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_sae._runtime.arrays import Ints
from pymc_sae.data.population.census import Census
from pymc_sae.estimation.explaining.new_effects import with_new_effects
from pymc_sae.estimation.grouping import By, Grouping
from pymc_sae.estimation.prediction.area_values import area_values
from pymc_sae.estimation.prediction.census.job import Observed
from pymc_sae.estimation.prediction.census.posterior import CensusPosterior
from pymc_sae.estimation.prediction.from_means import finite_means
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.prediction.streamed import Values
from pymc_sae.structure.blocks import belongs_to_areas


class SyntheticPredictor(Predictor):
    """Predicts as another does, with new effects for every area, and keeps no unit's response."""

    def __init__(self, actual: Predictor, *, from_neighbours: bool) -> None:
        super().__init__(with_new_effects(actual.run, from_neighbours=from_neighbours))
        self._actual = actual

    def grouping(self, by: By) -> Grouping:
        """Find the groups, with no further pass over the census."""
        return self._actual.grouping(by)

    @cached_property
    def _synthetic_means(self) -> Values:
        if self.run.data.is_area_level:
            return area_values(self.run, as_unsampled=True)
        return finite_means(self.run, self._actual.errors, as_unsampled=True)

    def finite_means(self) -> Values:
        """Return the (draw, area) means that follow from area means alone."""
        return self._synthetic_means

    def observed(self, census: Census) -> Observed:
        """Keep no response."""
        return Observed(np.empty(0, np.int64), np.empty(0))

    def posterior(self, numbers: Ints) -> CensusPosterior:
        """Take the new effects. The errors are still the sample's, less what each area's share."""
        posterior = self._actual.posterior(numbers)
        draws = self.run.draws.take(numbers)
        posterior = replace(posterior, draws={name: draws.flat(name) for name in posterior.draws})
        errors = posterior.sample_errors
        if errors is None:
            return posterior
        typical = dict(errors.typical)
        for block in filter(belongs_to_areas, self.run.structure.main.mean):
            typical[block.name] = self.run.draws.mean_of(block.name)
        shifts = errors.area_shifts - errors.area_shifts.mean(axis=1, keepdims=True)
        return replace(
            posterior, sample_errors=errors._replace(area_shifts=shifts, typical=typical)
        )
