"""NUTS on an unedited whitened model, with machine code that is compiled once for all data.

The code is PyTensor's translation of the PyMC model. It takes the data as arguments, so it is
kept on disk and serves any data set, and a process that finds it there never builds the model.
"""

import dataclasses
import functools
import threading
from importlib.metadata import version
from typing import Any

import numpy as np
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.jit import c_callback
from pymc_sae.data.survey import Survey
from pymc_sae.models.spec import ModelSpec
from pymc_sae.models.whitening import model_arrays
from pymc_sae.sampling.contract import Draws, Sampler, Settings
from pymc_sae.sampling.nuts.driver import run_nutpie

_DOUBLES, _TABLE = types.CPointer(types.double), types.CPointer(types.int64)
_LOGP = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _TABLE)
_EXPAND = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, _TABLE)

_SOURCES = ("structure/laws", "models", "sampling/nuts")

_callbacks: dict[str, tuple[Any, Any]] = {}
_compiling = threading.Lock()


def _machine_code(data: Survey, spec: ModelSpec) -> tuple[Any, Any]:
    priors = {name: prior.key for name, prior in spec.priors.items()}
    key = f"{spec.law.name} {priors}"

    @functools.cache
    def translation() -> Any:
        from pymc_sae.sampling.nuts.translation import Translation

        return Translation(data, spec)

    with _compiling:
        if key not in _callbacks:
            stack = f"{key} {version('pymc')} {version('pytensor')}"
            _callbacks[key] = (
                c_callback(f"logp {stack}", _SOURCES, _LOGP, lambda: translation().logp_callback()),
                c_callback(
                    f"expand {stack}", _SOURCES, _EXPAND, lambda: translation().expand_callback()
                ),
            )
        return _callbacks[key]


def stock_sampler(data: Survey, spec: ModelSpec) -> Sampler:
    """Bind the model's machine code to these data."""
    if any(prior.key is None for prior in spec.priors.values()):
        from pymc_sae.models.factories import build_model
        from pymc_sae.sampling.nuts.custom import CustomSampler

        return CustomSampler(build_model(data, spec)[0])

    logp, expand = _machine_code(data, spec)
    arrays = tuple(np.ascontiguousarray(array) for array in model_arrays(data, spec.law))
    table = np.array([[array.ctypes.data, *array.shape, 0, 0][:4] for array in arrays], np.int64)
    m, q = data.areas.means.shape
    scalars = spec.scalars
    n_free, n_reported = q + m + len(scalars), q + 2 * m + len(scalars)

    def initial_point(seed: int) -> Floats:
        point = np.random.default_rng(seed).uniform(-1, 1, n_free)
        # nutpie's first scales are 1/|gradient|, so one start near its mode makes all steps tiny.
        point[: q + m] += 0.5 * np.sign(point[: q + m])
        return point

    fields: dict[str, Any] = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    fields.update(
        compiled_logp_func=logp,
        compiled_expand_func=expand,
        initial_point_func=initial_point,
        shared_data=arrays,  # keeps alive what the table points to
        user_data=table,
        n_expanded=n_reported,
        shape_info=(["reported"], None, [(n_reported,)]),
        dims={},
        _n_dim=n_free,
        _shapes={"reported": (n_reported,)},
    )
    compiled = CompiledPyMCModel(**fields)

    def sample(settings: Settings) -> Draws:
        trace, stats = run_nutpie(compiled, ["reported"], settings)
        beta, v, theta, rest = np.split(trace["reported"], [q, q + m, q + 2 * m], axis=-1)
        variables = {name: rest[..., k].copy() for k, name in enumerate(scalars)}
        return Draws({"beta": beta.copy(), "v": v, "theta": theta, **variables}, stats)

    return sample
