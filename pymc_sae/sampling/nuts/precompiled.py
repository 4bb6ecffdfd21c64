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
from pymc_sae._runtime.compile.packing import Vector, pack, tuple_type_of, unpacker
from pymc_sae.constants.convergence import LEAST_START_DISTANCE
from pymc_sae.data.survey import Survey
from pymc_sae.errors import SAEError
from pymc_sae.models.blockwise.whitening import free_size, part_arrays
from pymc_sae.models.discrete.densities import Density, categories_density, count_density
from pymc_sae.models.engines import Engine, engine_of
from pymc_sae.models.nested_error.whitening import centred, model_arrays
from pymc_sae.models.ordinary.inputs import arrays_in, kind_of, part_inputs
from pymc_sae.models.spec import ModelSpec, Prior
from pymc_sae.sampling.contract import Arrays, Draws, Sampler, Settings
from pymc_sae.sampling.nuts.driver import run_nutpie
from pymc_sae.sampling.nuts.kernel_callbacks import KernelCallbacks
from pymc_sae.sampling.parts import (
    PartSampler,
    joined_samplers,
    sampler_of_parts,
    single_precision_blocks,
)
from pymc_sae.sampling.sorting import on_sorted_data
from pymc_sae.structure.layout import Layout
from pymc_sae.structure.model import PartSample

_DOUBLES = types.CPointer(types.double)
_PACKED = types.CPointer(types.int64)
_LOGP_SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _PACKED)
_EXPAND_SIGNATURE = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, _PACKED)
# A change to any of these folders makes the code on disk stale.
_SOURCES = ("structure/priors", "models", "sampling/nuts")

# Beyond one error variance, a mixture has a weight and a ratio of variances.
_MIXTURE_COORDINATES = 2

# The probe samples a standard normal about this mean, which is far from where chains start.
_PROBE_MEAN = 20.0
_PROBE_TOLERANCE = 5


class _MachineCode(NamedTuple):
    """The two C callbacks that nutpie needs."""

    logp: Any  # from a point to its log density and gradient
    expand: Any  # from a point to the values that are reported


_callbacks: dict[str, _MachineCode] = {}
_compiling = threading.Lock()


def _machine_code(
    name: str, priors: Mapping[str, Prior], translate: Callable[[Any], Any]
) -> _MachineCode:
    """Find or compile the callbacks of a PyMC model.

    ``translate`` takes the module `translation`, which loads PyMC and so is imported only if the
    code has to be compiled.
    """
    prior_keys = {parameter: prior.key for parameter, prior in priors.items()}

    @functools.cache
    def translation() -> Any:
        return translate(import_module("pymc_sae.sampling.nuts.translation"))

    return _stored_code(f"{name} {prior_keys}", translation)


def _stored_code(key: str, translation: Callable[[], Any]) -> _MachineCode:
    """Find the callbacks that have a key, or compile those that ``translation()`` offers."""
    with _compiling:
        if key not in _callbacks:
            disk_key = f"{key} {version('pymc')} {version('pytensor')}"
            logp = c_callback(
                f"logp {disk_key}", _SOURCES, _LOGP_SIGNATURE, lambda: translation().logp_callback()
            )
            expand = c_callback(
                f"expand {disk_key}",
                _SOURCES,
                _EXPAND_SIGNATURE,
                lambda: translation().expand_callback(),
            )
            _callbacks[key] = _MachineCode(logp, expand)
        return _callbacks[key]


def _bind(
    code: _MachineCode, arrays: Any, *, n_free: int, n_off_centre: int, n_reported: int
) -> Callable[[Settings], tuple[Floats, Arrays]]:
    """Bind machine code to its data. The result returns the reported values and the statistics.

    Of the ``n_free`` coordinates, the first ``n_off_centre`` start away from 0.
    """

    def initial_point(seed: int) -> Floats:
        point = np.random.default_rng(seed).uniform(-1, 1, n_free)
        point[:n_off_centre] += LEAST_START_DISTANCE * np.sign(point[:n_off_centre])
        return point

    fields: dict[str, Any] = {field.name: None for field in dataclasses.fields(CompiledPyMCModel)}
    fields.update(
        compiled_logp_func=code.logp,
        compiled_expand_func=code.expand,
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
    code = _MachineCode(
        logp=c_callback("logp probe", _SOURCES, _LOGP_SIGNATURE, _probe_logp),
        expand=c_callback("expand probe", _SOURCES, _EXPAND_SIGNATURE, _probe_expand),
    )
    arrays = _ProbeData(np.array([_PROBE_MEAN]))
    run_chains = _bind(code, arrays, n_free=1, n_off_centre=0, n_reported=1)
    try:
        draws, _ = run_chains(Settings(draws=20, tune=50, chains=1, seed=0))
    except SAEError as error:
        raise RuntimeError("nutpie could not call the package's machine code") from error
    if not abs(draws.mean() - _PROBE_MEAN) < _PROBE_TOLERANCE:
        raise RuntimeError("nutpie misread the package's machine code")


def _nested_error_sampler(data: Survey, spec: ModelSpec) -> Sampler:
    """Set up NUTS for one of the paper's models, on sorted data."""
    code = _machine_code(
        spec.family.name, spec.priors, lambda module: module.translate_nested_error(data, spec)
    )
    n_areas, n_coefficients = data.areas.means.shape
    n_linear = n_coefficients + n_areas
    n_free = n_linear + len(spec.scalars)
    arrays = centred(model_arrays(data, spec.family))
    run_chains = _bind(code, arrays, n_free=n_free, n_off_centre=n_linear, n_reported=n_free)

    def sample(settings: Settings) -> Draws:
        reported, stats = run_chains(settings)
        beta, v, scalars = np.split(reported, [n_coefficients, n_linear], axis=-1)
        named_scalars = {name: scalars[..., k].copy() for k, name in enumerate(spec.scalars)}
        return Draws({"beta": beta.copy(), "v": v, **named_scalars}, stats)

    return sample


def blockwise_sampler(layout: Layout, priors: Mapping[str, Prior]) -> PartSampler:
    """Set up NUTS for one part, on the blockwise kernels."""
    family = layout.part.family
    arrays = part_arrays(layout)
    n_mixture_coordinates = _MIXTURE_COORDINATES if family.is_mixture else 0
    code = _machine_code(
        f"{family.name if family.has_errors else family.form} part",
        priors,
        lambda module: module.translate_blockwise(layout, arrays, priors, n_mixture_coordinates),
    )
    n_coefficients = len(layout.owner)
    variances_end = n_coefficients + len(layout.scales)
    run_chains = _bind(
        code,
        arrays,
        n_free=free_size(layout) + n_mixture_coordinates,
        n_off_centre=n_coefficients + 1,
        n_reported=variances_end + len(family.parameters),
    )

    def sample(settings: Settings) -> tuple[Arrays, Arrays]:
        reported, stats = run_chains(settings)
        coefficients, variances, scalars = np.split(
            reported, [n_coefficients, variances_end], axis=-1
        )
        family_parameters = {name: scalars[..., k] for k, name in enumerate(family.parameters)}
        return layout.named(coefficients, variances) | family_parameters, stats

    return sample


def _unpacked_in_place(reported: Floats, n_singles: int) -> Any:
    """Return the leading pairs of single-precision values, and any odd one, in the same memory."""
    n_pairs = n_singles // 2
    singles = reported.view(np.float32)
    if n_singles % 2:
        singles[..., n_singles - 1] = reported[..., n_pairs].copy()
    by_draw = singles.reshape(-1, singles.shape[-1])
    flat = singles.reshape(-1)
    for draw, values in enumerate(by_draw):  # each moves toward the front, so none is overwritten
        flat[draw * n_singles : (draw + 1) * n_singles] = values[:n_singles]
    return flat[: len(by_draw) * n_singles].reshape(*reported.shape[:2], n_singles)


def ordinary_sampler(
    sample: PartSample, layout: Layout, priors: Mapping[str, Prior]
) -> PartSampler:
    """Set up NUTS for one part, on its ordinary graph."""
    part = sample.part
    inputs = part_inputs(sample.take(layout.order), layout)
    arrays = arrays_in(inputs)
    tuple_type = tuple_type_of(arrays)
    usual_order = [block.name for block in part] + list(part.scalars)
    singles = single_precision_blocks(part)
    blocks = sorted(part, key=lambda block: block not in singles)
    names = [block.name for block in blocks] + list(part.scalars)
    # The graph holds the blocks in a different order, so the key says where each one is.
    graph_order = [block.name for block in inputs.blocks]
    positions = [graph_order.index(block.name) for block in (*blocks, *part.learned_blocks)]
    code = _machine_code(
        f"{kind_of(inputs)} {positions}",
        priors,
        lambda module: module.translate_ordinary(inputs, priors, tuple_type, names),
    )
    n_singles = sum(block.size for block in singles)
    block_ends = np.cumsum([block.size for block in blocks])
    n_normals = [
        block.size if block in layout.field else block.prior.count_normals(block.size)
        for block in part
    ]
    n_free = sum(n_normals) + len(part.scalars)
    n_reported = int(block_ends[-1]) - n_singles // 2 + len(part.scalars)
    run_chains = _bind(
        code, tuple_type(*arrays), n_free=n_free, n_off_centre=n_free, n_reported=n_reported
    )

    def draw(settings: Settings) -> tuple[Arrays, Arrays]:
        reported, stats = run_chains(settings)
        doubles = reported[..., n_singles - n_singles // 2 :]
        *block_draws, scalars = np.split(doubles, block_ends[len(singles) :] - n_singles, axis=-1)
        draws = [*block_draws, *np.moveaxis(scalars, -1, 0)]
        if singles:
            draws = [values.copy() for values in draws]  # unpacking overwrites them
            effects = _unpacked_in_place(reported, n_singles)
            draws = [*np.split(effects, block_ends[: len(singles) - 1], axis=-1), *draws]
        by_name = dict(zip(names, draws, strict=True))
        return {name: by_name[name] for name in usual_order}, stats

    return draw


def density_sampler(density: Density) -> PartSampler:
    """Set up NUTS on the kernels of counts or of categories."""
    code = _stored_code(density.name, lambda: KernelCallbacks(density))
    n_free = density.n_free
    run_chains = _bind(
        code, density.arrays, n_free=n_free, n_off_centre=n_free, n_reported=density.n_reported
    )

    def sample(settings: Settings) -> tuple[Arrays, Arrays]:
        reported, stats = run_chains(settings)
        return density.named(reported), stats

    return sample


def precompiled_sampler(data: Survey, spec: ModelSpec) -> Sampler:
    """Set up NUTS on the model's engine."""
    engine = engine_of(spec)
    if engine is Engine.NESTED_ERROR:
        return on_sorted_data(data, lambda ordered: _nested_error_sampler(ordered, spec))

    if spec.structure.categories:
        joint_sampler = density_sampler(categories_density(spec.structure, data))
        return joined_samplers(spec.structure, [joint_sampler])

    def part_sampler(sample: PartSample, layout: Layout) -> PartSampler:
        priors = spec.priors_of(sample.part)
        if engine is Engine.ORDINARY:
            return ordinary_sampler(sample, layout, priors)
        if sample.part.family.is_count:
            return density_sampler(count_density(layout))
        return blockwise_sampler(layout, priors)

    return sampler_of_parts(data, spec.structure, part_sampler)
