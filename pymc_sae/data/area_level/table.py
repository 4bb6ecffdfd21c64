"""Areas' direct estimates, as the observations of a model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae.constants.publication import ZERO_SD_TOLERANCE
from pymc_sae.data.observations import Observations, ReadOnlyArrays

RATE = "rate"
POSITIVE = "positive"
ANY = "any"
ESTIMATE_KINDS = (RATE, POSITIVE, ANY)


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectEstimates(Observations):
    """The estimates that a model reads, one a row. ``raw`` holds them as they were published."""


@dataclass(frozen=True, eq=False)
class Published(ReadOnlyArrays):
    """What the table says of every area. A blank is NaN."""

    estimate: Floats
    se: Floats

    @property
    def has_estimate(self) -> Bools:
        """Which areas were sampled."""
        return ~np.isnan(self.estimate)

    @property
    def has_usable_se(self) -> Bools:
        """Which standard errors are neither blank nor 0. One of 0 shows only that units agreed."""
        return self.se > ZERO_SD_TOLERANCE * np.abs(self.estimate)

    def as_observations(self, labels: pd.Index, x: Floats, is_used: Bools) -> DirectEstimates:
        """Make the rows of some areas, on the estimates' own scale."""
        area = np.flatnonzero(is_used)
        estimate = self.estimate[area]
        return DirectEstimates(labels[area], area, estimate, estimate, x[area])


@dataclass(frozen=True, eq=False)
class AreaTable(ReadOnlyArrays):
    """What area-level data have in place of sampled units."""

    kind: str  # one of ESTIMATE_KINDS
    kind_reason: str
    n: Floats  # each area's sampled units: 0 if it has no estimate, and NaN if they are not known
    clusters: Floats  # and its clusters
    columns: dict[str, str | None]  # the table's, by the argument of `prepare_areas`
    # None in a fit that was saved without microdata. An estimate from one unit is its response.
    published: Published | None
    correlation: float = 0.0  # of an area's sampling errors in adjacent surveyed periods

    @property
    def is_sampled(self) -> Bools:
        """Which areas have an estimate. That is known without microdata too."""
        return self.n != 0

    @property
    def first_stage_units(self) -> Floats:
        """Each area's clusters. Where none are counted, each unit is one."""
        return np.where(np.isnan(self.clusters), self.n, self.clusters)
