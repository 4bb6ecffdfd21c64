"""Turning a whitened PyMC model into C callbacks that take their data from a table of pointers."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba import types
from numba.extending import intrinsic
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import graph_replace, rewrite_graph

from pymc_sae.data.survey import Survey
from pymc_sae.models.factories import build_model
from pymc_sae.models.spec import ModelSpec
from pymc_sae.models.whitening import ModelArrays


@intrinsic
def _pointer(_typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@numba.njit
def _arguments(point: Any, size: int, table: Any) -> Any:
    """View the point and the fields of `ModelArrays`, given a row (address, shape) for each."""
    rows = numba.carray(table, (9, 4))
    return (
        numba.carray(point, (size,)),
        numba.carray(_pointer(rows[0, 0]), (rows[0, 1],), np.float64),
        numba.carray(_pointer(rows[1, 0]), (rows[1, 1],), np.int64),
        numba.carray(_pointer(rows[2, 0]), (rows[2, 1], rows[2, 2], rows[2, 3]), np.float64),
        numba.carray(_pointer(rows[3, 0]), (rows[3, 1], rows[3, 2]), np.float64),
        numba.carray(_pointer(rows[4, 0]), (rows[4, 1], rows[4, 2]), np.float64),
        numba.carray(_pointer(rows[5, 0]), (rows[5, 1], rows[5, 2]), np.float64),
        numba.carray(_pointer(rows[6, 0]), (rows[6, 1], rows[6, 2]), np.float64),
        numba.carray(_pointer(rows[7, 0]), (rows[7, 1],), np.float64),
        numba.carray(_pointer(rows[8, 0]), (rows[8, 1],), np.float64),
    )


class Translation:
    """A model's graphs as functions of one flat vector and the data."""

    def __init__(self, data: Survey, spec: ModelSpec) -> None:
        self._model, shared = build_model(data, spec)
        assert shared is not None
        self._scalars = spec.scalars
        self._point = point = pt.dvector("point")
        self._arrays = arrays = ModelArrays(*(array.type() for array in shared))
        m, q = arrays.area_means.shape
        lengths, (beta, v, variances) = self._model.dim_lengths, self._model.value_vars
        self._replacements = {
            **dict(zip(shared, arrays, strict=True)),
            lengths["area"]: m,
            lengths["coef"]: q,
            lengths["unit"]: arrays.y.shape[0],
            beta: point[:q],
            v: point[q : q + m],
            variances: pt.specify_shape(point[q + m :], variances.type.shape),
        }

    def _jitted(self, outputs: list[Any]) -> Any:
        outputs = graph_replace(outputs, self._replacements, strict=False)
        inputs = [self._point, *self._arrays]
        return compile_graph(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn

    def logp_callback(self) -> Callable[..., int]:
        """Give the log density and its gradient, in the form that nutpie calls."""
        logp = rewrite_graph(self._model.logp(), include=["canonicalize", "stabilize"])
        inner = self._jitted([logp, pt.concatenate(pt.grad(logp, self._model.value_vars))])

        def callback(size: int, point: Any, gradient: Any, out: Any, table: Any) -> int:
            arguments = _arguments(point, size, table)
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

    def expand_callback(self) -> Callable[..., int]:
        """Give the reported variables end to end, in the form that nutpie calls."""
        named = [self._model[name] for name in ("beta", "v", "theta", *self._scalars)]
        values = self._model.replace_rvs_by_values(named)
        inner = self._jitted([pt.concatenate([value.ravel() for value in values])])

        def callback(size: int, n_reported: int, point: Any, out: Any, table: Any) -> int:
            arguments = _arguments(point, size, table)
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
