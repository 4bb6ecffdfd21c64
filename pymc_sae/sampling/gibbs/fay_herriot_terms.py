"""A collapsed Gibbs sampler for Fay and Herriot's model with terms, or with correlated errors.

Given the variances, the estimates are jointly normal. So the variances move by Metropolis steps on
that density, and then all the coefficients are drawn together.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.data.regression.basis import Basis
from pymc_sae.data.survey import Survey
from pymc_sae.sampling.contract import Arrays, Settings
from pymc_sae.sampling.gibbs.running import chain_runner
from pymc_sae.sampling.parts import PartSampler
from pymc_sae.structure.blocks import Block
from pymc_sae.structure.model import PartSample

_FLAT_PRIOR = (-1.0, 0.0)  # as the shape and scale of an inverse gamma
_STEP_SDS = (0.4, 2.0)  # of a log variance: a short step and a long one, in each sweep
_WORK_PER_PAIR_OF_ROWS = 1  # in the rows of a compiled sampler


class _Component(NamedTuple):
    """A block, as independent coefficients."""

    block: Block
    root: Floats  # from those to the block's own
    columns: Floats  # from those to the rows
    kernel: Floats  # the rows' covariance from it, at a variance of 1


class _Problem(NamedTuple):
    x: Floats  # the formula's columns, whose prior is flat
    y: Floats
    error_covariance: Floats
    components: list[_Component]  # the area effect first
    area_prior: tuple[float, float]  # inverse gamma


class _Conditional(NamedTuple):
    """The posterior, given the variances."""

    log_density: float  # of their logs
    factor: Floats  # of the estimates' covariance
    whitened_x: Floats
    whitened_y: Floats


def _log_prior(problem: _Problem, variances: Floats) -> float:
    """Return the log density of the log variances."""
    shape, scale = problem.area_prior
    scales = np.array([component.block.prior.scale for component in problem.components[1:]])
    ratios = variances[1:] / (SD_PRIOR_DF * scales**2)
    half_t = np.sum(0.5 * np.log(ratios) - (SD_PRIOR_DF + 1) / 2 * np.log1p(ratios))
    return float(half_t - shape * np.log(variances[0]) - scale / variances[0])


def _conditional(problem: _Problem, variances: Floats) -> _Conditional:
    covariance = problem.error_covariance.copy()
    for component, variance in zip(problem.components, variances, strict=True):
        covariance += variance * component.kernel
    factor = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
    x_and_y = np.column_stack([problem.x, problem.y])
    whitened = linalg.solve_triangular(factor, x_and_y, lower=True, check_finite=False)
    # The last of these is the root of the residuals' sum of squares.
    pivots = np.abs(np.diag(np.linalg.qr(whitened, mode="r")))
    log_likelihood = (
        -np.log(np.diag(factor)).sum() - np.log(pivots[:-1]).sum() - pivots[-1] ** 2 / 2
    )
    log_density = log_likelihood + _log_prior(problem, variances)
    return _Conditional(log_density, factor, whitened[:, :-1], whitened[:, -1])


class _CollapsedChain:
    def __init__(self, problem: _Problem, rng: np.random.Generator) -> None:
        self._problem = problem
        self._rng = rng
        self._error_root = np.linalg.cholesky(problem.error_covariance)
        # Starts are far apart, so that R-hat can see a chain that is stuck.
        typical = problem.y.var() + np.median(np.diag(problem.error_covariance))
        self._variances = typical * np.exp(rng.uniform(-4, 1, len(problem.components)))
        self._current = _conditional(problem, self._variances)

    def _move_variance(self, number: int, step_sd: float) -> None:
        variances = self._variances.copy()
        variances[number] *= np.exp(step_sd * self._rng.standard_normal())
        proposed = _conditional(self._problem, variances)
        if np.log(self._rng.random()) < proposed.log_density - self._current.log_density:
            self._variances = variances
            self._current = proposed

    def _draw_coefficients(self) -> list[Floats]:
        """Draw the formula's, and then correct a draw from the prior by the residuals it leaves."""
        problem = self._problem
        current = self._current
        noisy_y = current.whitened_y + self._rng.standard_normal(len(problem.y))
        beta = np.linalg.lstsq(current.whitened_x, noisy_y)[0]

        residuals = problem.y - problem.x @ beta
        residuals -= self._error_root @ self._rng.standard_normal(len(problem.y))
        from_prior = []
        for component, variance in zip(problem.components, self._variances, strict=True):
            values = self._rng.normal(0, np.sqrt(variance), component.root.shape[1])
            residuals -= component.columns @ values
            from_prior.append(values)
        weighted = linalg.cho_solve((current.factor, True), residuals, check_finite=False)
        by_block = zip(problem.components, self._variances, from_prior, strict=True)
        return [beta] + [
            component.root @ (values + variance * weighted @ component.columns)
            for component, variance, values in by_block
        ]

    def advance(self, out: Floats) -> None:
        for row in out:
            for step_sd in _STEP_SDS:
                for number in range(len(self._variances)):
                    self._move_variance(number, step_sd)
            row[:] = np.concatenate([*self._draw_coefficients(), self._variances])


def _components(sample: PartSample, data: Survey) -> list[_Component]:
    mean = sample.part.mean
    designs: dict[Block, Floats] = {}
    for k, indexed in enumerate(mean.indexed):
        designs[indexed] = np.eye(indexed.size)[sample.mean.codes[:, k]]
    dense_ends = np.cumsum([block.size for block in mean.dense])[:-1]
    _, *of_terms = np.split(sample.mean.x, dense_ends, axis=1)
    designs |= dict(zip(mean.dense[1:], of_terms, strict=True))

    components = []
    for block, design in designs.items():
        root = block.prior.root()
        if root is None:
            root = np.eye(block.size)
        if block is sample.part.areas:  # so that the table's order changes no draw
            root = root[data.areas.rank]
        columns = design @ root
        components.append(_Component(block, root, columns, columns @ columns.T))
    return components


def _error_covariance(sample: PartSample, data: Survey) -> Floats:
    sds = np.exp(sample.spread.offset)
    if data.periods is None:
        return np.diag(sds**2)
    area = data.observations.area[sample.rows]
    place = data.periods.place_of_area[area]
    survey_round = np.cumsum(data.periods.is_surveyed)[data.periods.of_area[area]]
    correlations = data.error_correlation ** np.abs(survey_round[:, None] - survey_round)
    return np.outer(sds, sds) * correlations * (place[:, None] == place)


def collapsed_sampler(
    sample: PartSample, data: Survey, area_prior: tuple[float, float] | None
) -> PartSampler:
    """Set up the sampler. It takes any inverse gamma prior on sigma2_v."""
    sample = sample.in_order(data.canonical_rows)
    typical_se = float(np.exp(np.median(sample.spread.offset)))
    formula = sample.part.regression
    basis = Basis.of(sample.mean.x[:, : formula.size], sample.y).with_least_scale(typical_se)
    components = _components(sample, data)
    problem = _Problem(
        basis.scale * basis.columns,
        basis.scale * basis.residual,
        _error_covariance(sample, data),
        components,
        area_prior or _FLAT_PRIOR,
    )
    blocks = [component.block for component in components]
    ends = np.cumsum([formula.size, *(block.size for block in blocks)])
    work = _WORK_PER_PAIR_OF_ROWS * len(sample.y) ** 2
    run = chain_runner(lambda rng: _CollapsedChain(problem, rng), ends[-1] + len(blocks), work)

    def draw(settings: Settings) -> tuple[Arrays, Arrays]:
        beta, *coefficients, variances = np.split(run(settings), ends, axis=-1)
        named = {formula.name: basis.beta(beta)}
        named |= {block.name: values for block, values in zip(blocks, coefficients, strict=True)}
        return named | {block.variance: variances[..., k] for k, block in enumerate(blocks)}, {}

    return draw
