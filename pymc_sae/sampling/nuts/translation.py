"""Turning a whitened PyMC model into C callbacks that take their data from one packed buffer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import graph_replace, rewrite_graph

from pymc_sae._runtime.compile.packing import unpacker
from pymc_sae.data.survey import Survey
from pymc_sae.models.assembling import add_whitened_part, as_shared
from pymc_sae.models.blockwise.arrays import PartArrays
from pymc_sae.models.nested_error.effects_op import fused_effects
from pymc_sae.models.nested_error.graph import build_whitened
from pymc_sae.models.nested_error.whitening import centred, model_arrays
from pymc_sae.models.precision import double_precision
from pymc_sae.models.spec import ModelSpec, Prior
from pymc_sae.structure.layout import Layout


class Translation:
    """A model's graphs as functions of one flat vector and the data."""

    def __init__(self, model: pm.Model, shared: Any, reported: Sequence[Any]) -> None:
        self._model, self._reported = model, reported
        self.point = pt.dvector("point")
        self.arrays = type(shared)(*(array.type() for array in shared))
        self.replacements = dict(zip(shared, self.arrays, strict=True))

    def split_point(self, ends: Sequence[Any]) -> None:
        """Take the free variables from the point, in order; all but the last end as given."""
        bounds = [0, *ends, None]
        for k, value in enumerate(self._model.value_vars):
            piece = self.point[bounds[k] : bounds[k + 1]]
            # A fixed length comes from stacking, since a check of the shape is slow to compile.
            (length,) = value.type.shape
            fixed = length and pt.stack([piece[position] for position in range(length)])
            self.replacements[value] = fixed if length else piece

    def _jitted(self, outputs: list[Any]) -> Any:
        outputs = graph_replace(outputs, self.replacements, strict=False)
        inputs = [self.point, *self.arrays]
        # The callback is cached whole. PyTensor's cache, and a wrapper for Python, would each have
        # the same code optimised once more.
        with pytensor.config.change_flags(numba__cache=False):
            inner = compile_graph(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
        inner.targetoptions.update(no_cpython_wrapper=True, no_cfunc_wrapper=True)
        return inner

    @double_precision()
    def logp_callback(self) -> Callable[..., int]:
        """Give the log density and its gradient, in the form that nutpie calls."""
        logp = rewrite_graph(self._model.logp(), include=["canonicalize", "stabilize"])
        inner = self._jitted([logp, pt.concatenate(pt.grad(logp, self._model.value_vars))])
        unpack = unpacker(type(self.arrays))

        def callback(size: int, point: Any, gradient: Any, out: Any, packed: Any) -> int:
            arguments = (numba.carray(point, (size,)),) + unpack(packed)[:]
            try:
                value, derivatives = inner(*arguments)
            except Exception:
                return 1
            out[0] = check = value.item()
            for k in range(derivatives.size):
                gradient[k] = derivatives[k]
                check += derivatives[k]
            return 0 if np.isfinite(check) else 3  # nutpie counts a positive code as a divergence

        return callback

    @double_precision()
    def expand_callback(self) -> Callable[..., int]:
        """Give the reported variables end to end, in the form that nutpie calls."""
        values = self._model.replace_rvs_by_values(self._reported)
        inner = self._jitted([pt.concatenate([value.ravel() for value in values])])
        unpack = unpacker(type(self.arrays))

        def callback(size: int, n_reported: int, point: Any, out: Any, packed: Any) -> int:
            arguments = (numba.carray(point, (size,)),) + unpack(packed)[:]
            try:
                (reported,) = inner(*arguments)
            except Exception:
                return -2
            if reported.size != n_reported:
                return -1
            for k in range(reported.size):
                out[k] = reported[k]
            return 0

        return callback


@double_precision()
def fused_model(data: Survey, spec: ModelSpec) -> tuple[pm.Model, Any]:
    """Build a factory's whitened model as it is sampled, and give its data. Ignore its theta."""
    shared = as_shared(centred(model_arrays(data, spec.law)), "sae")
    with pm.Model(model=None) as model:
        lengths = {"area": len(data.areas.n), "coef": len(data.coefs), "unit": len(data.units.y)}
        for dim, length in lengths.items():
            model.add_coord(dim, length=length)
        build_whitened(spec.law, shared, spec.priors, fused_effects)
    return model, shared


@double_precision()
def translate_plain(data: Survey, spec: ModelSpec) -> Translation:
    """Translate one of the paper's models. It reports beta, v and the other parameters."""
    model, shared = fused_model(data, spec)
    names = ("beta", "v", *spec.scalars)
    result = Translation(model, shared, [model[name] for name in names])
    m, q = result.arrays.area_means.shape
    sizes = {"area": m, "coef": q, "unit": result.arrays.y.shape[0]}
    result.replacements |= {model.dim_lengths[dim]: size for dim, size in sizes.items()}
    result.split_point([q, q + m])
    return result


@double_precision()
def translate_part(layout: Layout, arrays: PartArrays, priors: Mapping[str, Prior]) -> Translation:
    """Translate a part. It reports the coefficients, the variances and the law's parameters."""
    shared = as_shared(arrays, "sae")
    with pm.Model(model=None) as model:
        vectors = add_whitened_part(layout, shared, priors)
    law = layout.part.law
    result = Translation(model, shared, [*vectors.values(), *(model[n] for n in law.parameters)])
    further = 2 * law.is_mixture
    result.replacements[model.dim_lengths["y_whitened_dim"]] = result.point.shape[0] - further
    result.split_point([-further] if further else [])
    return result
