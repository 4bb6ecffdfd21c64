"""NUTS on a user's own model object, which is compiled afresh every time."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import listing
from pymc_sae.errors import DataError
from pymc_sae.models.origin import snapshot
from pymc_sae.models.precision import double_precision
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.sampling.nuts.damaged_cache import despite_damaged_cache
from pymc_sae.sampling.nuts.driver import run_nutpie
from pymc_sae.structure.model import Structure


def _is_internal(model: Any, name: str, structure: Structure) -> bool:
    """Tell whether a variable is one of the factory's free coordinates, and not the user's."""
    if name in structure.variables:  # a term is named after its column, which may end in any way
        return False
    origin = getattr(model, "sae_origin", None)
    return name.endswith("_whitened") and (origin is None or name in origin.names)


def _compile(model: Any) -> Any:
    # PyMC cannot jitter a variable that the user made under floatX=float32, so it starts at a draw.
    single_precision = {rv for rv in model.free_RVs if model.rvs_to_values[rv].dtype != "float64"}
    starts = {rv: "prior" for rv in single_precision if model.rvs_to_initial_values[rv] is None}
    compiled = nutpie.compile_pymc_model(
        model, jitter_rvs=set(model.free_RVs) - single_precision, initial_points=starts or None
    )
    initial_point = getattr(compiled, "initial_point_func", None)
    if initial_point:
        # It is compiled on first use, where nutpie would hide the cause of a failure.
        initial_point(0)
    return compiled


def _dims_of(model: Any, name: str, ndim: int) -> tuple[str, ...]:
    """Return a variable's dimensions, with ArviZ's default name for any that has none."""
    declared = model.named_vars_to_dims.get(name) or [None for _ in range(ndim)]
    return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared))


class CustomSampler:
    """Samples a ``pm.Model`` as it stands."""

    @double_precision()
    def __init__(self, model: Any, structure: Structure) -> None:
        if model.discrete_value_vars:
            raise DataError(
                f"NUTS cannot sample the discrete variable "
                f"{listing(value.name for value in model.discrete_value_vars)}. Sum it out, or "
                "sample the model with pm.sample."
            )
        names = [rv.name for rv in model.unobserved_RVs]
        self._names = [name for name in names if not _is_internal(model, name, structure)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            self.compiled = despite_damaged_cache(lambda: _compile(model))
        self._dims = {
            name: _dims_of(model, name, len(self.compiled.shapes[name])) for name in self._names
        }
        extra_dims = {dim for dims in self._dims.values() for dim in dims} - {"area", "coef"}
        self._coords = {dim: list(model.coords[dim]) for dim in extra_dims if model.coords.get(dim)}

    def __call__(self, settings: Settings) -> Draws:
        """Run the chains."""
        # A user's terms may have any shape.
        settings = replace(settings, near_normal=False, short_paths=False)
        variables, stats = run_nutpie(self.compiled, self._names, settings)
        return Draws(variables, stats, self._dims, self._coords)


class HoldOutSampler:
    """Samples an edited model without some rows. It cannot be rebuilt, so they get weight 0."""

    @double_precision()
    def __init__(self, model: Any, structure: Structure) -> None:
        response = model["y"]
        self._n_units = int(model.dim_lengths["unit"].eval(mode="FAST_COMPILE"))
        included = pytensor.shared(np.ones(self._n_units), "sae_included")
        log_likelihoods = pm.logp(response, model.rvs_to_values[response], warn_rvs=False)
        model = snapshot(model)
        model.observed_RVs = [rv for rv in model.observed_RVs if rv is not response]
        model.potentials = [*model.potentials, (included * log_likelihoods).sum()]
        self._sampler = CustomSampler(model, structure)

    def __call__(self, rows: Ints, settings: Settings) -> Draws:
        """Run the chains without the given rows."""
        included = np.ones(self._n_units)
        included[rows] = 0
        self._sampler.compiled = self._sampler.compiled.with_data(sae_included=included)
        return self._sampler(settings)
