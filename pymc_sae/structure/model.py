"""`Structure`: a transform, terms with their blocks, and an error family."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.kernels.matmul import BlockDesign
from pymc_sae.data.checks.propriety import Information, check_rank
from pymc_sae.data.population.added_columns import AddedColumn
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.response import Response
from pymc_sae.structure.blocks import Block, Indexed, Term
from pymc_sae.structure.families import Family
from pymc_sae.structure.families.base import FittedRows, Lookup
from pymc_sae.structure.population import sample_rows
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.sums import Sum


@dataclass(frozen=True, eq=False)
class Part:
    """One response with its family: y = mean + exp(spread) * error.

    The mean's first dense block is the formula's, and its first indexed one the area effect.
    """

    family: Family
    mean: Sum
    spread: Sum = Sum()
    scale: float = 1.0  # of the response
    information: Information | None = None  # None when proper priors make it needless

    def __iter__(self) -> Iterator[Block]:
        """Yield the blocks that have coefficients."""
        return iter([*self.mean, *self.spread])

    @property
    def clusters(self) -> Indexed | None:
        """The cluster effects, if the survey has clusters."""
        return next((block for block in self.mean.indexed if block.shared_dim == "cluster"), None)

    @property
    def learned_blocks(self) -> list[Block]:
        """The blocks that have hyperparameters, the area effect first."""
        ordered = [*self.mean.indexed, *self.mean.dense, *self.spread]
        return [block for block in ordered if block.learned]

    @property
    def variances(self) -> tuple[str, ...]:
        """Those blocks' variances."""
        return tuple(block.variance for block in self.learned_blocks)

    @property
    def scalars(self) -> tuple[str, ...]:
        """The blocks' hyperparameters, and then the family's parameters."""
        of_blocks = [name for block in self.learned_blocks for name in block.hyperparameters]
        return (*of_blocks, *self.family.parameters)


class PartSample(NamedTuple):
    """A part, on the sampled units that it describes."""

    part: Part
    rows: Ints  # their positions in the sample
    y: Floats
    rounding_variance: Floats
    likelihood_weight: Floats
    mean: BlockDesign
    spread: BlockDesign

    def take(self, rows: Ints | slice) -> "PartSample":
        """Keep some units, given by their positions here."""
        return PartSample(
            part=self.part,
            rows=self.rows[rows],
            y=self.y[rows],
            rounding_variance=self.rounding_variance[rows],
            likelihood_weight=self.likelihood_weight[rows],
            mean=self.mean.take(rows),
            spread=self.spread.take(rows),
        )

    def in_order(self, order: Ints) -> "PartSample":
        """Sort the units as ``order``, a permutation of the whole sample, lists them."""
        rank = np.argsort(order)
        return self.take(np.argsort(rank[self.rows]))

    def fitted_rows(self, draws: Lookup, without: Block | None = None) -> FittedRows:
        """Give the units' fitted values and log SDs, as (draw, unit)."""
        fitted = self.part.mean.evaluate(self.mean, draws, without)
        if self.part.spread.blocks:
            log_sd = self.part.spread.evaluate(self.spread, draws)
        else:
            log_sd = np.zeros((1, 1))
        return FittedRows(self.y, fitted, log_sd, self.rounding_variance)


@dataclass(frozen=True, eq=False)
class Structure:
    """A model, with every constant that it learned from the data."""

    response: Response
    main: Part  # of the response; with a hurdle, of the responses above 0
    hurdle: Part | None = None  # of whether the response is above 0
    terms: tuple[Term, ...] = ()  # beyond those that every model has
    averages: sparse.csr_array | None = None  # from the main mean's coefficients to theta
    added: tuple[AddedColumn, ...] = ()
    added_digest: str = ""
    reshaping: Reshaping | None = None
    weighted: bool = False
    limits: tuple[float, float] = (-np.inf, np.inf)  # of a predicted response
    local_errors: bool = False  # sample errors follow the fitted value, the area and any heaps
    levels: tuple[float, float] = (0.0, 1.0)  # the values that a binary part's 0 and 1 stand for

    @property
    def parts(self) -> tuple[Part, ...]:
        """The parts, whose posteriors are independent. ``beta`` and ``theta`` are the first's."""
        return (self.main,) if self.hurdle is None else (self.main, self.hurdle)

    @property
    def is_binary(self) -> bool:
        """Whether the response is one of the two `levels`."""
        return self.main.family.is_binary

    @property
    def binary_part(self) -> Part | None:
        """The part that says whether a response is above the lower of the `levels`, if any does."""
        return self.main if self.is_binary else self.hurdle

    @property
    def blocks(self) -> list[Block]:
        """Every block that has coefficients."""
        return [block for part in self.parts for block in part]

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels of the blocks' dimensions, other than the areas and the design columns."""
        return {
            block.dim: list(block.labels)
            for block in self.blocks
            if block.dim not in ("area", "coef")
        }

    @property
    def scalars(self) -> tuple[str, ...]:
        """The parameters other than coefficients."""
        return tuple(name for part in self.parts for name in part.scalars)

    @property
    def variables(self) -> tuple[str, ...]:
        """The blocks and the other parameters."""
        return (*(block.name for block in self.blocks), *self.scalars)

    @property
    def least(self) -> float:
        """The least response that may be predicted, whatever the transform allows."""
        return max(self.limits[0], self.levels[0]) if self.binary_part else self.limits[0]

    @property
    def is_nested_error(self) -> bool:
        """Whether the model is a regression, area effects and errors, with the paper's priors."""
        has_additions = bool(self.terms) or self.weighted or self.main.clusters is not None
        return not has_additions and self.main.information is not None

    def without_averages(self) -> "Structure":
        """Drop the large matrix behind theta, which a worker that predicts units does not need."""
        return replace(self, averages=None)

    def problem(self, proper: Collection[str]) -> str | None:
        """Say why the posterior is improper, given the parameters that have proper priors."""
        information = self.main.information
        if information is None:
            return None
        family = self.main.family
        return information.problem(family.variances, proper, family.exact_fit_limit)

    def theta_terms(self, survey: Survey) -> dict[str, sparse.csr_array]:
        """Give, by block, the matrix that takes its coefficients to their share of each theta."""
        averages = self.averages
        if averages is None:  # theta is the area's means times beta, plus its effect
            means = sparse.csr_array(survey.areas.means)
            averages = sparse.hstack([means, sparse.eye_array(means.shape[0])]).tocsr()
        blocks = list(self.main.mean)
        ends = np.cumsum([block.size for block in blocks])
        return {
            block.name: sparse.csr_array(averages[:, end - block.size : end])
            for block, end in zip(blocks, ends, strict=True)
        }

    def on_sample(self, survey: Survey) -> list[PartSample]:
        """Replay each part on the sample."""
        return [self._part_on_sample(part, survey) for part in self.parts]

    def _part_on_sample(self, part: Part, survey: Survey) -> PartSample:
        units = survey.observations
        count = len(units.y)
        rows = sample_rows(survey)
        positions = np.arange(count)
        if part is self.main and self.hurdle is not None:
            positions = np.flatnonzero(units.raw > 0)
            rows = rows.take(positions)
        y = (units.raw > self.levels[0]).astype(float) if part.family.is_binary else units.y
        rounding = np.zeros(count) if units.rounding_variance is None else units.rounding_variance
        weight = np.ones(count) if units.likelihood_weight is None else units.likelihood_weight
        return PartSample(
            part,
            positions,
            y[positions],
            rounding[positions],
            weight[positions],
            part.mean.design(rows),
            part.spread.design(rows),
        )

    def on_rows(self, survey: Survey, kept: Ints) -> tuple["Structure", Survey]:
        """Keep some of the sample, for a refit. The blocks keep the constants that they learned."""
        units = survey.observations.take(kept)
        areas = replace(survey.areas, n=np.bincount(units.area, minlength=len(survey.areas.n)))
        survey = replace(survey, observed=units, areas=areas)
        if self.main.information is None:
            return self, survey
        rows = units.raw > 0 if self.hurdle else slice(None)
        check_rank(survey.coefs, units.x[rows])
        information = Information.of(units.x[rows], units.y[rows], units.area[rows])
        main = replace(self.main, information=information)
        return replace(self, main=main), replace(survey, information=information)
