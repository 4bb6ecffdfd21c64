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
from pymc_sae.models.blockwise.arrays import PartArrays
from pymc_sae.models.blockwise.graph import build_part
from pymc_sae.models.graph_tools import as_shared
from pymc_sae.models.nested_error.effects_op import fused_effects
from pymc_sae.models.nested_error.graph import build_whitened
from pymc_sae.models.nested_error.whitening import centred, model_arrays
from pymc_sae.models.ordinary.graph import add_part, as_variables
from pymc_sae.models.ordinary.inputs import PartInputs
from pymc_sae.models.precision import double_precision
from pymc_sae.models.spec import ModelSpec, Prior
from pymc_sae.sampling.nuts.return_codes import (
    EXPAND_RAISED,
    EXPAND_WRONG_SIZE,
    LOGP_NOT_FINITE,
    LOGP_RAISED,
    SUCCESS,
)
from pymc_sae.structure.layout import Layout


class Translation:
    """A model's graphs as functions of one flat vector and the data."""

    def __init__(self, model: pm.Model, shared: Any, reported: Sequence[Any]) -> None:
        self._model = model
        self._reported = reported
        self.point = pt.dvector("point")
        self.arrays = type(shared)(*(array.type() for array in shared))
        self._array_inputs = dict(zip(shared, self.arrays, strict=True))
        self.replacements: dict[Any, Any] = {}

    def split_point(self, ends: Sequence[Any]) -> None:
        """Take the free variables from the point, in order; all but the last end as given."""
        bounds = [0, *ends, None]
        for k, variable in enumerate(self._model.value_vars):
            if variable.ndim == 0:
                self.replacements[variable] = self.point[bounds[k]]
                continue
            piece = self.point[bounds[k] : bounds[k + 1]]
            (fixed_length,) = variable.type.shape
            if fixed_length:
                # Stacking fixes the length, and compiles faster than a check of the shape.
                piece = pt.stack([piece[position] for position in range(fixed_length)])
            self.replacements[variable] = piece

    def _jitted(self, outputs: list[Any]) -> Any:
        """Return the numba function from the point and the arrays to these outputs."""
        outputs = graph_replace(outputs, self.replacements, strict=False)
        # The pieces of the point may have lengths that come from the data.
        outputs = graph_replace(outputs, self._array_inputs, strict=False)
        inputs = [self.point, *self.arrays]
        # The callback is cached whole. PyTensor's cache, and a wrapper for Python, would each have
        # the same code optimised once more.
        with pytensor.config.change_flags(numba__cache=False):
            function = compile_graph(inputs, outputs, mode="NUMBA", on_unused_input="ignore")
        jitted = function.vm.jit_fn
        jitted.targetoptions.update(no_cpython_wrapper=True, no_cfunc_wrapper=True)
        return jitted

    @double_precision()
    def logp_callback(self) -> Callable[..., int]:
        """Return the log density and its gradient, in the form that nutpie calls."""
        logp = rewrite_graph(self._model.logp(), include=["canonicalize", "stabilize"])
        gradients = pt.grad(logp, self._model.value_vars)
        flat_gradient = pt.concatenate([pt.atleast_1d(piece) for piece in gradients])
        evaluate = self._jitted([logp, flat_gradient])
        unpack = unpacker(type(self.arrays))

        def callback(size: int, point: Any, gradient: Any, out: Any, packed: Any) -> int:
            arguments = (numba.carray(point, (size,)),) + unpack(packed)[:]
            try:
                value, derivatives = evaluate(*arguments)
            except Exception:
                return LOGP_RAISED
            out[0] = value.item()
            total = value.item()  # finite only if the density and every derivative are
            for k in range(derivatives.size):
                gradient[k] = derivatives[k]
                total += derivatives[k]
            return SUCCESS if np.isfinite(total) else LOGP_NOT_FINITE

        return callback

    @double_precision()
    def expand_callback(self) -> Callable[..., int]:
        """Return the reported variables end to end, in the form that nutpie calls."""
        values = self._model.replace_rvs_by_values(self._reported)
        evaluate = self._jitted([pt.concatenate([value.ravel() for value in values])])
        unpack = unpacker(type(self.arrays))

        def callback(size: int, n_reported: int, point: Any, out: Any, packed: Any) -> int:
            arguments = (numba.carray(point, (size,)),) + unpack(packed)[:]
            try:
                (reported,) = evaluate(*arguments)
            except Exception:
                return EXPAND_RAISED
            # Where there is less room than that, the first values go two to a double.
            n_pairs = reported.size - n_reported
            if not 0 <= n_pairs <= n_reported:
                return EXPAND_WRONG_SIZE
            singles = numba.carray(out, (n_reported,)).view(np.float32)
            for k in range(2 * n_pairs):
                singles[k] = reported[k]
            for k in range(n_pairs, n_reported):
                out[k] = reported[n_pairs + k]
            return SUCCESS

        return callback


@double_precision()
def fused_model(data: Survey, spec: ModelSpec) -> tuple[pm.Model, Any]:
    """Build a factory's whitened model as it is sampled, and return its data. Ignore its theta."""
    shared = as_shared(centred(model_arrays(data, spec.family)), "sae")
    with pm.Model(model=None) as model:
        lengths = {"area": len(data.areas.n), "coef": len(data.coefs), "unit": len(data.units.y)}
        for dim, length in lengths.items():
            model.add_coord(dim, length=length)
        build_whitened(spec.family, shared, spec.priors, fused_effects)
    return model, shared


@double_precision()
def translate_nested_error(data: Survey, spec: ModelSpec) -> Translation:
    """Translate one of the paper's models. It reports beta, v and the other parameters."""
    model, shared = fused_model(data, spec)
    names = ("beta", "v", *spec.scalars)
    translation = Translation(model, shared, [model[name] for name in names])
    n_areas, n_coefficients = translation.arrays.area_means.shape
    sizes = {"area": n_areas, "coef": n_coefficients, "unit": translation.arrays.y.shape[0]}
    translation.replacements |= {model.dim_lengths[dim]: size for dim, size in sizes.items()}
    translation.split_point([n_coefficients, n_coefficients + n_areas])
    return translation


@double_precision()
def translate_blockwise(
    layout: Layout, arrays: PartArrays, priors: Mapping[str, Prior], n_mixture_coordinates: int
) -> Translation:
    """Translate a part. It reports the coefficients, the variances and the family's parameters.

    The point is one whitened vector, followed by a mixture's further coordinates.
    """
    shared = as_shared(arrays, "sae")
    with pm.Model(model=None) as model:
        vectors = build_part(layout, shared, priors, "y", "unit")
    family_parameters = [model[name] for name in layout.part.family.parameters]
    translation = Translation(model, shared, [*vectors.values(), *family_parameters])
    whitened_length = translation.point.shape[0] - n_mixture_coordinates
    translation.replacements[model.dim_lengths["y_whitened_dim"]] = whitened_length
    translation.split_point([-n_mixture_coordinates] if n_mixture_coordinates else [])
    return translation


@double_precision()
def translate_ordinary(
    inputs: PartInputs, priors: Mapping[str, Prior], tuple_type: Any, reported: Sequence[str]
) -> Translation:
    """Translate a part's ordinary graph. ``tuple_type`` is the named tuple of its arrays."""
    symbolic, variables = as_variables(inputs, "sae")
    with pm.Model(model=None) as model:
        add_part(symbolic, priors, "y", {})
    translation = Translation(model, tuple_type(*variables), [model[name] for name in reported])
    ends = []
    end = 0
    for variable in model.free_RVs[:-1]:
        length = variable.owner.op.size_param(variable.owner)[0] if variable.ndim else 1
        end = end + length
        ends.append(end)
    translation.split_point(ends)
    return translation
