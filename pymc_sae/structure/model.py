"""`Structure`: a transform, terms with their blocks, and a law."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.kernels.matmul import Design
from pymc_sae.data.checks.propriety import Information, check_rank
from pymc_sae.data.population.added_columns import AddedColumn
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.response import Response
from pymc_sae.structure.blocks import Block, Indexed, Term
from pymc_sae.structure.families import Law
from pymc_sae.structure.families.base import Lookup, Units
from pymc_sae.structure.population import sample_rows
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.sums import Sum


@dataclass(frozen=True, eq=False)
class Part:
    """One response with its law: y = mean + exp(spread) * error.

    The mean's first dense block is the formula's, and its first indexed one the area effect.
    """

    law: Law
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
        return next((own for own in self.mean.indexed if own.shared_dim == "cluster"), None)

    @property
    def variances(self) -> tuple[str, ...]:
        """The learned variances, the area effect's first."""
        ordered = [*self.mean.indexed, *self.mean.dense, *self.spread]
        return tuple(block.variance for block in ordered if block.learned)


class PartSample(NamedTuple):
    """A part, on the sampled units that it describes."""

    part: Part
    rows: Ints  # their positions in the sample
    y: Floats
    blur: Floats
    power: Floats
    mean: Design
    spread: Design

    def take(self, rows: Ints | slice) -> "PartSample":
        """Keep some units, given by their positions here."""
        by_unit = (values[rows] for values in (self.rows, self.y, self.blur, self.power))
        return PartSample(self.part, *by_unit, self.mean.take(rows), self.spread.take(rows))  # type: ignore[call-arg,arg-type]

    def units(self, draws: Lookup, without: Block | None = None) -> Units:
        """Give the units' fitted values and log SDs, as (draw, unit)."""
        fitted = self.part.mean.evaluate(self.mean, draws, without)
        varies = self.part.spread.blocks
        log_sd = self.part.spread.evaluate(self.spread, draws) if varies else np.zeros((1, 1))
        return Units(self.y, fitted, log_sd, self.blur)


@dataclass(frozen=True, eq=False)
class Structure:
    """A model, with every constant that it learned from the data."""

    response: Response
    amount: Part | None  # of the response; with `presence`, of those above 0
    presence: Part | None = None  # of whether the response is above the first of `levels`
    terms: tuple[Term, ...] = ()  # beyond those that every model has
    averages: sparse.csr_array | None = None  # from the main mean's coefficients to theta
    added: tuple[AddedColumn, ...] = ()
    added_digest: str = ""
    reshaping: Reshaping | None = None
    weighted: bool = False
    limits: tuple[float, float] = (-np.inf, np.inf)  # of a predicted response
    local_errors: bool = False  # sample errors follow the fitted value, the area and any heaps
    # A response that is absent, and one that is present if there is no amount to say how much.
    levels: tuple[float, float] = (0.0, 1.0)

    @property
    def parts(self) -> tuple[Part, ...]:
        """The parts, whose posteriors are independent."""
        return tuple(part for part in (self.amount, self.presence) if part is not None)

    @property
    def main(self) -> Part:
        """The part that ``beta``, ``v`` and ``theta`` belong to."""
        return self.parts[0]

    @property
    def blocks(self) -> list[Block]:
        """Every block that has coefficients."""
        return [block for part in self.parts for block in part]

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels of the blocks' dimensions, other than the areas and the design columns."""
        own = (block for block in self.blocks if block.dim not in ("area", "coef"))
        return {block.dim: list(block.labels) for block in own}

    @property
    def scalars(self) -> tuple[str, ...]:
        """The parameters other than coefficients."""
        return tuple(name for own in self.parts for name in (*own.variances, *own.law.parameters))

    @property
    def variables(self) -> tuple[str, ...]:
        """The blocks and the other parameters."""
        return (*(block.name for block in self.blocks), *self.scalars)

    @property
    def least(self) -> float:
        """The least response that may be predicted, whatever the transform allows."""
        return max(self.limits[0], self.levels[0]) if self.presence else self.limits[0]

    @property
    def is_plain(self) -> bool:
        """Whether this is one of the paper's models as it stands, which has samplers of its own."""
        return self.averages is None

    def problem(self, proper: Collection[str]) -> str | None:
        """Say why the posterior is improper, given the parameters that have proper priors."""
        counts = self.main.information
        return None if counts is None else counts.problem(self.main.law.variances, proper)

    def theta_terms(self, survey: Survey) -> dict[str, sparse.csr_array]:
        """Give, by block, the matrix that takes its coefficients to their share of each theta."""
        averages, mean = self.averages, list(self.main.mean)
        if averages is None:
            means = survey.areas.means
            averages = sparse.hstack(
                [sparse.csr_array(means), sparse.eye_array(len(means))]
            ).tocsr()
        ends = np.cumsum([block.size for block in mean])
        return {
            block.name: sparse.csr_array(averages[:, end - block.size : end])
            for block, end in zip(mean, ends, strict=True)
        }

    def on_sample(self, survey: Survey) -> list[PartSample]:
        """Replay each part on the sample."""
        units, everyone, result = survey.units, sample_rows(survey), []
        blur = np.zeros(len(units.y)) if units.blur is None else units.blur
        power = np.ones(len(units.y)) if units.power is None else units.power
        for part in self.parts:
            split = part is self.amount and self.presence is not None
            at = np.flatnonzero(units.raw > 0) if split else np.arange(len(units.y))
            rows = everyone.take(at) if split else everyone
            y = units.y[at] if part is self.amount else (units.raw > self.levels[0]).astype(float)
            designs = part.mean.design(rows), part.spread.design(rows)
            result.append(PartSample(part, at, y, blur[at], power[at], *designs))
        return result

    def on_rows(self, survey: Survey, kept: Ints) -> tuple["Structure", Survey]:
        """Keep some of the sample, for a refit. The blocks keep the constants that they learned."""
        units = survey.units.take(kept)
        areas = replace(survey.areas, n=np.bincount(units.area, minlength=len(survey.areas.n)))
        survey = replace(survey, microdata=units, areas=areas)
        if self.amount is None or self.amount.information is None:
            return self, survey
        rows = units.raw > 0 if self.presence else slice(None)
        check_rank(survey.coefs, units.x[rows])
        information = Information.of(units.x[rows], units.y[rows], units.area[rows])
        amount = replace(self.amount, information=information)
        return replace(self, amount=amount), replace(survey, information=information)
