"""One target of a table, with what its checks share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.present.text import figure, listing, quoted
from pymc_sae.constants.verdict import (
    MATERIAL_SHIFT,
    NEVER_TRIVIAL_BIAS_ERRORS,
    TRIVIAL_BIAS_UNIT_SDS,
)
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.verdict.replicates import Gap, Replicates
from pymc_sae.errors import DataError
from pymc_sae.estimation.answers import Answer, Answers
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.targets.target import MEAN, Target
from pymc_sae.models.spec import gives_a_mean
from pymc_sae.sampling.run import Run

_SMALL = "That is too small to matter for these estimates."


def weighed(finding: Finding, measure: str, size: float, limit: float) -> Finding:
    """Let a fault fail if its size is over the limit, and otherwise make it a remark."""
    if size <= limit:
        finding = replace(finding, effect=_SMALL, advice="", fails=False)
    return finding.measured(measure, size, limit)


@dataclass(frozen=True)
class Case:
    """One target of a table."""

    predictor: Predictor
    answers: Answers
    answer: Answer

    @property
    def run(self) -> Run:
        """The fit."""
        return self.predictor.run

    @property
    def target(self) -> Target:
        """What was estimated."""
        return self.answer.target

    @property
    def is_benchmarked(self) -> bool:
        """Whether this target was moved onto figures."""
        return self.answer.figures is not None

    @property
    def errors(self) -> SampleErrors | None:
        """The sample's errors, if the target was predicted with them."""
        return self.predictor.errors if self.target.predicts_units else None

    @property
    def trusted(self) -> Survey:
        """The data, without any values that this target set aside."""
        return self.errors.trusted if self.errors else self.run.data

    @property
    def is_comparable_with_direct(self) -> bool:
        """Whether the survey's direct estimate is of the same thing as the model's."""
        run = self.run
        if run.data.observed is None:
            return False
        if self.target.predicts_units:
            return True
        # With a part for zeros, theta describes only some of the units.
        is_on_link_scale = run.data.is_area_level and not run.family.has_errors
        return not (run.structure.binary_part or is_on_link_scale)

    def replicates(self, errors: SampleErrors | None) -> Replicates:
        """Give the sample's replicates, with these errors or else the family's."""
        errors_key = None if errors is None else (errors.set_aside.tobytes(), errors.bounds)
        key = ("replicates", errors_key)
        return self.run.memo.setdefault(key, Replicates(self.run, errors))

    def replicated_gap(self, target: Target = MEAN, among: Bools | None = None) -> Gap | None:
        """Compare the survey with its replicates, unless the target cannot be computed on them."""
        if self.run.data.is_categorical and target.selection is None:  # codes have no mean
            return None
        try:
            gap = self.replicates(self.errors).gap(target, among)
        except Exception as error:
            if target.function is None and not isinstance(error, DataError):
                raise
            return None  # a user's function need only serve whole areas
        return gap if np.isfinite(gap).all() else None

    @cached_property
    def gap(self) -> Gap | None:
        """The gap between the replicates and the survey, for this target."""
        return self.replicated_gap(self.target)

    def column(self, name: str) -> Floats:
        """Give a column of the table. A total's is divided by its population, as a mean is."""
        values = self.answer.summary[name]
        return values / self.answers.groups.mass if self.target.is_total else values

    @cached_property
    def sd(self) -> float:
        """A typical standard error in the table."""
        return float(np.nanmedian(self.column("sd")))

    def material_bias(self, overall_sd: float) -> float:
        """Give the least bias in every estimate that matters."""
        unit_sd = overall_sd * np.sqrt(len(self.run.data.observations.y))
        trivial = min(TRIVIAL_BIAS_UNIT_SDS * unit_sd, NEVER_TRIVIAL_BIAS_ERRORS * overall_sd)
        return float(max(MATERIAL_SHIFT * self.sd, trivial))

    def describe_bias(self, bias: float) -> str:
        """Say what a bias in every estimate does."""
        side = "high" if bias > 0 else "low"
        per_unit = " for each unit" if self.target.is_total else ""
        return (
            f"The estimates are too {side} by about {figure(abs(bias))}{per_unit} on average, "
            f"where a typical standard error is {figure(self.sd)}."
        )

    def rows_to_check(self, rows: Ints) -> str:
        """Name some sampled units, with their responses."""
        data = self.run.data
        values = listing(map(figure, data.observations.raw[rows]), quote=False)
        return (
            f"Check row {listing(data.observations.row_names[rows])}, where "
            f"{quoted(data.response.column)} is {values}."
        )

    def advice(self, errors_help: bool = True) -> str:
        """Name the one thing to try next, when the estimates' level is wrong."""
        can_use_errors = self.run.family.has_errors and self.target.predicts_units
        if errors_help and can_use_errors and self.errors is None:
            return 'Pass errors="sample" to estimates.'
        if self.run.spec.automatic and self.target.is_share_of_some:
            return (
                "Add to the formula what the survey's weights depend on, or fit with weighted=True."
            )
        if self.run.spec.automatic:
            return 'Pass benchmark="direct" to estimates, which holds a mean or rate to the survey.'
        if self.run.data.has_census:
            return 'Fit model="auto", which chooses the scale and the shape from the data.'
        if gives_a_mean(self.run.data):
            return 'Estimate "mean" with errors="sample", or try another scale for the response.'
        return "Try another scale for the response."
