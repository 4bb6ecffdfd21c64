"""A `ModelSpec` as a ``pm.Model``."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from pymc_sae.data.survey import Survey
from pymc_sae.models.blockwise.graph import build_part
from pymc_sae.models.blockwise.whitening import part_arrays
from pymc_sae.models.engines import Engine, engine_of
from pymc_sae.models.graph_tools import as_shared
from pymc_sae.models.nested_error.graph import build_whitened
from pymc_sae.models.nested_error.whitening import model_arrays
from pymc_sae.models.ordinary.categories import add_categories
from pymc_sae.models.ordinary.graph import add_part, as_variables
from pymc_sae.models.ordinary.inputs import part_inputs
from pymc_sae.models.paper import build_paper
from pymc_sae.models.paper_terms import add_binary_part
from pymc_sae.models.precision import double_precision
from pymc_sae.models.spec import ModelSpec, Prior
from pymc_sae.structure.layout import lay_out
from pymc_sae.structure.model import PartSample


class _NamedPart(NamedTuple):
    sample: PartSample
    priors: dict[str, Prior]
    response: str  # the observed variable's name
    dim: str


def _named_parts(data: Survey, spec: ModelSpec) -> Iterator[_NamedPart]:
    """Name each part's observed variable, and add its dimension to the current model."""
    for sample in spec.structure.on_sample(data):
        response = "y" if sample.part is spec.structure.main else "y_nonzero"
        dim = "unit"
        if len(sample.rows) < len(data.observations.y):
            dim = "nonzero_unit"
            pm.modelcontext(None).add_coord(dim, sample.rows)
        yield _NamedPart(sample, spec.priors_of(sample.part), response, dim)


def _add_ordinary(data: Survey, spec: ModelSpec) -> Sequence[Any]:
    if spec.structure.categories:
        return add_categories(spec.structure, data)
    held = []
    for sample, priors, response, dim in _named_parts(data, spec):
        inputs = part_inputs(sample, lay_out(sample, data))
        # PyMC takes any other shared variable to have changed since sampling, and its posterior
        # predictive would then draw the effects again from their prior.
        symbolic, variables = as_variables(inputs, f"sae_{response}", pm.Data)
        dims = {block.name: block.dim for block in sample.part}
        add_part(symbolic, priors, response, dims | {response: dim})
        held += variables
    return held


def _add_blockwise(data: Survey, spec: ModelSpec) -> Sequence[Any]:
    held = []
    for sample, priors, response, dim in _named_parts(data, spec):
        layout = lay_out(sample, data)
        variables = as_shared(part_arrays(layout), f"sae_{response}")
        build_part(layout, variables, priors, response, dim)
        held += variables
    return held


def _add_nested_error(data: Survey, spec: ModelSpec) -> Sequence[Any]:
    variables = as_shared(model_arrays(data, spec.family), "sae")
    build_whitened(spec.family, variables, spec.priors)
    return variables


def _add_paper(data: Survey, spec: ModelSpec) -> Sequence[Any]:
    for sample, priors, response, dim in _named_parts(data, spec):
        if sample.part.family.is_binary:
            add_binary_part(sample, response)
        else:
            build_paper(sample, priors, dim)
    return []


# Each adds a model to the current one, and returns the variables that hold its data.
_GRAPHS = {
    Engine.ORDINARY: _add_ordinary,
    Engine.DISCRETE: _add_ordinary,
    Engine.BLOCKWISE: _add_blockwise,
    Engine.NESTED_ERROR: _add_nested_error,
    Engine.PAPER: _add_paper,
}


def _add_theta(model: pm.Model, data: Survey, spec: ModelSpec) -> None:
    matrices = spec.structure.theta_terms(data)
    entries = sparse.hstack(list(matrices.values()), format="coo")
    coefficients = pt.concatenate([model[name] for name in matrices])
    shares = entries.data * coefficients[entries.col]
    theta = pt.inc_subtensor(pt.zeros(len(data.areas.n))[entries.row], shares)
    pm.Deterministic("theta", theta, dims="area")


@double_precision()
def build_model(data: Survey, spec: ModelSpec) -> tuple[pm.Model, Sequence[Any]]:
    """Build a model. Also return the variables that hold its data."""
    coords = {
        "area": data.areas.labels.tolist(),
        "coef": list(data.coefs),
        "unit": np.arange(len(data.observations.y)),
        **spec.structure.coords,
    }
    with pm.Model(coords=coords, model=None) as model:
        held = _GRAPHS[engine_of(spec)](data, spec)
        if spec.structure.has_theta and "theta" not in model.named_vars:
            _add_theta(model, data, spec)
    return model, held
