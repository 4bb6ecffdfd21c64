"""The sampled units, predicted as if they were not known. The survey shows what should come out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, stream
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.estimation.direct.estimates import comparable, target_weights
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import draw_errors
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.targets.poverty_lines import sample_lines
from pymc_sae.estimation.targets.target import MEAN, Target
from pymc_sae.sampling.run import Run

_VALUES = 200_000
_FEWEST_DRAWS, _MOST_DRAWS = 16, 400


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
        """The same in standard errors."""
        return self.size / self.sd if self.sd > 0 else 0.0


@dataclass(frozen=True)
class Replicates:
    """Replicates of the sample, with errors from the law or from the sample itself."""

    run: Run
    errors: SampleErrors | None

    @cached_property
    def _values(self) -> tuple[Floats, Floats]:
        """(draw, unit) values on the model's scale and on the original one, in canonical order."""
        run, structure, order = self.run, self.run.structure, self.run.data.canonical_rows
        numbers = run.draws.spaced(int(np.clip(_VALUES // len(order), _FEWEST_DRAWS, _MOST_DRAWS)))
        draws, rng = run.draws.take(numbers), np.random.default_rng(stream(0, "replicates"))
        sample = run.samples[0].take(np.argsort(np.argsort(order)[run.samples[0].rows]))
        with single_threaded_blas:
            units = sample.units(draws.flat)
        if self.errors and structure.amount:
            errors = draw_errors(
                rng, self.errors.tables(draws, numbers)[0], self.errors.places(sample)
            )
            y = units.fitted + np.exp(units.log_sd) * errors
        else:
            y = run.law.respond(rng, units.fitted, units.log_sd, run.law.errors(draws.flat))
        # Zeros that have a part of their own stay as they are.
        raw = np.tile(run.data.units.raw[order], (len(y), 1))
        low, high = structure.levels
        smooth = run.data.response.inverse(y) if structure.amount else np.where(y, high, low)
        limits = self.errors.limits if self.errors else (structure.least, structure.limits[1])
        predicted = np.clip(smooth, *limits)
        if self.errors and structure.amount:
            predicted = self.errors.heaps.rounded(y, predicted)
        raw[:, np.argsort(order)[sample.rows]] = predicted
        return y, raw

    def _measured(self, target: Target, values: Floats, rows: Ints, copies: int = 1) -> Floats:
        """Give the target on (replicate, unit) values, in which some rows are repeated."""
        data = self.run.data
        weights = np.tile(target_weights(comparable(data))[rows], copies)
        lines = sample_lines(data, target)
        linear = not target.predicts_units or target.kind == "total"
        with np.errstate(all="ignore"):
            figures = (MEAN if linear else target).evaluate(
                values, weights, None if lines is None else np.tile(lines[rows], copies)
            )
            return data.response.inverse(figures) if target.kind == "geometric_mean" else figures

    def _rows(self, target: Target) -> tuple[Ints, Floats]:
        """Give the rows that the target is of, without mistakes, and their replicates."""
        rows, (on_model_scale, values) = self.run.data.canonical_rows, self._values
        if not target.predicts_units:
            return rows[np.isin(rows, self.run.samples[0].rows)], on_model_scale
        kept = ~np.isin(rows, self.errors.set_aside if self.errors else [])
        return rows[kept], values[:, kept]

    def _figures(self, target: Target, pooled: int) -> Floats:
        """Give the target on each ``pooled`` replicates together."""
        rows, values = self._rows(target)
        pooled = max(min(pooled, len(values) // 8), 1)
        values = values[: len(values) // pooled * pooled].reshape(-1, pooled * len(rows))
        return self._measured(target, values, rows, pooled)

    def in_the_survey(self, target: Target) -> float:
        """Give the target on the responses themselves."""
        units, rows = self.run.data.units, self._rows(target)[0]
        if target.predicts_units:
            observed = units.raw
        else:
            observed = units.y if self.run.structure.amount else self.run.samples[0].y
        return float(self._measured(target, observed[rows][None], rows)[0])

    def gap(self, target: Target) -> Gap:
        """Compare the replicates with the survey. A total is taken as a mean."""
        figures, survey = self._figures(target, 1), self.in_the_survey(target)
        with np.errstate(invalid="ignore"):  # an undefined ratio is infinite
            low, middle, high = np.quantile(figures, [0.025, 0.5, 0.975], method="weibull")
        doubt = (high - middle if survey > middle else middle - low) / 1.96
        return Gap(float(middle), survey, float(doubt))

    def in_a_population(self, target: Target) -> float:
        """Give the target on many replicates together, where rare huge errors count fully."""
        return float(np.median(self._figures(target, _VALUES)))
