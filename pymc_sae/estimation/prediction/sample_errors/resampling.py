"""Predicting from the sample's own errors, with their survey weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import SLICE_VALUES, Bools, Floats, Ints, slices, stream, sum_by
from pymc_sae._runtime.present.text import quoted
from pymc_sae._runtime.workers import map_on_threads, single_threaded_blas
from pymc_sae.constants.prediction import (
    FAR_ERROR_SDS,
    HEAP_REPLICATED_VALUES,
    SHIFT_EFFECT_VARIANCE_SHARE,
    SHIFT_MEAN_PRIOR_UNITS,
    SHIFT_VARIANCE_PRIOR_UNITS,
)
from pymc_sae.data.regression.robust import robust_range
from pymc_sae.data.sample.effective_sizes import effective_weights
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.prediction.rule import Finishing, draw_on_model_scale
from pymc_sae.estimation.prediction.sample_errors.heaping import (
    NO_HEAPS,
    Heaps,
    heaped_values,
    match_heaps,
    under_a_ceiling,
)
from pymc_sae.estimation.prediction.sample_errors.level_shifts import (
    binary_shifts,
    category_shifts,
    count_shifts,
    weights_of_the_unsampled,
)
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import (
    ErrorTable,
    band_knots,
    tabulate,
)
from pymc_sae.sampling.contract import Draws, some_draws
from pymc_sae.sampling.run import Run
from pymc_sae.structure.automatic.choosing import highest_prediction
from pymc_sae.structure.families import Multinomial
from pymc_sae.structure.families.base import FittedRows, Lookup
from pymc_sae.structure.families.noise import GeneratorNoise
from pymc_sae.structure.model import PartSample

Result = TypeVar("Result")

_MAIN_PART = 0
# Each block of draws reads the whole design, so a large sample's has this many if they fit.
_WANTED_BLOCK_DRAWS = 12


def checked_cut(errors: Any, cut: Any, default: str) -> float | None:
    """Check ``errors`` and ``error_cut``. Return the cut, or None for the family's errors."""
    is_number = isinstance(cut, Real) and not isinstance(cut, bool)
    if cut is not None and not (is_number and cut >= 1):
        raise DataError(
            f"error_cut must be a number of robust SDs, at least 1, or None, not {quoted(cut)}."
        )
    source = choose("errors", default if errors is None else errors, ("model", "sample"))
    if source == "model":
        return None
    return np.inf if cut is None else float(cut)


class _BootstrapBlock(NamedTuple):
    """A part's sampled units in a block of draws, with a Bayesian bootstrap for each draw."""

    draws: Lookup
    units: FittedRows
    shares: Floats  # (draw, unit): the bootstrap weights, which sum to 1 in each draw
    generators: list[np.random.Generator]  # one for each draw

    @property
    def has_spread(self) -> bool:
        """Whether the errors' SD differs between units."""
        return self.units.log_sd.shape[1] != 1

    def weighted_by_spread(self) -> "_BootstrapBlock":
        """Weight the shares by the spreads, so that spread times mean error is the mean residual.

        Skewed errors lean further where they are wider, so their plain mean would predict too low.
        """
        if not self.has_spread:
            return self
        shares = self.shares * np.exp(self.units.log_sd)
        return self._replace(shares=shares / shares.sum(axis=1, keepdims=True))


class _EffectiveSample(NamedTuple):
    """The sample's weights, scaled so that each area's sum to its effective sample size."""

    place: Ints  # of each unit, in the labels' order. A place's errors are alike in every period
    weight: Floats  # of each unit
    size: Floats  # of each place


class _ErrorMoments(NamedTuple):
    """The moments of the bootstrapped errors in a block of draws."""

    mean: Floats  # (draw, 1)
    variance: Floats  # (draw, 1)
    area_shifts: Floats  # (draw, area), or one column for all: added to the mean


@dataclass(frozen=True)
class SampleErrors:
    """A run's standardised errors, without those of some units."""

    run: Run
    set_aside: Ints  # the sorted positions in the sample of the units taken for mistakes
    # If given, every error stays and is cut at these, as in fits from before format 3.
    bounds: tuple[float, float] | None = None

    def _is_kept(self, sample: PartSample) -> Bools:
        return ~np.isin(sample.rows, self.set_aside)

    @cached_property
    def _samples(self) -> list[PartSample]:
        """Each part without the mistakes, in an order that does not depend on the table's."""
        run = self.run
        in_table_order = run.samples
        if run.structure.categories:
            in_table_order = run.structure.on_every_unit(run.data)
        samples = [sample.in_order(run.data.canonical_rows) for sample in in_table_order]
        if self.bounds:
            return samples
        return [sample.take(np.flatnonzero(self._is_kept(sample))) for sample in samples]

    @property
    def _main_sample(self) -> PartSample:
        return self._samples[_MAIN_PART]

    @cached_property
    def _at_posterior_mean(self) -> FittedRows:
        """The units at the posterior mean of every coefficient."""
        with single_threaded_blas:
            return self._main_sample.fitted_rows(self.run.draws.mean_of)

    @cached_property
    def trusted(self) -> Survey:
        """The data without the mistakes."""
        return self.run.data.without_rows(self.set_aside)

    def _survey_weights(self, sample: PartSample) -> Floats:
        weights = self.run.data.units.weight
        if weights is None:
            return np.ones(len(sample.y))
        census = self.run.data.census
        keeps_sampled_units = census is not None and census.links is not None
        if keeps_sampled_units and self.run.family.is_discrete and not self.run.has_old_level:
            weights = weights_of_the_unsampled(weights, self.run.data.areas.size.sum())
        relative_weights = (weights / weights.max())[sample.rows]
        # Rounded, so that the weights' scale cannot change a digit.
        return relative_weights.astype(np.float32).astype(float)

    def _map_bootstrap(
        self, part: int, draws: Draws, numbers: Ints, function: Callable[[_BootstrapBlock], Result]
    ) -> list[Result]:
        """Apply a function to each block of ``draws``, which are those ``numbers`` of each chain.

        A draw's bootstrap depends only on the seed, the part, the chain and the draw's number.
        """
        sample = self._samples[part]
        n_units = len(sample.y)
        weights = self._survey_weights(sample)
        seed = self.run.settings.seed
        draw_ids = [(chain, int(number)) for chain in range(draws.shape[0]) for number in numbers]
        flat_draws = {name: draws.flat(name) for name in self.run.structure.variables}

        def of_slice(block_draws: slice) -> Result:
            generators = [
                np.random.default_rng(stream(seed, "bootstrap", part, chain, number))
                for chain, number in draw_ids[block_draws]
            ]
            shares = weights * [rng.standard_exponential(n_units) for rng in generators]
            shares /= shares.sum(axis=1, keepdims=True)
            lookup = some_draws(flat_draws, block_draws)
            return function(_BootstrapBlock(lookup, sample.fitted_rows(lookup), shares, generators))

        usual_size = SLICE_VALUES // (16 * n_units)
        largest_size = SLICE_VALUES // (2 * n_units)
        block_size = max(usual_size, min(largest_size, _WANTED_BLOCK_DRAWS))
        with single_threaded_blas:
            return list(map_on_threads(of_slice, slices(len(draw_ids), block_size)))

    def typical(self, name: str) -> Floats:
        """Return the coefficients that place a unit among the bands.

        They are the posterior means, with 0 for the clusters' effects.
        """
        means = self.run.draws.mean_of(name)
        clusters = self.run.structure.main.clusters
        if clusters is not None and name == clusters.name:
            return np.zeros_like(means)
        return means

    def _typical_fitted(self, sample: PartSample) -> Floats:
        with single_threaded_blas:
            return sample.part.mean.evaluate(sample.mean, self.typical)[0]

    @cached_property
    def knots(self) -> Floats:
        """The map from a unit's typical fitted value to its place among the bands."""
        is_banded = self.run.structure.local_errors and self.run.data.has_census
        return band_knots(self._typical_fitted(self._main_sample), is_banded)

    def places(self, sample: PartSample) -> Floats:
        """Return some sampled units' places among the bands."""
        return np.interp(self._typical_fitted(sample), *self.knots)

    @cached_property
    def _usual_range(self) -> tuple[float, float]:
        return robust_range(self._at_posterior_mean.errors[0], FAR_ERROR_SDS)

    @cached_property
    def _memberships(self) -> Floats:
        """How much each unit belongs to each band, as (unit, band)."""
        places = self.places(self._main_sample)
        band_centres = np.arange(np.ceil(places.max()) + 1)
        return np.maximum(1 - np.abs(places[:, None] - band_centres), 0)

    def _errors(self, block: _BootstrapBlock) -> Floats:
        """Return the errors to predict with. The part of one that is far out keeps its size.

        A far error of a unit with a small spread would otherwise grow several times over when a
        unit with the usual spread took it, and predict values that the survey never saw.
        """
        errors = block.units.errors
        if self.bounds:
            return np.clip(errors, *self.bounds)
        usual_part = np.clip(errors, *self._usual_range)
        if not block.has_spread or (usual_part == errors).all():
            return errors
        far_part = errors - usual_part
        spreads = np.exp(block.units.log_sd)
        memberships = self._memberships
        band_spreads = (block.shares * spreads) @ memberships / (block.shares @ memberships)
        usual_spreads = band_spreads @ memberships.T
        return usual_part + far_part * spreads / usual_spreads

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range of a prediction, which a mistake must not widen."""
        structure = self.run.structure
        most = structure.limits[1]
        has_ceiling = structure.local_errors and self.run.data.has_census
        if has_ceiling and len(self.set_aside) and not self.bounds:
            most = min(highest_prediction(structure.response, self._main_sample.y), most)
        return structure.least, most

    @cached_property
    def _shift_variance_from_effects(self) -> Floats:
        """What the uncertainty of each place's effect adds to the variance of its shift."""
        part = self.run.structure.main
        posterior_variance = self.run.draws.flat(part.lasting.name).var(axis=0)
        if part.lasting is part.areas:
            posterior_variance = posterior_variance[self.run.data.areas.by_label]
        # Shifts are standardised errors, which each unit multiplies by its spread.
        to_error_scale = np.exp(-2 * self._at_posterior_mean.log_sd.mean())
        return SHIFT_EFFECT_VARIANCE_SHARE * posterior_variance * to_error_scale

    @cached_property
    def _shift_variance_prior_units(self) -> float:
        """The units added to an area's sample size, in the variance of its shift.

        With area means alone, skew is left in the errors. An area's long tail is then less well
        known, so there are fewer.
        """
        errors = self._at_posterior_mean.errors[0]
        if self.run.data.has_census or self.bounds or not self.run.family.is_mixture:
            return SHIFT_VARIANCE_PRIOR_UNITS
        skewness = np.mean((errors - errors.mean()) ** 3) / (errors.std() ** 3 or 1)
        return SHIFT_VARIANCE_PRIOR_UNITS / max(abs(float(skewness)), 1)

    @cached_property
    def _effective_sample(self) -> _EffectiveSample:
        data = self.run.data
        n_areas = len(data.areas.n)
        area = data.units.area[self._main_sample.rows]
        weight = effective_weights(area, self._survey_weights(self._main_sample), n_areas)
        place = data.sorted_places[1][area]
        return _EffectiveSample(place, weight, sum_by(place, weight, len(data.places)))

    def _area_shifts(self, centred: Floats, variance: Floats, block: _BootstrapBlock) -> Floats:
        """Draw each area's departure from the errors' mean, given the errors less that mean."""
        place, weight, effective_size = self._effective_sample
        n_places = len(effective_size)
        totals = np.array([sum_by(place, of_draw, n_places) for of_draw in centred * weight])
        shift_mean = totals / (effective_size + SHIFT_MEAN_PRIOR_UNITS)
        sampling_variance = variance / (effective_size + self._shift_variance_prior_units)
        shift_sd = np.sqrt(sampling_variance + self._shift_variance_from_effects)
        normals = np.array([rng.standard_normal(n_places) for rng in block.generators])
        return (shift_mean + shift_sd * normals)[:, self.run.data.sorted_places[1]]

    def _block_moments(self, errors: Floats, block: _BootstrapBlock) -> _ErrorMoments:
        mean = (block.shares * errors).sum(axis=1, keepdims=True)
        centred = errors - mean
        variance = (block.shares * centred**2).sum(axis=1, keepdims=True)
        if not self.run.structure.local_errors:
            return _ErrorMoments(mean, variance, np.zeros((len(errors), 1)))
        return _ErrorMoments(mean, variance, self._area_shifts(centred, variance, block))

    def tables(self, draws: Draws, numbers: Ints) -> tuple[Any, Floats]:
        """Return the (draw, band, slot) errors, and the (area, draw) shifts to add to them."""
        places = self.places(self._main_sample)

        def of_block(block: _BootstrapBlock) -> tuple[Any, Floats]:
            errors = self._errors(block)
            table = tabulate(errors, block.shares, places)
            return table, self._block_moments(errors, block).area_shifts

        by_block = self._map_bootstrap(_MAIN_PART, draws, numbers, of_block)
        tables, shifts = zip(*by_block, strict=True)
        return np.concatenate(tables), np.ascontiguousarray(np.concatenate(shifts).T)

    def moments(self, draws: Draws, numbers: Ints, pooled: bool = False) -> tuple[Floats, Floats]:
        """Return the errors' mean, by draw and unless pooled by area, and their variance."""

        def of_block(block: _BootstrapBlock) -> tuple[Floats, Floats]:
            if self.bounds:
                moments = self._block_moments(self._errors(block), block)
            else:
                moments = self._block_moments(block.units.errors, block.weighted_by_spread())
            mean = moments.mean if pooled else moments.mean + moments.area_shifts
            return mean, moments.variance[:, 0]

        by_block = self._map_bootstrap(_MAIN_PART, draws, numbers, of_block)
        means, variances = zip(*by_block, strict=True)
        return np.concatenate(means), np.concatenate(variances)

    def _replicates(self, is_kept: Bools) -> Floats:
        """Predict the kept sampled units afresh, as (draw, unit) on the model's scale."""
        numbers = self.run.draws.spaced(HEAP_REPLICATED_VALUES // len(is_kept))
        places = self.places(self._main_sample)
        family = self.run.family

        def of_block(block: _BootstrapBlock) -> Floats:
            units = block.units
            table = ErrorTable(tabulate(self._errors(block), block.shares, places), places)
            noise = GeneratorNoise(block.generators[0], units.fitted.shape)
            y = draw_on_model_scale(family, block.draws, units.fitted, units.log_sd, noise, table)
            return y[:, is_kept]

        draws = self.run.draws.take(numbers)
        return np.concatenate(self._map_bootstrap(_MAIN_PART, draws, numbers, of_block))

    @cached_property
    def heaps(self) -> Heaps:
        """How local errors round their predictions."""
        if not self.run.structure.local_errors:
            return NO_HEAPS
        sample = self._main_sample
        is_kept = self._is_kept(sample)
        raw = self.run.data.units.raw[sample.rows][is_kept]
        ends = heaped_values(raw)
        ceiling = self.run.data.bounds[1]
        has_ceiling = np.isfinite(ceiling) and not self.bounds
        if not (ends.size or has_ceiling):
            return NO_HEAPS
        replicates = self._replicates(is_kept)
        if has_ceiling:
            share_beyond = float((self.run.data.response.inverse(replicates) > ceiling).mean())
            ends = np.append(ends, under_a_ceiling(raw, share_beyond))
        if not ends.size:
            return NO_HEAPS
        weight = self._survey_weights(sample)[is_kept]
        return match_heaps(raw, sample.y[is_kept], weight, replicates, ends)

    @property
    def finishing(self) -> Finishing:
        """The limits and the rounding of predictions."""
        return Finishing(self.limits, self.heaps if self.run.family.has_errors else NO_HEAPS)

    def _part_shifts(self, part: int, draws: Draws, numbers: Ints) -> Floats:
        family = self._samples[part].part.family
        if not (family.is_binary or family.is_count):
            return np.zeros(draws.shape[0] * len(numbers))
        shifts = binary_shifts if family.is_binary else count_shifts
        by_block = self._map_bootstrap(
            part, draws, numbers, lambda block: shifts(family, block.units, block.shares)
        )
        return np.concatenate(by_block)

    def level_shifts(self, draws: Draws, numbers: Ints) -> Floats:
        """Return the (part, draw) shifts at which discrete parts match the weighted sample."""
        family = self.run.family
        if not isinstance(family, Multinomial):
            parts = range(len(self._samples))
            return np.array([self._part_shifts(part, draws, numbers) for part in parts])

        def of_block(block: _BootstrapBlock) -> Floats:
            further = [sample.fitted_rows(block.draws) for sample in self._samples[1:]]
            return category_shifts(family, [block.units, *further], block.shares)

        return np.concatenate(self._map_bootstrap(_MAIN_PART, draws, numbers, of_block)).T
