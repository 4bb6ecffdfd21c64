"""`Structure`: a transform, terms with their blocks, and an error family."""

import itertools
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
from pymc_sae.structure.blocks import Block, Dense, Indexed, Term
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
    def regression(self) -> Dense:
        """The formula's block."""
        return self.mean.dense[0]

    @property
    def areas(self) -> Indexed:
        """The area effects."""
        return self.mean.indexed[0]

    @property
    def lasting(self) -> Indexed:
        """The areas' exchangeable effects that last. Without periods they are the area effects."""
        of_areas = (block for block in self.mean.indexed if block.term.describes_areas)
        return next((block for block in of_areas if block.prior.is_exchangeable), self.areas)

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
    def spatial_share(self) -> tuple[str, Block, Block] | None:
        """Its name, the spatial block, and the independent block that makes up BYM2 with that."""
        spatial = next((block for block in self if block.term.is_spatial_share), None)
        if spatial is None:
            return None
        prefix, _, suffix = self.areas.name.partition("v")
        return f"{prefix}phi{suffix}", spatial, self.lasting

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
    main: Part  # of the response, of the responses above 0, or of the second category
    hurdle: Part | None = None  # of whether the response is above 0
    terms: tuple[Term, ...] = ()  # beyond those that every model has
    # From the coefficients of the `averaged_parts` to the areas' means of their linear predictors.
    averages: sparse.csr_array | None = None
    added: tuple[AddedColumn, ...] = ()
    added_digest: str = ""
    reshaping: Reshaping | None = None
    weighted: bool = False
    limits: tuple[float, float] = (-np.inf, np.inf)  # of a predicted response
    local_errors: bool = False  # sample errors follow the fitted value, the area and any heaps
    keeps_every_value: bool = False  # no response is ever taken for a mistake
    levels: tuple[float, float] = (0.0, 1.0)  # the values that a binary part's 0 and 1 stand for
    categories: tuple[float, ...] = ()  # their codes: the reference's, and then each part's
    further: tuple[Part, ...] = ()  # of the third category and those after it

    @property
    def parts(self) -> tuple[Part, ...]:
        """The parts, the main one first. Only categories' posteriors depend on each other."""
        return (self.main, *self.further) if self.hurdle is None else (self.main, self.hurdle)

    @property
    def averaged_parts(self) -> tuple[Part, ...]:
        """The parts whose linear predictors are averaged by area. Theta is the first's average."""
        return (self.main,) if self.main.family.has_errors else self.parts

    @property
    def has_theta(self) -> bool:
        """Whether one linear predictor stands for the response, as none does for categories."""
        return not self.categories

    @property
    def least_main_count(self) -> float:
        """What the main part's counts start from. With a hurdle they are those beyond the first."""
        return 1.0 if self.hurdle is not None and self.main.family.is_count else 0.0

    @property
    def correlations(self) -> dict[str, tuple[int, int]]:
        """The names of the correlations between categories' area effects, with their two parts."""
        if not self.categories:
            return {}
        names = [part.areas.name for part in self.parts]
        pairs = itertools.combinations(range(len(names)), 2)
        return {f"rho_{names[j]}_{names[k]}": (j, k) for j, k in pairs}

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
    def found(self) -> dict[str, str]:
        """What the terms have to say of how they were built, by heading."""
        said = (block.term.found(block) for block in self.main)
        return {heading: text for each in said for heading, text in each.items()}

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
        of_parts = [name for part in self.parts for name in part.scalars]
        return (*of_parts, *self.correlations)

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
        has_known_errors = bool(self.main.spread.blocks)
        return not (has_additions or has_known_errors) and self.main.information is not None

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
        return self.area_averages(survey, self.main) if self.has_theta else {}

    def area_averages(self, survey: Survey, part: Part) -> dict[str, sparse.csr_array]:
        """Give the same for the areas' means of any of the `averaged_parts`."""
        averages = self.averages
        if averages is None:  # theta is the area's means times beta, plus its effect
            means = sparse.csr_array(survey.areas.means)
            averages = sparse.hstack([means, sparse.eye_array(means.shape[0])]).tocsr()
        blocks = [block for averaged in self.averaged_parts for block in averaged.mean]
        ends = np.cumsum([block.size for block in blocks])
        return {
            block.name: sparse.csr_array(averages[:, end - block.size : end])
            for block, end in zip(blocks, ends, strict=True)
            if block in part.mean.blocks
        }

    def on_sample(self, survey: Survey) -> list[PartSample]:
        """Replay each part on the units that it describes.

        A category's part describes the units that are in it or in the reference.
        """
        samples = self.on_every_unit(survey)
        raw = survey.observations.raw
        if self.categories:
            reference, *others = self.categories
            pairs = [np.flatnonzero(np.isin(raw, (reference, code))) for code in others]
            return [sample.take(pair) for sample, pair in zip(samples, pairs, strict=True)]
        if self.hurdle is not None:
            samples[0] = samples[0].take(np.flatnonzero(raw > 0))
        return samples

    def on_every_unit(self, survey: Survey) -> list[PartSample]:
        """Replay each part on the whole sample."""
        return [self._part_on_every_unit(part, survey) for part in self.parts]

    def category_numbers(self, raw: Floats) -> Ints:
        """Give each response's place among the `categories`."""
        return np.argmax(raw[:, None] == np.array(self.categories), axis=1)

    def _responses_of(self, part: Part, survey: Survey) -> Floats:
        units = survey.observations
        if self.categories:
            code = self.categories[1 + self.parts.index(part)]
            return (units.raw == code).astype(float)
        if part.family.is_binary:
            return (units.raw > self.levels[0]).astype(float)
        return units.y - self.least_main_count

    def _part_on_every_unit(self, part: Part, survey: Survey) -> PartSample:
        units = survey.observations
        count = len(units.y)
        rows = sample_rows(survey)
        rounding = np.zeros(count) if units.rounding_variance is None else units.rounding_variance
        weight = np.ones(count) if units.likelihood_weight is None else units.likelihood_weight
        return PartSample(
            part,
            np.arange(count),
            self._responses_of(part, survey),
            rounding,
            weight,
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
        if survey.is_area_level:
            information = Information.of_areas(*units.x.shape)
        else:
            information = Information.of(units.x[rows], units.y[rows], units.area[rows])
        main = replace(self.main, information=information)
        return replace(self, main=main), replace(survey, information=information)
