"""The sampled units, predicted as if they were not known. The survey shows what should come out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints, stream
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.constants.verdict import (
    FEWEST_REPLICATES,
    MOST_REPLICATES,
    REPLICATE_POOLS,
    REPLICATE_VALUES,
)
from pymc_sae.estimation.direct.weights import comparable, target_weights
from pymc_sae.estimation.prediction.rule import Finishing, draw_on_model_scale, to_original_scale
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import ErrorTable
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.prediction.sampled_units import replicated_responses
from pymc_sae.estimation.targets.poverty_lines import sample_lines
from pymc_sae.estimation.targets.target import MEAN, Target
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families.noise import GeneratorNoise

_Z_975 = 1.96  # the standard normal's 97.5% quantile


class Gap(NamedTuple):
    """One overall figure, from the model and from the survey."""

    model: float
    survey: float
    sd: float  # of the difference

    @property
    def size(self) -> float:
        """How far the model's figure is too high."""
        return self.model - self.survey

    @property
    def z(self) -> float:
        """The gap in standard errors."""
        return self.size / self.sd if self.sd > 0 else 0.0


@dataclass(frozen=True)
class Replicates:
    """Replicates of the sample, with errors from the family or from the sample itself."""

    run: Run
    errors: SampleErrors | None

    @cached_property
    def _values(self) -> tuple[Floats, Floats]:
        """(draw, unit) values on the model's scale and on the original one, in canonical order."""
        run = self.run
        order = run.data.canonical_rows
        n_draws = int(np.clip(REPLICATE_VALUES // len(order), FEWEST_REPLICATES, MOST_REPLICATES))
        draw_numbers = run.draws.spaced(n_draws)
        draws = run.draws.take(draw_numbers)
        rng = np.random.default_rng(stream(0, "replicates"))
        if run.family.is_discrete:
            structure = run.structure
            samples = [sample.in_order(order) for sample in structure.on_every_unit(run.data)]
            shifts = self.errors.level_shifts(draws, draw_numbers) if self.errors else None
            with single_threaded_blas:
                raw = replicated_responses(structure, samples, draws.flat, rng, shifts)
            return (raw > structure.levels[0]).astype(float) if structure.is_binary else raw, raw

        sample = run.samples[0].in_order(order)
        with single_threaded_blas:
            units = sample.fitted_rows(draws.flat)
        error_table = None
        if self.errors and run.family.has_errors:
            quantiles = self.errors.tables(draws, draw_numbers)[0]
            error_table = ErrorTable(quantiles, self.errors.places(sample))
        noise = GeneratorNoise(rng, units.fitted.shape)
        y = draw_on_model_scale(
            run.family, draws.flat, units.fitted, units.log_sd, noise, error_table
        )
        finishing = self.errors.finishing if self.errors else Finishing.of_model(run.structure)
        # Zeros that have a separate part stay as they are.
        raw = np.tile(run.data.units.raw[order], (len(y), 1))
        canonical_position = np.argsort(order)
        raw[:, canonical_position[sample.rows]] = to_original_scale(run.structure, y, finishing)
        return y, raw

    def _evaluate(self, target: Target, values: Floats, rows: Ints, copies: int = 1) -> Floats:
        """Give the target on (replicate, unit) values that hold the rows ``copies`` times over."""
        data = self.run.data
        weights = np.tile(target_weights(comparable(data))[rows], copies)
        lines = sample_lines(data, target)
        if lines is not None:
            lines = np.tile(lines[rows], copies)
        exposures = data.units.exposure
        if exposures is not None:
            exposures = np.tile(exposures[rows], copies)
        is_taken_as_mean = not target.predicts_units or target.kind == "total"
        evaluated = MEAN if is_taken_as_mean else target
        with np.errstate(all="ignore"):
            figures = evaluated.evaluate(values, weights, lines, exposures)
            return data.response.inverse(figures) if target.kind == "geometric_mean" else figures

    def _rows_and_values(self, target: Target, among: Bools | None) -> tuple[Ints, Floats]:
        """Give the rows that the target is of, ``among`` any given, and their replicates."""
        rows, values = self._all_rows_and_values(target)
        return (rows, values) if among is None else (rows[among[rows]], values[:, among[rows]])

    def _all_rows_and_values(self, target: Target) -> tuple[Ints, Floats]:
        """Give them in the whole sample, without its mistakes."""
        rows = self.run.data.canonical_rows
        on_model_scale, on_original_scale = self._values
        if not target.predicts_units:
            if self.run.family.is_discrete:  # every unit is replicated, even with a hurdle
                return rows, on_model_scale
            return rows[np.isin(rows, self.run.samples[0].rows)], on_model_scale
        is_kept = ~np.isin(rows, self.errors.set_aside if self.errors else [])
        return rows[is_kept], on_original_scale[:, is_kept]

    def _figures(self, target: Target, among: Bools | None = None, *, pooled: bool) -> Floats:
        """Give the target on each replicate, or on each of a few large pools of them."""
        rows, values = self._rows_and_values(target, among)
        pool_size = max(len(values) // REPLICATE_POOLS, 1) if pooled else 1
        n_pools = len(values) // pool_size
        pools = values[: n_pools * pool_size].reshape(-1, pool_size * len(rows))
        return self._evaluate(target, pools, rows, pool_size)

    def in_the_survey(self, target: Target, among: Bools | None = None) -> float:
        """Give the target on the responses themselves."""
        units = self.run.data.units
        rows, _ = self._rows_and_values(target, among)
        if target.predicts_units:
            observed = units.raw
        elif self.run.structure.is_binary:
            observed = self.run.samples[0].y
        else:
            observed = units.y
        return float(self._evaluate(target, observed[rows][None], rows)[0])

    def gap(self, target: Target, among: Bools | None = None) -> Gap:
        """Compare the replicates with the survey. A total is taken as a mean."""
        figures = self._figures(target, among, pooled=False)
        if target.is_share_of_some and not np.isnan(figures).all():
            figures = figures[~np.isnan(figures)]  # the replicates with someone in the denominator
        survey = self.in_the_survey(target, among)
        with np.errstate(invalid="ignore"):  # an undefined ratio is infinite
            lower, median, upper = np.quantile(figures, [0.025, 0.5, 0.975], method="weibull")
        # The figures may be skewed, so their spread is taken on the survey's side.
        half_width = upper - median if survey > median else median - lower
        return Gap(float(median), survey, float(half_width / _Z_975))

    def in_a_population(self, target: Target) -> float:
        """Give the target on many replicates together, where rare huge errors count fully."""
        return float(np.median(self._figures(target, pooled=True)))
