"""NUTS on an unedited whitened model, with machine code that is compiled once for all data.

The code is PyTensor's translation of the PyMC model. It takes the data as an argument, so it is
kept on disk and serves any data set and any terms. A process that finds it there builds no model.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.numba_private import c_callback
from pymc_sae._runtime.compile.packing import Vector, pack, unpacker
from pymc_sae.data.survey import Survey
from pymc_sae.errors import SAEError
from pymc_sae.models.blockwise.whitening import free_size, part_arrays
from pymc_sae.models.nested_error.whitening import centred, model_arrays
from pymc_sae.models.spec import ModelSpec, Prior
from pymc_sae.sampling.contract import Arrays, Draws, Sampler, Settings
from pymc_sae.sampling.nuts.driver import run_nutpie
from pymc_sae.sampling.parts import PartSampler
from pymc_sae.structure.layout import Layout

_DOUBLES, _PACKED = types.CPointer(types.double), types.CPointer(types.int64)
_LOGP = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _PACKED)
_EXPAND = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, _PACKED)
_SOURCES = ("structure/laws", "models", "sampling/nuts")

_callbacks: dict[str, tuple[Any, Any]] = {}
_compiling = threading.Lock()


def _machine_code(
    name: str, priors: Mapping[str, Prior], translate: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """Find or compile the callbacks. ``translate`` gets the module that loads PyMC."""
    key = f"{name} { {parameter: prior.key for parameter, prior in priors.items()} }"

    @functools.cache
    def translation() -> Any:
        return translate(import_module("pymc_sae.sampling.nuts.translation"))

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


def _bound(
    code: tuple[Any, Any], arrays: Any, n_coefficients: int, n_free: int, n_reported: int
) -> Callable[[Settings], tuple[Floats, Arrays]]:
    """Bind machine code to its data. The result gives the reported values and the statistics."""

    def initial_point(seed: int) -> Floats:
        point = np.random.default_rng(seed).uniform(-1, 1, n_free)
        # nutpie's first scales are 1/|gradient|, so one start near its mode makes all steps tiny.
        point[:n_coefficients] += 0.5 * np.sign(point[:n_coefficients])
        return point

    fields: dict[str, Any] = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    fields.update(
        compiled_logp_func=code[0],
        compiled_expand_func=code[1],
        initial_point_func=initial_point,
        user_data=pack(arrays),
        n_expanded=n_reported,
        shape_info=(["reported"], None, [(n_reported,)]),
        dims={},
        _n_dim=n_free,
        _shapes={"reported": (n_reported,)},
    )
    compiled = CompiledPyMCModel(**fields)

    def sample(settings: Settings) -> tuple[Floats, Arrays]:
        trace, stats = run_nutpie(compiled, ["reported"], settings)
        return trace["reported"], stats

    return sample


class _ProbeData(NamedTuple):
    centre: Vector


def _probe_logp() -> Callable[..., int]:
    unpack = unpacker(_ProbeData)

    def callback(size: int, point: Any, gradient: Any, out: Any, packed: Any) -> int:
        gradient[0] = unpack(packed).centre[0] - point[0]
        out[0] = -0.5 * gradient[0] ** 2
        return 0

    return callback


def _probe_expand() -> Callable[..., int]:
    def callback(size: int, n_reported: int, point: Any, out: Any, packed: Any) -> int:
        out[0] = point[0]
        return 0

    return callback


@functools.cache
def probe() -> None:
    """Raise unless a normal distribution can be sampled in the way that the models are."""
    code = (
        c_callback("logp probe", _SOURCES, _LOGP, _probe_logp),
        c_callback("expand probe", _SOURCES, _EXPAND, _probe_expand),
    )
    sample = _bound(code, _ProbeData(np.array([20.0])), 0, 1, 1)
    try:
        draws = sample(Settings(draws=20, tune=50, chains=1, seed=0))[0]
    except SAEError as error:
        raise RuntimeError("nutpie could not call the package's machine code") from error
    if not abs(draws.mean() - 20) < 5:
        raise RuntimeError("nutpie misread the package's machine code")


def plain_sampler(data: Survey, spec: ModelSpec) -> Sampler:
    """Set up NUTS for one of the paper's models."""
    code = _machine_code(spec.law.name, spec.priors, lambda own: own.translate_plain(data, spec))
    (m, q), scalars = data.areas.means.shape, spec.scalars
    arrays = centred(model_arrays(data, spec.law))
    run = _bound(code, arrays, q + m, q + m + len(scalars), q + m + len(scalars))

    def sample(settings: Settings) -> Draws:
        reported, stats = run(settings)
        beta, v, rest = np.split(reported, [q, q + m], axis=-1)
        variables = {name: rest[..., k].copy() for k, name in enumerate(scalars)}
        return Draws({"beta": beta.copy(), "v": v, **variables}, stats)

    return sample


def part_sampler(layout: Layout, priors: Mapping[str, Prior]) -> PartSampler:
    """Set up NUTS for one part of a model with terms."""
    law, arrays, size = layout.part.law, part_arrays(layout), len(layout.owner)
    priors = priors if law.variances else {}
    code = _machine_code(
        f"{law.name} part", priors, lambda own: own.translate_part(layout, arrays, priors)
    )
    n_variances = len(layout.scales)
    n_free = free_size(layout) + 2 * law.is_mixture
    run = _bound(code, arrays, size + 1, n_free, size + n_variances + len(law.parameters))

    def sample(settings: Settings) -> tuple[Arrays, Arrays]:
        reported, stats = run(settings)
        coefficients, variances, rest = np.split(reported, [size, size + n_variances], axis=-1)
        of_law = {name: rest[..., k] for k, name in enumerate(law.parameters)}
        return layout.named(coefficients, variances) | of_law, stats

    return sample
