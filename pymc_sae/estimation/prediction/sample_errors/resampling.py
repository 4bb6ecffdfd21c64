"""Predicting from the sample's own errors, with their survey weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, Ints, blocks, stream, sum_by
from pymc_sae._runtime.present.text import choose, quoted
from pymc_sae._runtime.workers import map_on_threads, single_threaded_blas
from pymc_sae.data.regression.robust import robust_range
from pymc_sae.data.sample.effective_sizes import unit_worths
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.prediction.sample_errors.heaping import (
    NO_HEAPS,
    Heaps,
    heaped_values,
    match_heaps,
    under_a_ceiling,
)
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import (
    band_knots,
    draw_errors,
    tabulate,
)
from pymc_sae.sampling.contract import Draws, some_draws
from pymc_sae.sampling.run import Run
from pymc_sae.structure.automatic.choosing import highest_prediction
from pymc_sae.structure.families.base import Units
from pymc_sae.structure.model import PartSample

Result = TypeVar("Result")

# With local errors, an area's mean error is as uncertain as if so many units had measured it,
_ALLOWANCE_UNITS = 80
_POOLED_UNITS = 300  # and its own units' errors count against so many that average 0
_EFFECT_ALLOWANCE = 0.25  # of an area effect's posterior variance, since effects have long tails
_FAR = 6.0  # robust SDs, beyond which a unit's spread does not explain its error
_REPLICATED_VALUES = 200_000


def checked_cut(errors: Any, cut: Any, default: str) -> float | None:
    """Check ``errors`` and ``error_cut``. Give the cut for sample errors, or None for the law's."""
    is_number = isinstance(cut, Real) and not isinstance(cut, bool)
    if cut is not None and not (is_number and cut >= 1):
        raise DataError(
            f"error_cut must be a number of robust SDs, at least 1, or None, not {quoted(cut)}."
        )
    if choose("errors", default if errors is None else errors, ("model", "sample")) == "model":
        return None
    return np.inf if cut is None else float(cut)


class _Resampled(NamedTuple):
    """A part's units in some draws, each draw with a generator and Bayesian-bootstrap shares."""

    units: Units
    shares: Floats
    generators: list[np.random.Generator]


def _by_spread(some: _Resampled) -> Floats:
    """Weight the shares by the spreads, so that spread times mean error is the mean residual.

    Skewed errors lean further where they are wider, so their plain mean would predict too little.
    """
    if some.units.log_sd.shape[1] == 1:
        return some.shares
    shares = some.shares * np.exp(some.units.log_sd)
    return shares / shares.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class SampleErrors:
    """A run's standardised errors, without those of some units."""

    run: Run
    set_aside: Ints  # the sorted positions in the sample of the units taken for mistakes
    # If given, every error stays and is cut at these, as in fits from before format 3.
    bounds: tuple[float, float] | None = None

    def _in_canonical_order(self, sample: PartSample) -> PartSample:
        rank = np.argsort(self.run.data.canonical_rows)
        return sample.take(np.argsort(rank[sample.rows]))

    @cached_property
    def _samples(self) -> list[PartSample]:
        """Each part without the mistakes, in an order that does not depend on the table's."""
        ordered = map(self._in_canonical_order, self.run.samples)
        if self.bounds:
            return list(ordered)
        return [own.take(np.flatnonzero(~np.isin(own.rows, self.set_aside))) for own in ordered]

    @cached_property
    def _typical(self) -> Units:
        """The units at the posterior mean of every coefficient."""
        with single_threaded_blas:
            return self._samples[0].units(self.run.draws.mean_of)

    @cached_property
    def trusted(self) -> Survey:
        """The data without the mistakes."""
        return self.run.data.without_rows(self.set_aside)

    def _weights(self, sample: PartSample) -> Floats:
        if (given := self.run.data.units.weight) is None:
            return np.ones(len(sample.y))
        # Rounded, so that the weights' scale cannot change a digit.
        return (given / given.max())[sample.rows].astype(np.float32).astype(float)

    def _resampled(
        self, k: int, draws: Draws, numbers: Ints, use: Callable[[_Resampled], Result]
    ) -> list[Result]:
        """Use a part in blocks of draws. ``draws`` are those ``numbers`` of each chain."""
        sample, seed = self._samples[k], self.run.settings.seed
        positions = [(chain, int(number)) for chain in range(draws.shape[0]) for number in numbers]
        flat = {name: draws.flat(name) for name in self.run.structure.variables}
        weights, n = self._weights(sample), len(sample.y)

        def of_block(some: slice) -> Result:
            rngs = [
                np.random.default_rng(stream(seed, "bootstrap", k, *at)) for at in positions[some]
            ]
            shares = weights * [own.standard_exponential(n) for own in rngs]
            units = sample.units(some_draws(flat, some))
            return use(_Resampled(units, shares / shares.sum(axis=1, keepdims=True), rngs))

        # Each block reads the whole design, so a large sample's has several draws if they fit.
        size = max(BLOCK_VALUES // (16 * n), min(BLOCK_VALUES // (2 * n), 12))
        with single_threaded_blas:
            return list(map_on_threads(of_block, blocks(len(positions), size)))

    def typical(self, name: str) -> Floats:
        """Give the coefficients that place a unit among the bands: the means, less any clusters."""
        clusters = self.run.structure.main.clusters
        return self.run.draws.mean_of(name) * (clusters is None or name != clusters.name)

    def _typical_fitted(self, sample: PartSample) -> Floats:
        with single_threaded_blas:
            return sample.part.mean.evaluate(sample.mean, self.typical)[0]

    @cached_property
    def knots(self) -> Floats:
        """The map from a unit's typical fitted value to its place among the bands."""
        is_banded = self.run.structure.local_errors and self.run.data.has_census
        return band_knots(self._typical_fitted(self._samples[0]), is_banded)

    def places(self, sample: PartSample) -> Floats:
        """Give some sampled units' places among the bands."""
        return np.interp(self._typical_fitted(sample), *self.knots)

    @cached_property
    def _usual_range(self) -> tuple[float, float]:
        return robust_range(self._typical.errors[0], _FAR)

    @cached_property
    def _memberships(self) -> Floats:
        """How much each unit belongs to each band, as (unit, band)."""
        places = self.places(self._samples[0])
        return np.maximum(1 - np.abs(places[:, None] - np.arange(np.ceil(places.max()) + 1)), 0)

    def _errors(self, some: _Resampled) -> Floats:
        """Give the errors to predict with. The part of one that is far out keeps its own size.

        A far error of a unit with a small spread would otherwise grow several times over when a
        unit with the usual spread took it, and predict values that the survey never saw.
        """
        errors = some.units.errors
        if self.bounds:
            return np.clip(errors, *self.bounds)
        usual = np.clip(errors, *self._usual_range)
        if some.units.log_sd.shape[1] == 1 or (usual == errors).all():
            return errors
        spreads, memberships = np.exp(some.units.log_sd), self._memberships
        band_spreads = (some.shares * spreads) @ memberships / (some.shares @ memberships)
        return usual + (errors - usual) * spreads / (band_spreads @ memberships.T)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range of a prediction, which a mistake must not widen."""
        structure = self.run.structure
        has_ceiling = structure.local_errors and self.run.data.has_census
        if self.bounds or not (has_ceiling and len(self.set_aside)):
            return structure.least, structure.limits[1]
        most = highest_prediction(structure.response, self._samples[0].y)
        return structure.least, min(most, structure.limits[1])

    @cached_property
    def _effect_doubt(self) -> Floats:
        """Each area's allowance for its effect. As an error, it grows with a unit's spread."""
        variance = self.run.draws.flat(self.run.structure.main.mean.indexed[0].name).var(axis=0)
        return _EFFECT_ALLOWANCE * variance * np.exp(-2 * self._typical.log_sd.mean())

    @cached_property
    def _allowance_units(self) -> float:
        """Area means leave skew in the errors, and an area's own long tail is then less known."""
        errors = self._typical.errors[0]
        if self.run.data.has_census or self.bounds or not self.run.law.is_mixture:
            return _ALLOWANCE_UNITS
        skewness = np.mean((errors - errors.mean()) ** 3) / (errors.std() ** 3 or 1)
        return _ALLOWANCE_UNITS / max(abs(float(skewness)), 1)

    @cached_property
    def _worths(self) -> tuple[Ints, Floats, Floats]:
        """Each unit's area and share of its effective sample size, and each area's size."""
        weight, count = self._weights(self._samples[0]), len(self.run.data.areas.n)
        area = self.run.data.units.area[self._samples[0].rows]
        worth = unit_worths(area, weight, count)
        return area, worth, sum_by(area, worth, count)

    def _moments(self, errors: Floats, some: _Resampled) -> tuple[Floats, Floats, Floats]:
        """Give the errors' mean and variance, and each area's departure from that mean."""
        mean = (some.shares * errors).sum(axis=1, keepdims=True)
        variance = (some.shares * (errors - mean) ** 2).sum(axis=1, keepdims=True)
        if not self.run.structure.local_errors:
            return mean, variance, np.zeros((len(errors), 1))
        areas, (area, worth, size) = self.run.data.areas, self._worths
        count = len(size)
        own = np.array([sum_by(area, row, count) for row in (errors - mean) * worth])
        noise = np.array([rng.standard_normal(count) for rng in some.generators])
        doubt = np.sqrt(variance / (size + self._allowance_units) + self._effect_doubt)
        doubt *= noise[:, np.argsort(areas.by_label)]
        return mean, variance, own / (size + _POOLED_UNITS) + doubt

    def tables(self, draws: Draws, numbers: Ints) -> tuple[Any, Floats]:
        """Give the (draw, band, slot) errors, and the (area, draw) shifts to add to them."""
        places = self.places(self._samples[0])

        def of_block(some: _Resampled) -> tuple[Any, Floats]:
            errors = self._errors(some)
            return tabulate(errors, some.shares, places), self._moments(errors, some)[2]

        tables, shifts = zip(*self._resampled(0, draws, numbers, of_block), strict=True)
        return np.concatenate(tables), np.ascontiguousarray(np.concatenate(shifts).T)

    def moments(self, draws: Draws, numbers: Ints) -> tuple[Floats, Floats]:
        """Give the errors' mean, by draw and area, and their variance by draw."""

        def of_block(some: _Resampled) -> tuple[Floats, Floats]:
            if self.bounds:
                errors = self._errors(some)
            else:
                errors, some = some.units.errors, some._replace(shares=_by_spread(some))
            mean, variance, shifts = self._moments(errors, some)
            return mean + shifts, variance[:, 0]

        means, variances = zip(*self._resampled(0, draws, numbers, of_block), strict=True)
        return np.concatenate(means), np.concatenate(variances)

    @cached_property
    def heaps(self) -> Heaps:
        """How local errors round their predictions."""
        sample = self._samples[0]
        raw, kept = self.run.data.units.raw[sample.rows], ~np.isin(sample.rows, self.set_aside)
        ends, ceiling = heaped_values(raw[kept]), self.run.data.bounds[1]
        has_ceiling = np.isfinite(ceiling) and not self.bounds
        if not (self.run.structure.local_errors and (ends.size or has_ceiling)):
            return NO_HEAPS
        numbers = self.run.draws.spaced(_REPLICATED_VALUES // len(raw))
        places = self.places(sample)

        def replicate(some: _Resampled) -> Floats:
            units = some.units
            table = tabulate(self._errors(some), some.shares, places)
            errors = draw_errors(some.generators[0], table, places)
            return np.asarray(units.fitted + np.exp(units.log_sd) * errors)[:, kept]

        draws = self.run.draws.take(numbers)
        replicates = np.concatenate(self._resampled(0, draws, numbers, replicate))
        if has_ceiling:
            share_beyond = float((self.run.data.response.inverse(replicates) > ceiling).mean())
            ends = np.append(ends, under_a_ceiling(raw[kept], share_beyond))
        if not ends.size:
            return NO_HEAPS
        weight = self._weights(sample)[kept]
        return match_heaps(raw[kept], sample.y[kept], weight, replicates, ends)

    def odds_shifts(self, draws: Draws, numbers: Ints) -> Floats:
        """Give the shift in log odds at which each draw gives the weighted share above 0."""
        law = self._samples[-1].part.law

        def of_block(some: _Resampled) -> Floats:
            units, shares = some.units, some.shares
            shift = np.zeros((len(shares), 1))
            for _ in range(3 * bool(np.ptp(units.y))):
                slope, curvature, _ = law.scores(units._replace(fitted=units.fitted + shift), shift)
                step = (shares * slope).sum(axis=1) / (shares * curvature).sum(axis=1)
                shift += np.clip(step, -1, 1)[:, None]
            return shift[:, 0]

        return np.concatenate(self._resampled(len(self._samples) - 1, draws, numbers, of_block))
