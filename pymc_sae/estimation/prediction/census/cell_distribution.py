"""The predictive distribution of one unit of a cell, and integrals over it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae.constants.cells import (
    DOMINANT_EFFECT_NODES,
    DOMINANT_EFFECT_QUARTILE_SHARE,
    DOMINANT_EFFECT_VARIANCE_SHARE,
    LOG_ODDS_EFFECT_NODES,
    NARROW_EFFECT_NODES,
    WIDE_EFFECT_QUARTILE_SHARE,
)
from pymc_sae.estimation.prediction.census.cell_kernel import ByCell, integrals_in_band
from pymc_sae.estimation.prediction.census.error_strata import ErrorStrata, Strata
from pymc_sae.estimation.prediction.census.kernel import CODE_OF_KIND
from pymc_sae.estimation.prediction.census.kernel_arrays import Posterior
from pymc_sae.estimation.prediction.rule import Finishing, to_original_scale
from pymc_sae.estimation.targets.measures import unit_values
from pymc_sae.structure.families.noise import Noise
from pymc_sae.structure.model import Structure

# A line is sought on the scale of asinh(y), within these bounds, and to a float's precision.
_FURTHEST_ASINH = 300.0
_BISECTIONS = 100


def _normal_nodes(count: int) -> list[tuple[float, float]]:
    """List Gauss-Hermite nodes for a standard normal, with their chances."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(nodes, weights / weights.sum(), strict=True))


_NARROW_EFFECTS = _normal_nodes(NARROW_EFFECT_NODES)
_DOMINANT_EFFECTS = _normal_nodes(DOMINANT_EFFECT_NODES)
_LOG_ODDS_EFFECTS = _normal_nodes(LOG_ODDS_EFFECT_NODES)


def lines_on_model_scale(structure: Structure, finishing: Finishing, lines: Floats) -> Floats:
    """Find the values below which a prediction is under each line, after limits and rounding."""
    distinct_lines, line_of_row = np.unique(lines, return_inverse=True)
    under = np.full(len(distinct_lines), -_FURTHEST_ASINH)
    not_under = -under
    for _ in range(_BISECTIONS):
        middle = (under + not_under) / 2
        is_under = to_original_scale(structure, np.sinh(middle), finishing) < distinct_lines
        under = np.where(is_under, middle, under)
        not_under = np.where(is_under, not_under, middle)
    return np.sinh(not_under)[line_of_row]


def chance_above_hurdle(log_odds: Floats, effect_sd: Floats | None) -> Floats:
    """Return the chance of a response above 0, averaged over any unnamed cluster's effect."""
    if effect_sd is None:
        return special.expit(log_odds)
    chance = np.zeros(log_odds.shape)
    for normal, normal_chance in _LOG_ODDS_EFFECTS:
        chance += normal_chance * special.expit(log_odds + effect_sd * normal)
    return np.minimum(chance, 1)


@dataclass(frozen=True)
class CellDistribution:
    """On the model's scale, a unit is its cell's location + spread * (error + effect).

    Arrays are (draw, cell), or broadcast to that. The cells lie between the same two bands.
    """

    structure: Structure
    finishing: Finishing
    kernel_arrays: Posterior | None  # None to integrate in NumPy, which is slower
    errors: ErrorStrata
    draws: slice
    location: Floats
    spread: Floats
    effect_sd: Floats | None  # of an unnamed cluster's effect, in units of the spread
    places: Floats  # of the cells among the bands
    tail_chance: Floats  # of each cell's errors, on either side, that are not integrated

    def _bands(self) -> Iterator[tuple[int, Floats]]:
        """Yield the bands that the cells draw errors from, with each cell's chance of doing so."""
        lower_band = int(self.places[0])
        upper_chance = self.places - lower_band
        yield lower_band, 1 - upper_chance
        if upper_chance.any():
            yield lower_band + 1, upper_chance

    def draw(self, noise: Noise, is_in_tail: Bools) -> Floats:
        """Simulate one unit of each cell, with an error from the tails or from between them."""
        errors = self.errors.draw(noise, self.draws, self.places, self.tail_chance, is_in_tail)
        if self.effect_sd is not None:
            normal, _ = noise.normal_and_uniform()
            errors = errors + self.effect_sd * normal
        y = self.location + self.spread * errors
        return to_original_scale(self.structure, y, self.finishing)

    def expected_values(self, kinds: list[str], arguments: Floats) -> Floats:
        """Return (kind, draw, cell) expected values of a unit whose error is between the tails."""
        expected = np.zeros((len(kinds), *self.location.shape))
        for band, band_chance in self._bands():
            # A stratum that a cell does not use may hold infinities, so 0 cannot weight it.
            is_between = self.errors.strata.chances_beyond[:, None] >= self.tail_chance
            is_used = is_between & (band_chance > 0)
            expected += band_chance * self._over_effect(band, is_used, kinds, arguments)
        return expected / (1 - 2 * self.tail_chance)

    def _over_effect(
        self, band: int, is_used: Bools, kinds: list[str], arguments: Floats
    ) -> Floats:
        """Integrate over one band's errors and any effect."""
        strata = self.errors.strata.in_band(band, self.draws)
        over_errors = partial(self._over_errors, strata, kinds, arguments)
        if self.effect_sd is None:
            return over_errors(is_used, self.location, np.zeros((1, 1)))
        integrals = over_errors(is_used, self.location, self.effect_sd**2)
        is_dominant = self.effect_sd > DOMINANT_EFFECT_QUARTILE_SHARE * self._quartile_range(band)
        if not is_dominant.any():
            return integrals

        is_needed = is_used & is_dominant.any(axis=0)
        outer_sd = np.sqrt(DOMINANT_EFFECT_VARIANCE_SHARE) * self.effect_sd * self.spread
        inner_variance = (1 - DOMINANT_EFFECT_VARIANCE_SHARE) * self.effect_sd**2
        if_dominant = np.zeros(integrals.shape)
        for normal, chance in _DOMINANT_EFFECTS:
            location = self.location + outer_sd * normal
            if_dominant += chance * over_errors(is_needed, location, inner_variance)
        return np.where(is_dominant, if_dominant, integrals)

    def _over_errors(
        self,
        strata: Strata,
        kinds: list[str],
        arguments: Floats,
        is_used: Bools,
        location: Floats,
        effect_variance: Floats,
    ) -> Floats:
        """Integrate over the (stratum, cell) pairs that are used, with a normal effect added."""
        if self.kernel_arrays is not None:
            units = ByCell.of(location, self.spread, effect_variance)
            codes = np.array([CODE_OF_KIND[kind] for kind in kinds])
            compiled = integrals_in_band(
                self.kernel_arrays, strata, is_used, units, codes, arguments
            )
            return compiled.swapaxes(1, 2)
        integrals = np.zeros((len(kinds), *location.shape))
        for stratum, is_in_cell in enumerate(is_used):
            for errors, chance in strata.nodes(stratum, effect_variance):
                y = to_original_scale(
                    self.structure, location + self.spread * errors, self.finishing
                )
                for integral, kind, argument in zip(integrals, kinds, arguments, strict=True):
                    integral += np.where(is_in_cell, chance * unit_values(kind, argument, y), 0.0)
        return integrals

    def _quartile_range(self, band: int) -> Floats:
        return self.errors.quartile_range[self.draws, band, None]

    def chance_below(self, thresholds: Floats) -> Floats:
        """Return the chance that a unit is below its cell's threshold, on the model's scale."""
        errors = (thresholds - self.location) / self.spread
        chance = np.zeros(errors.shape)
        for band, band_chance in self._bands():
            chance += band_chance * self._cdf_in_band(errors, band)
        return np.clip(chance, 0, 1)

    def _cdf_in_band(self, limits: Floats, band: int) -> Floats:
        """Return the distribution function of the error plus any effect."""
        if self.effect_sd is None:
            return self.errors.cdf(limits, self.draws, band)
        is_wide = self.effect_sd > WIDE_EFFECT_QUARTILE_SHARE * self._quartile_range(band)
        if_narrow = np.zeros(limits.shape)
        if not is_wide.all():
            for normal, chance in _NARROW_EFFECTS:
                largest_errors = limits - self.effect_sd * normal
                if_narrow += chance * self.errors.cdf(largest_errors, self.draws, band)
        if_wide = np.zeros(limits.shape)
        if is_wide.any():
            strata = self.errors.strata.in_band(band, self.draws)
            for stratum in range(len(strata.chances)):
                for errors, node_chance in strata.nodes(stratum, 0.0):
                    if_wide += node_chance * special.ndtr((limits - errors) / self.effect_sd)
        return np.where(is_wide, if_wide, if_narrow)
