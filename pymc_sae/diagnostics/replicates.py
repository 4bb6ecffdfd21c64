"""The sampled units, predicted as if they were not known. The survey shows what should come out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, stream
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.estimation.direct_estimates import target_weights
from pymc_sae.estimation.error_tables import draw_errors
from pymc_sae.estimation.poverty_lines import sample_lines
from pymc_sae.estimation.sample_errors import SampleErrors
from pymc_sae.estimation.targets import Target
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
            errors = draw_errors(rng, self.errors.tables(draws, numbers)[0], self.errors.places)
            y = units.fitted + np.exp(units.log_sd) * errors
        else:
            y = run.law.respond(rng, units.fitted, units.log_sd, run.law.errors(draws.flat))
        # Zeros that have a part of their own stay as they are.
        raw = np.tile(run.data.units.raw[order], (len(y), 1))
        low, high = structure.levels
        smooth = run.data.response.inverse(y) if structure.amount else np.where(y, high, low)
        raw[:, np.argsort(order)[sample.rows]] = np.clip(
            smooth, structure.least, structure.limits[1]
        )
        if self.errors and structure.amount:
            at = np.argsort(order)[sample.rows]
            raw[:, at] = self.errors.heaps.rounded(y, raw[:, at])
        return y, raw

    def _figures(self, target: Target, pooled: int) -> tuple[Floats, float]:
        """Give the target on each ``pooled`` replicates together, and on the survey."""
        data, order = self.run.data, self.run.data.canonical_rows
        weights = target_weights(data)[order]
        if not target.predicts_units:
            inside = np.isin(order, self.run.samples[0].rows)
            values, weights = self._values[0], weights[inside]
            own = data.units.y if self.run.structure.amount else self.run.samples[0].y
            observed = own[order][inside]
        else:
            values = self._values[1]
            observed = (self.errors.trusted if self.errors else data).units.raw[order]
        linear = not target.predicts_units or target.kind == "total"
        measure = Target("mean", "mean") if linear else target
        pooled = min(pooled, len(values) // 8)
        pooled = max(pooled, 1)
        values = values[: len(values) // pooled * pooled].reshape(-1, pooled * len(weights))
        with np.errstate(all="ignore"):
            lines = None if (own_lines := sample_lines(data, target)) is None else own_lines[order]
            figures = measure.evaluate(values, np.tile(weights, pooled), lines)
            survey = measure.evaluate(observed[None], weights, lines)
            if target.kind == "geometric_mean":
                figures, survey = map(data.response.inverse, (figures, survey))
        return figures, float(survey[0])

    def gap(self, target: Target) -> Gap:
        """Compare the replicates with the survey. A total is taken as a mean."""
        figures, survey = self._figures(target, 1)
        low, middle, high = np.quantile(figures, [0.025, 0.5, 0.975], method="weibull")
        doubt = (high - middle if survey > middle else middle - low) / 1.96
        return Gap(float(middle), survey, float(doubt))

    def in_a_population(self, target: Target) -> float:
        """Give the target on many replicates together, where rare huge errors count fully."""
        return float(np.median(self._figures(target, _VALUES)[0]))
