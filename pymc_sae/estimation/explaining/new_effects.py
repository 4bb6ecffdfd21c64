"""A posterior in which the areas' own effects are forgotten, and drawn again from their prior."""

import math
from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import Floats, stream
from pymc_sae.sampling.contract import Arrays
from pymc_sae.sampling.run import Run
from pymc_sae.structure.blocks import Block, belongs_to_areas


def _normals(run: Run, block: Block, number: int) -> Floats:
    """Draw (chain, draw, coefficient) standard normals, whatever the areas' order in the table."""
    rng = np.random.default_rng(stream(run.settings.seed, "new effects", number))
    fitted = run.draws.variables[block.name]  # a large block is in single precision
    normals = rng.standard_normal(fitted.shape, fitted.dtype)
    return normals[..., run.data.areas.rank] if block.shared_dim == "area" else normals


def _correlated_between_categories(run: Run, normals: Arrays) -> Arrays:
    """Give the categories' area effects their fitted correlations."""
    structure = run.structure
    if not structure.correlations:
        return {}
    names = [part.areas.name for part in structure.parts]
    matrices = np.tile(np.eye(len(names)), (*run.draws.shape, 1, 1))
    for name, (j, k) in structure.correlations.items():
        matrices[..., j, k] = matrices[..., k, j] = run.draws.variables[name]
    independent = np.stack([normals[name] for name in names], axis=-2)
    correlated = np.linalg.cholesky(matrices) @ independent
    return {name: correlated[..., k, :] for k, name in enumerate(names)}


def _given_the_neighbours(run: Run, block: Block, deviations: Floats) -> Floats:
    """Draw each effect from its prior given the others, as the area would get if unsampled."""
    fitted = run.draws.variables[block.name]
    prior = block.prior.sparse_precision()
    if prior is None:  # a pattern that many areas share, of which none has much say
        return fitted
    precision = prior.differences.T @ prior.differences
    diagonal = precision.diagonal()
    flat = fitted.reshape(math.prod(run.draws.shape), -1)
    means = flat - (precision @ flat.T).T / diagonal
    return means.reshape(fitted.shape) + deviations / np.sqrt(diagonal)


def has_neighbours(run: Run) -> bool:
    """Tell whether an area's effect borrows from those of its neighbours."""
    return any(block.term.is_spatial_share for block in run.structure.blocks)


def with_new_effects(run: Run, *, from_neighbours: bool) -> Run:
    """Draw again each effect that an area's own sample informs. The other parameters stay.

    The effects are drawn independently, since one area's value in one period needs no more.
    """
    blocks = [block for block in run.structure.blocks if belongs_to_areas(block)]
    normals = {block.name: _normals(run, block, number) for number, block in enumerate(blocks)}
    normals |= _correlated_between_categories(run, normals)
    variables = {name: values for name, values in run.draws.variables.items() if name != "theta"}
    for block in blocks:
        effects = normals[block.name]
        effects *= np.sqrt(run.draws.variables[block.variance])[..., None]
        # The chance mean of a coefficient's draws would pass for a contribution.
        effects -= effects.mean(axis=(0, 1), dtype=float)
        if from_neighbours and block.term.is_spatial_share:
            effects = _given_the_neighbours(run, block, effects)
        variables[block.name] = effects
    theta_terms = run.structure.theta_terms(run.data)
    return replace(run, draws=replace(run.draws, variables=variables, theta_terms=theta_terms))
