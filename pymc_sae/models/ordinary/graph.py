"""One part of any model, from PyMC's own distributions.

Each block's coefficients are its prior's map of standard normals. Those normals are sampled after a
shift and a stretch, which are chosen so that the posterior is close to a standard normal too.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_sae.models.graph_tools import matvec
from pymc_sae.models.markov_field.op import FieldEffects
from pymc_sae.models.ordinary.inputs import (
    BlockInputs,
    PartInputs,
    SumInputs,
    arrays_in,
    with_arrays,
)
from pymc_sae.models.ordinary.standardising import Standardising
from pymc_sae.models.priors import add_other_priors, add_variance_bounds, add_variance_prior
from pymc_sae.models.spec import Prior
from pymc_sae.structure.families.of_estimates import EstimateFamily


class AreaTie(NamedTuple):
    """What makes a sum's area effects depend on others: they are a mean plus residuals."""

    block: str
    mean: Any  # by area
    hyperparameters: Any  # of the residuals' prior


def _shared(name: str, array: Any) -> Any:
    return pytensor.shared(array, name)


def as_variables(
    inputs: PartInputs, prefix: str, hold: Callable[[str, Any], Any] = _shared
) -> tuple[PartInputs, list[Any]]:
    """Put each array in a variable, so that none is built into the graph. Also list those."""
    arrays = arrays_in(inputs)
    variables = [hold(f"{prefix}_{k}", array) for k, array in enumerate(arrays)]
    remaining = iter(variables)

    def variable_for(array: Any) -> Any:
        variable = next(remaining)
        return variable if array.ndim else variable[0]

    return with_arrays(inputs, variable_for), variables


def _add_normals(block: BlockInputs, sd: Any, information: Any, score: Any) -> Any:
    """Add a block's free variable, and return the standard normals that it stands for."""
    name = f"{block.name}_whitened"
    shape = block.standardising.information.shape
    if block.prior.is_flat:
        return score / information + pm.Flat(name, shape=shape) / pt.sqrt(information)
    stretch = pt.sqrt(1 + sd**2 * information)
    shift = -sd * score / stretch
    return (pm.Normal(name, shift, stretch, shape=shape) - shift) / stretch


def _score(standardising: Standardising, joint: list[Any], from_field: Any) -> Any:
    score = standardising.score
    if standardising.coupling is not None:
        score = score - matvec(standardising.coupling, pt.concatenate(joint))
    if standardising.effects is not None:
        score = score + from_field[standardising.effects]
    return score


def _add_field(total: SumInputs, hyperparameters: Any, joint: list[Any]) -> tuple[Any, Any]:
    """Add the field's free variable. Return its effects, and what it adds to the others' scores."""
    field = total.field
    assert field is not None
    name = f"{total.blocks[total.indexed[0]].name}_field"
    noise = pm.Flat(f"{name}_whitened", shape=field.no_noise.shape)
    variances = pt.stack([hyperparameters[total.blocks[k].name]["sigma2"] for k in total.indexed])
    distance = pt.concatenate(joint) - field.middle
    log_prior, effects, to_scores, *_ = FieldEffects()(
        noise, field.packed, distance, variances, field.no_scores
    )
    pm.Potential(f"{name}_prior", log_prior)
    return effects, to_scores


def _seen_through_clusters(
    areas: Standardising, clusters: Standardising, cluster_sd: Any, cluster_score: Any
) -> tuple[Any, Any]:
    """Return the areas' information and scores, with their clusters' effects integrated out."""
    kept = 1 / (1 + cluster_sd**2 * clusters.information)
    of_clusters = pt.zeros_like(areas.information)[clusters.parent]
    information = pt.inc_subtensor(of_clusters, kept * clusters.information)
    score = pt.inc_subtensor(of_clusters, kept * cluster_score)
    return information, score


def _add_hyperparameters(block: BlockInputs, tie: AreaTie | None) -> Any:
    if tie is not None and block.name == tie.block:
        return tie.hyperparameters
    return block.prior.add_hyperparameters(
        pm, block.name, block.prior_fields, block.typical_variance
    )


def _prior_sd(block: BlockInputs, hyperparameters: Any) -> Any:
    """Return the SD of independent coefficients. For others 0 leaves their normals as they are."""
    if not block.prior.is_independent:
        return 0.0
    return block.prior.coefficients(1.0, hyperparameters, block.prior_fields)


def _add_coefficients(total: SumInputs, tie: AreaTie | None) -> dict[str, Any]:
    """Add every block's hyperparameters and free variable. Return its coefficients, by name."""
    hyperparameters = {block.name: _add_hyperparameters(block, tie) for block in total.blocks}
    sds = {block.name: _prior_sd(block, hyperparameters[block.name]) for block in total.blocks}

    indexed = [block for block in total.blocks if not block.standardising.is_joint]
    clusters = next((block for block in indexed if block.standardising.parent is not None), None)
    coefficients = {}
    joint: list[Any] = []
    area_effects: Any = None
    field_effects: Any = None
    from_field = None
    for block in total.blocks:
        standardising = block.standardising
        if total.field is not None and block is indexed[0]:
            field_effects, from_field = _add_field(total, hyperparameters, joint)
        if total.field is not None and standardising.is_in_field:
            in_field = pt.sub(standardising.effects, total.field.first_effect)
            coefficients[block.name] = field_effects[in_field]
            continue
        is_parent = clusters is not None and block is indexed[0]
        information = standardising.information
        score = _score(standardising, joint, from_field)
        if clusters is not None and is_parent:
            cluster_score = _score(clusters.standardising, joint, from_field)
            information, score = _seen_through_clusters(
                standardising, clusters.standardising, sds[clusters.name], cluster_score
            )
        elif block is clusters:
            score -= information * area_effects[standardising.parent]

        prior_mean = None
        if tie is not None and block.name == tie.block:
            prior_mean = tie.mean
            if standardising.position is not None:
                prior_mean = tie.mean[pt.argsort(standardising.position)]
                score -= information * prior_mean
        normals = _add_normals(block, sds[block.name], information, score)
        if standardising.rotation is not None:
            normals = matvec(standardising.rotation, normals)
        values = block.prior.coefficients(normals, hyperparameters[block.name], block.prior_fields)
        if prior_mean is not None:
            values += prior_mean
        if is_parent:
            area_effects = values
        if standardising.position is not None:  # last, so that no sum depends on the table's order
            values = values[standardising.position]
        coefficients[block.name] = values
        if standardising.is_joint:
            joint.append(values)
    return coefficients


def add_sum(total: SumInputs, dims: Mapping[str, str], tie: AreaTie | None = None) -> Any:
    """Add a linear predictor's blocks, and return its value in each row."""
    coefficients = _add_coefficients(total, tie)
    predictor = total.offset
    for block in total.blocks:
        values = coefficients[block.name]
        if block.to_beta is not None:
            values = block.first_beta + matvec(block.to_beta, values)
        if block.root is not None:
            values = matvec(block.root, values)
        values = pm.Deterministic(block.name, values, dims=dims.get(block.name))
        if block.x is not None:
            predictor = predictor + matvec(block.x, values)
        elif block.multipliers is not None:
            predictor = predictor + block.multipliers * values[block.codes]
        else:
            predictor = predictor + values[block.codes]
    return predictor


def _add_weights(response: str, part: PartInputs, fitted: Any, distribution: Any) -> None:
    """Turn the responses' likelihood into one with any weights and rounding variances."""
    y = pt.cast(part.y, distribution.dtype)
    plain = pm.logp(distribution, y, warn_rvs=False)
    wanted = plain
    if part.rounding_variance is not None:  # which adds to the squared error
        error = pt.sqrt((y - fitted) ** 2 + part.rounding_variance)
        wanted = pm.logp(distribution, fitted + error, warn_rvs=False)
    if part.likelihood_weight is not None:
        wanted = part.likelihood_weight * wanted
    pm.Potential(f"{response}_weights", (wanted - plain).sum())


def _add_correlations(response: str, part: PartInputs, fitted: Any, distribution: Any) -> None:
    """Turn the likelihood of independent direct estimates into that of correlated ones."""
    pairs = part.error_pairs
    assert pairs is not None and isinstance(part.family, EstimateFamily)
    independent = pm.logp(distribution, part.y, warn_rvs=False)
    errors = (part.y - part.family.symbolic_mean(pm, fitted)) / pairs.sd
    differences = errors[pairs.later] - errors[pairs.earlier]
    penalty = 0.5 * (pairs.difference_precision * differences**2).sum()
    pm.Potential(f"{response}_correlations", ((pairs.weight - 1) * independent).sum() - penalty)


def add_part(
    part: PartInputs, priors: Mapping[str, Prior], response: str, dims: Mapping[str, str]
) -> None:
    """Add a part to the current model. ``part`` holds variables, and ``dims`` are by name."""
    model = pm.modelcontext(None)
    family = part.family
    fitted = add_sum(part.mean, dims)
    log_sd = pt.zeros(()) if part.spread is None else add_sum(part.spread, dims)

    values = family.add_parameters(pm, part.origin)
    variances = [values[name] for name in family.variances]
    if variances:
        add_variance_prior(family, variances, priors)
    if part.variance_bounds is not None:
        lower = part.variance_bounds[0]
        upper = part.variance_bounds[1]
        add_variance_bounds(pt.min(pt.stack(variances)), lower, 1 / upper)
    add_other_priors(family, {**{name: model[name] for name in priors}, **values}, priors)

    distribution = family.distribution(pm, fitted, log_sd, values)
    rows = (dims[response],) if dims else None
    model.register_rv(distribution, response, observed=part.y, dims=rows)
    if part.likelihood_weight is not None or part.rounding_variance is not None:
        _add_weights(response, part, fitted, distribution)
    if part.error_pairs is not None:
        _add_correlations(response, part, fitted, distribution)
