"""A `ModelSpec` as a ``pm.Model``."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_sae.data.survey import Survey
from pymc_sae.models.blockwise.graph import build_part
from pymc_sae.models.blockwise.whitening import free_size, part_arrays
from pymc_sae.models.nested_error.graph import build_whitened
from pymc_sae.models.nested_error.whitening import model_arrays
from pymc_sae.models.paper import build_paper
from pymc_sae.models.paper_terms import add_presence
from pymc_sae.models.precision import double_precision
from pymc_sae.models.spec import ModelSpec
from pymc_sae.structure.layout import Layout, lay_out
from pymc_sae.structure.model import Structure


def as_shared(arrays: Any, prefix: str) -> Any:
    """Put each array of a named tuple in a variable, so that none is built into the graph."""
    pairs = arrays._asdict().items()
    return type(arrays)(*(pytensor.shared(value, f"{prefix}_{name}") for name, value in pairs))


def add_whitened_part(
    layout: Layout, arrays: Any, priors: Any, response: str = "y", dim: str = "unit"
) -> dict[str, Any]:
    """Add a part, with its dimensions, to the current model."""
    model = pm.modelcontext(None)
    for block in layout.part:
        if block.dim not in model.coords:
            model.add_coord(block.dim, block.labels)
    if dim not in model.coords:
        model.add_coord(dim, length=len(layout.y))
    model.add_coord(f"{response}_whitened_dim", length=free_size(layout))
    return build_part(layout, arrays, priors, response, dim)


def _add_theta(model: pm.Model, structure: Structure) -> None:
    assert structure.averages is not None
    coefficients = pt.concatenate([model[block.name] for block in structure.main.mean])
    entries = structure.averages.tocoo()
    terms = entries.data * coefficients[entries.col]
    pm.Deterministic("theta", pt.zeros(entries.shape[0])[entries.row].inc(terms), dims="area")


@double_precision()
def build_model(data: Survey, spec: ModelSpec) -> tuple[pm.Model, list[Any]]:
    """Build a model. Also give the named tuples of variables that hold a whitened one's data."""
    structure, held = spec.structure, []
    coords = {
        "area": data.areas.labels.tolist(),
        "coef": list(data.coefs),
        "unit": np.arange(len(data.units.y)),
        **structure.coords,
    }
    with pm.Model(coords=coords, model=None) as model:
        if structure.is_plain and spec.parameterization == "whitened":
            held.append(as_shared(model_arrays(data, spec.law), "sae"))
            build_whitened(spec.law, held[0], spec.priors)
            return model, held
        for sample in structure.on_sample(data):
            is_main, dim = sample.part is structure.main, "unit"
            response = "y" if is_main else "y_nonzero"
            if len(sample.rows) < len(data.units.y):
                dim = "nonzero_unit"
                model.add_coord(dim, sample.rows)
            if spec.parameterization == "whitened":
                layout = lay_out(sample, data)
                held.append(as_shared(part_arrays(layout), f"sae_{response}"))
                add_whitened_part(layout, held[-1], spec.priors, response, dim)
            elif sample.part is structure.amount:
                build_paper(sample, spec.priors, dim)
            else:
                add_presence(sample, response)
        if structure.is_plain:
            theta = pt.dot(data.areas.means, model["beta"]) + model["v"]
            pm.Deterministic("theta", theta, dims="area")
        else:
            _add_theta(model, structure)
    return model, held
