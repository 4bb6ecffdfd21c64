"""The distribution of a unit's error in each draw, in the forms that a cell's sums need.

Those are strata to integrate over, a distribution function, and a way to draw single errors.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats, slices
from pymc_sae.constants.cells import (
    FAMILY_STRATUM_SCORES,
    HEAPED_STRATUM_CHANCE,
    INVERTED_ERRORS,
    INVERTED_RANGE_IN_SDS,
    LARGEST_QUANTILE_SCORE,
    MOST_EXPECTED_TAIL_UNITS,
    QUANTILE_SCORE_STEP,
    SAMPLE_STRATUM_CHANCE,
    SAMPLE_TAIL_EDGES,
    SIMULATED_UNITS,
    STRATUM_MOMENT_NODES,
)
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import (
    CELLS,
    SLOT_OF_CELL,
    ErrorTable,
)
from pymc_sae.structure.families.base import Values
from pymc_sae.structure.families.noise import Noise
from pymc_sae.structure.families.symmetric import SymmetricErrors

_TABLE_SCORES = np.arange(0, LARGEST_QUANTILE_SCORE + QUANTILE_SCORE_STEP, QUANTILE_SCORE_STEP)
_FAMILY_TAIL_CHANCES = special.ndtr(-np.array(FAMILY_STRATUM_SCORES))  # falling from one half
_SLOT_CHANCES = np.bincount(SLOT_OF_CELL) / CELLS
_CHANCE_BEFORE_SLOT = np.r_[0, np.cumsum(_SLOT_CHANCES)]
_INVERTED_DRAWS = 200  # at a time, to save memory
_TINY = 1e-150  # in place of a 0 that would be divided by, or have an infinite normal score


def _moments(errors: Floats, shares: Floats) -> Floats:
    """Return the (moment, draw, band) of (draw, band, point) errors, as `Strata` lists them."""
    mean = np.average(errors, axis=-1, weights=shares)
    centred = errors - mean[..., None]
    variance = np.average(centred**2, axis=-1, weights=shares) + _TINY
    standardised = centred / np.sqrt(variance)[..., None]
    squares = standardised**2
    skewness = np.average(squares * standardised, axis=-1, weights=shares)
    kurtosis = np.average(squares**2, axis=-1, weights=shares)
    # Tied errors have no shape. Every other distribution meets this bound already.
    kurtosis = np.maximum(kurtosis, 1 + skewness**2)
    return np.array([mean, variance, skewness, kurtosis - 3])


def three_nodes(variance: Any, skewness: Any, excess_kurtosis: Any, added_variance: Any) -> Any:
    """Place three nodes that have a stratum's first four moments. The second is at its mean.

    A normal effect with the added variance is included, since the cumulants of a sum add up. Return
    how far the first is below the mean and the third above it, and then the three nodes' shares.
    """
    sd = np.sqrt(variance + added_variance)
    error_share = np.sqrt(variance) / sd
    total_skewness = skewness * error_share**3
    kurtosis = 3 + excess_kurtosis * error_share**4
    half_gap = np.sqrt(kurtosis - 0.75 * total_skewness**2)
    sds_below = half_gap - total_skewness / 2
    sds_above = half_gap + total_skewness / 2
    share_below = 1 / (2 * half_gap * sds_below)
    share_above = 1 / (2 * half_gap * sds_above)
    share_at_mean = np.maximum(1 - share_below - share_above, _TINY)
    return sd * sds_below, sd * sds_above, share_below, share_at_mean, share_above


class Strata(NamedTuple):
    """The errors, cut at some of their quantiles."""

    chances: Floats
    chances_beyond: Floats  # of an error further out on the same side
    # (stratum, moment, draw, band): the mean, the variance, the skewness and the excess kurtosis
    moments: Floats

    def in_band(self, band: int, draws: slice) -> "Strata":
        """Keep some draws of one band, whose axis is dropped."""
        return self._replace(moments=np.ascontiguousarray(self.moments[:, :, draws, band]))

    def nodes(self, stratum: int, added_variance: Floats | float) -> list[tuple[Floats, Floats]]:
        """List one band's three errors in a stratum, and their chances, as (draw, cell)."""
        mean, variance, skewness, excess_kurtosis = self.moments[stratum, :, :, None]
        below, above, *shares = three_nodes(variance, skewness, excess_kurtosis, added_variance)
        chances = [self.chances[stratum] * share for share in shares]
        return list(zip([mean - below, mean, mean + above], chances, strict=True))


def _at_scores(sizes: Floats, scores: Floats) -> Floats:
    """Interpolate each draw's quantiles at (draw, point) normal scores, which are not negative."""
    place = np.minimum(scores, LARGEST_QUANTILE_SCORE - QUANTILE_SCORE_STEP) / QUANTILE_SCORE_STEP
    step = place.astype(np.intp)
    flat_step = step + sizes.shape[1] * np.arange(len(sizes))[:, None]
    lower = sizes.take(flat_step)
    upper = sizes.take(flat_step + 1)
    return lower + (place - step) * (upper - lower)


def _upper_quantiles(family: SymmetricErrors, values: Values) -> Floats:
    """Invert a family's distribution function, as (draw, tabulated score)."""
    first_sd = np.sqrt(values[family.variances[0]])
    multiples = np.r_[0, np.geomspace(*INVERTED_RANGE_IN_SDS, INVERTED_ERRORS)]
    quantiles = []
    for draws in slices(len(first_sd), _INVERTED_DRAWS):
        errors = first_sd[draws] * multiples
        tail_chances = family.error_cdf(-errors, {name: values[name][draws] for name in values})
        scores = -special.ndtri(np.maximum(tail_chances, _TINY))
        for of_draw in zip(scores, errors, strict=True):
            quantiles.append(np.interp(_TABLE_SCORES, *of_draw))
    return np.array(quantiles)


@dataclass(frozen=True)
class FamilyStrata:
    """A family's errors, which have one band."""

    family: SymmetricErrors
    values: Values  # its parameters, as columns
    upper_quantiles: Floats  # (draw, tabulated score)
    strata: Strata
    quartile_range: Floats  # (draw, band)

    @classmethod
    def of(cls, family: SymmetricErrors, values: Values) -> "FamilyStrata":
        """Tabulate the quantiles, and take the strata's moments from them."""
        quantiles = _upper_quantiles(family, values)
        points, point_weights = np.polynomial.legendre.leggauss(STRATUM_MOMENT_NODES)
        moments = []
        for edges in itertools.pairwise(FAMILY_STRATUM_SCORES):
            scores = np.interp(points, [-1, 1], edges)
            shares = point_weights * np.exp(-(scores**2) / 2)
            errors = _at_scores(quantiles, scores[None, :])[:, None, :]
            moments += [_moments(-errors, shares), _moments(errors, shares)]
        chances = np.repeat(-np.diff(_FAMILY_TAIL_CHANCES), 2)
        strata = Strata(chances, np.repeat(_FAMILY_TAIL_CHANCES[1:], 2), np.array(moments))
        upper_quartile = _at_scores(quantiles, special.ndtri([[0.75]]))
        return cls(family, values, quantiles, strata, 2 * upper_quartile)

    def tail_chance(self, n_units: Floats) -> Floats:
        """Return each cell's chance in either simulated tail, which starts at a stratum's edge."""
        is_too_near = 2 * n_units[:, None] * _FAMILY_TAIL_CHANCES[:-1] > MOST_EXPECTED_TAIL_UNITS
        chance = _FAMILY_TAIL_CHANCES[is_too_near.sum(axis=1)]
        return np.where(n_units > SIMULATED_UNITS, chance, 0.0)

    def cdf(self, errors: Floats, draws: slice, band: int) -> Floats:
        """Return the chances of errors below some (draw, cell) values."""
        values = {name: column[draws] for name, column in self.values.items()}
        return self.family.error_cdf(errors, values)

    def draw(
        self, noise: Noise, draws: slice, places: Floats, tail_chance: Floats, is_in_tail: Bools
    ) -> Floats:
        """Draw (draw, cell) errors, each from the tails or from between them."""
        signed = 2 * noise.uniform() - 1
        level = (1 - np.abs(signed)) / 2  # uniform up to one half
        between_tails = tail_chance + level * (1 - 2 * tail_chance)
        chance_beyond = np.where(is_in_tail, 2 * level * tail_chance, between_tails)
        sizes = _at_scores(self.upper_quantiles[draws], -special.ndtri(chance_beyond))
        return np.copysign(sizes, signed)


@dataclass(frozen=True)
class SampleStrata:
    """The sample's errors, before any area's shift."""

    quantiles: Any  # (draw, band, slot)
    strata: Strata
    quartile_range: Floats  # (draw, band)

    @classmethod
    def of(cls, quantiles: Any, has_heaps: bool) -> "SampleStrata":
        """Gather the table's slots into strata."""
        width = HEAPED_STRATUM_CHANCE if has_heaps else SAMPLE_STRATUM_CHANCE
        lower_edges = np.r_[SAMPLE_TAIL_EDGES, np.arange(0, 1, width)]
        edges = np.union1d(lower_edges, 1 - lower_edges)
        stratum_of_slot = np.searchsorted(edges, _CHANCE_BEFORE_SLOT[:-1], side="right")
        chances = []
        moments = []
        for stratum in np.unique(stratum_of_slot):
            slots = stratum_of_slot == stratum
            errors = quantiles[:, :, slots].astype(float, order="C")
            chances.append(_SLOT_CHANCES[slots].sum())
            moments.append(_moments(errors, _SLOT_CHANCES[slots]))
        strata = Strata(np.array(chances), np.zeros(len(chances)), np.array(moments))
        lower_slot, upper_slot = SLOT_OF_CELL[[CELLS // 4, 3 * CELLS // 4]]
        return cls(quantiles, strata, quantiles[:, :, upper_slot] - quantiles[:, :, lower_slot])

    def tail_chance(self, n_units: Floats) -> Floats:
        """Return 0 for each cell: these errors are bounded, so all of them are integrated."""
        return np.zeros(len(n_units))

    def cdf(self, errors: Floats, draws: slice, band: int) -> Floats:
        """Return the chances of errors below some (draw, cell) values."""
        tables = self.quantiles[draws, band]
        slots = [table.searchsorted(of_draw) for table, of_draw in zip(tables, errors, strict=True)]
        return _CHANCE_BEFORE_SLOT[np.array(slots)]

    def draw(
        self, noise: Noise, draws: slice, places: Floats, tail_chance: Floats, is_in_tail: Bools
    ) -> Floats:
        """Draw (draw, cell) errors, as for single units."""
        return ErrorTable(self.quantiles[draws], places).draw(noise)


ErrorStrata = FamilyStrata | SampleStrata
