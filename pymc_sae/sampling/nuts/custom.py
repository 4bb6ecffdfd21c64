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
from pymc_sae.models.factories import snapshot
from pymc_sae.models.precision import double_precision
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.sampling.nuts.damaged_cache import despite_damaged_cache
from pymc_sae.sampling.nuts.driver import run_nutpie


def _is_internal(name: str) -> bool:
    free = ("beta", "v", "variances", "mixture", "y", "y_nonzero")
    return name in (f"{own}_whitened" for own in free)


def _compiled(model: Any) -> Any:
    # PyMC cannot jitter a variable that the user made under floatX=float32, so it starts at a draw.
    single = {rv for rv in model.free_RVs if model.rvs_to_values[rv].dtype != "float64"}
    starts = {rv: "prior" for rv in single if model.rvs_to_initial_values[rv] is None}
    compiled = nutpie.compile_pymc_model(
        model, jitter_rvs=set(model.free_RVs) - single, initial_points=starts or None
    )
    if start := getattr(compiled, "initial_point_func", None):
        start(0)  # it is compiled on first use, where nutpie would hide the cause of a failure
    return compiled


class CustomSampler:
    """Samples a ``pm.Model`` as it stands."""

    @double_precision()
    def __init__(self, model: Any) -> None:
        if model.discrete_value_vars:
            raise DataError(
                f"NUTS cannot sample the discrete variable "
                f"{listing(value.name for value in model.discrete_value_vars)}. Sum it out, or "
                "sample the model with pm.sample."
            )
        self._names = [rv.name for rv in model.unobserved_RVs if not _is_internal(rv.name)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            self.compiled = despite_damaged_cache(lambda: _compiled(model))
        self._dims = {}
        for name in self._names:
            given = model.named_vars_to_dims.get(name) or [None] * len(self.compiled.shapes[name])
            self._dims[name] = tuple(dim or f"{name}_dim_{k}" for k, dim in enumerate(given))
        used = {dim for dims in self._dims.values() for dim in dims} - {"area", "coef"}
        self._coords = {dim: list(model.coords[dim]) for dim in used if model.coords.get(dim)}

    def __call__(self, settings: Settings) -> Draws:
        """Run the chains."""
        # A user's terms may have any shape.
        settings = replace(settings, near_normal=False, short_paths=False)
        variables, stats = run_nutpie(self.compiled, self._names, settings)
        return Draws(variables, stats, self._dims, self._coords)


class HoldOutSampler:
    """Samples an edited model without some rows. It cannot be rebuilt, so they get weight 0."""

    @double_precision()
    def __init__(self, model: Any) -> None:
        response = model["y"]
        self._n = int(model.dim_lengths["unit"].eval(mode="FAST_COMPILE"))
        included = pytensor.shared(np.ones(self._n), "sae_included")
        terms = pm.logp(response, model.rvs_to_values[response], warn_rvs=False)
        model = snapshot(model)
        model.observed_RVs = [rv for rv in model.observed_RVs if rv is not response]
        model.potentials = [*model.potentials, (included * terms).sum()]
        self._sampler = CustomSampler(model)

    def __call__(self, rows: Ints, settings: Settings) -> Draws:
        """Run the chains without the given rows."""
        included = np.ones(self._n)
        included[rows] = 0
        self._sampler.compiled = self._sampler.compiled.with_data(sae_included=included)
        return self._sampler(settings)
