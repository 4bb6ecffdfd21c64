"""Writing and reading the file. Reading evaluates and unpickles nothing."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.limits import MAX_DRAW_BYTES
from pymc_sae._runtime.output import PathLike, replacing
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.differences import what_differs
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.prediction.streamed import Values, whole
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.sampling.run import Run
from pymc_sae.storage.area_table import ESTIMATES_GROUP, prepared_areas
from pymc_sae.storage.prepared_data import restore_prepared
from pymc_sae.storage.schema import (
    FORMAT_VERSION,
    VERSION_ATTRIBUTE,
    describe_run,
    inputs_from,
    restore,
)
from pymc_sae.storage.structures import UnknownPartError
from pymc_sae.structure.model_data import view_again

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class Saved:
    """What a file holds."""

    run: Run
    prepared: Survey  # the data as they were given to `fit`
    finite_means: Floats | None
    unit_groups: dict[str, xr.Dataset] | None  # the response and log likelihood, for ArviZ


def _without_units(posterior: xr.Dataset, run: Run) -> xr.Dataset:
    """Drop what a user added that has a value for each unit."""
    n_units = run.data.information.n

    def is_by_unit(name: str) -> bool:
        if name in run.structure.variables:
            return False
        return any(
            dim == "unit" or (size == n_units and dim not in ("chain", "draw", "area", "coef"))
            for dim, size in posterior[name].sizes.items()
        )

    kept = posterior.drop_vars([name for name in map(str, posterior.data_vars) if is_by_unit(name)])
    used = {dim for variable in kept.data_vars.values() for dim in variable.dims}
    return kept.drop_vars([name for name in kept.coords if name not in used])


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Write as text any coordinates that a user added and that netCDF has no type for."""
    as_text = {}
    for name, coord in group.coords.items():
        if coord.dtype == object:
            labels = [str(label).replace("\0", "") for label in coord.to_numpy()]
            as_text[name] = np.array(labels, dtype=object)
    return group.assign_coords(as_text)


def write_fit(
    path: PathLike,
    run: Run,
    prepared: Survey,
    groups: Mapping[str, xr.Dataset],
    finite_means: Values | None,
    microdata: bool,
) -> None:
    """Write ArviZ's groups with the package's, whole or not at all."""
    stored = dict(groups)
    if not microdata:
        stored["posterior"] = _without_units(stored["posterior"], run)
    dims = {name: run.draws.dims.get(name, ()) for name in map(str, stored["posterior"].data_vars)}
    stored |= describe_run(run, prepared, dims, microdata)
    if finite_means is not None:
        stored["pymc_sae"]["finite_mean"] = (
            ("chain", "draw", "area"),
            whole(finite_means).reshape(*run.draws.shape, -1),
        )

    tree = xr.DataTree.from_dict({name: _storable(group) for name, group in stored.items()})
    tree.attrs = {
        VERSION_ATTRIBUTE: FORMAT_VERSION,
        "formula": run.data.formula,
        "model": run.spec.name,
        "sampler": run.sampler,
        "random_seed": str(run.random_seed),
        "versions": json.dumps(run.versions),
    }
    checksums = {
        f"/{name}": {
            key: {"fletcher32": True} for key, array in group.data_vars.items() if array.size
        }
        for name, group in stored.items()
    }
    # In memory first, since HDF5 crashes the process when a write to disk fails. The view is
    # released here, since Python 3.12 can crash on collecting one that a traceback held.
    with (
        tree.to_netcdf(engine="h5netcdf", encoding=checksums) as content,
        replacing(path) as draft,
        draft.open("wb") as file,
    ):
        file.write(content)


def _format_version(path: Path, title: str) -> int:
    """Return the file's format version, or refuse a file that this release cannot read."""
    with path.open("rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
    foreign = DataError(f"{title} is not a fit saved by pymc_sae. Write one with fit.save(path).")
    if not start or not _HDF5_SIGNATURE.startswith(start):
        raise foreign
    import h5py

    with h5py.File(path, "r") as raw:
        if VERSION_ATTRIBUTE not in raw.attrs:
            raise foreign
        version = int(np.ravel(raw.attrs[VERSION_ATTRIBUTE])[0])
    if version > FORMAT_VERSION:
        raise DataError(
            f"{title} is in format version {version}, which is newer than this pymc_sae reads "
            f"({FORMAT_VERSION}). Upgrade pymc_sae."
        )
    return version


def _read_groups(path: Path, title: str) -> dict[str, xr.Dataset]:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        if tree.nbytes > 2 * MAX_DRAW_BYTES:
            raise DataError(
                f"{title} would take {tree.nbytes / 1e9:,.0f} GB of memory, over the limit of "
                f"{2 * MAX_DRAW_BYTES / 1e9:g}."
            )
        return {name: child.to_dataset().load() for name, child in tree.children.items()}


def _draws_from(
    groups: dict[str, xr.Dataset],
    record: dict[str, Any],
    spec: ModelSpec,
    settings: Settings,
    n_areas: int,
) -> Draws:
    """Return the file's draws, after checking their shapes against the model."""
    posterior = groups["posterior"]
    variables = {name: posterior[name].to_numpy() for name in record["dims"]}
    shapes = {
        **{block.name: (block.size,) for block in spec.structure.blocks},
        **dict.fromkeys(spec.scalars, ()),
    }
    if spec.structure.has_theta:
        shapes["theta"] = (n_areas,)
    for name, shape in shapes.items():
        if variables[name].shape != (settings.chains, settings.draws, *shape):
            raise ValueError("its draws do not match its labels")
    sample_stats = groups.get("sample_stats", xr.Dataset())
    stats = {str(name): values.to_numpy() for name, values in sample_stats.items()}
    dims = {name: tuple(names) for name, names in record["dims"].items()}
    return Draws(variables, stats, dims, record["coords"])


def _as_prepared(
    view: Survey, spec: ModelSpec, record: dict[str, Any], groups: dict[str, xr.Dataset]
) -> Survey:
    """Give the data as they were before the model saw them."""
    if view.is_area_level:
        return prepared_areas(view, record["area_table"], groups)
    return restore_prepared(view, spec.structure, record, groups)


def _saved_from(
    groups: dict[str, xr.Dataset], version: int, given: Survey | None, title: str
) -> Saved:
    """Rebuild a fit from a file's groups, with the given data in place of the saved ones."""
    data, spec, settings, record = restore(groups)
    if given is not None and given.digest != data.digest:
        differences = what_differs(_as_prepared(data, spec, record, groups), given)
        raise DataError(
            f"These data differ from those that {title} was fitted to. {differences} Prepare them "
            "from the same tables, in the same order, with the same formula and options."
        )
    n_areas = len(data.areas.n)
    draws = _draws_from(groups, record, spec, settings, n_areas)
    if given is None:
        prepared = _as_prepared(data, spec, record, groups)
        if ESTIMATES_GROUP in groups:
            data = view_again(spec.structure, prepared, data)
        unit_groups = {
            name: group
            for name, group in groups.items()
            if name in ("observed_data", "log_likelihood")
        }
    else:
        prepared = given
        origin = data.origin if data.origin.function else given.origin
        data = replace(view_again(spec.structure, given, data), origin=origin)
        unit_groups = {}

    findings = record.get("findings", {})
    finite_means = None
    if "finite_mean" in groups["pymc_sae"]:
        finite_means = groups["pymc_sae"]["finite_mean"].to_numpy().reshape(-1, n_areas)
    if version < 3 and spec.automatic:
        # Those releases cut real data from the means, and checked them against what was left.
        if data.observed is not None:
            finite_means = None
        if not any(finding["fails"] for finding in findings.get("mean", ())):
            findings.pop("mean", None)
    run = Run(
        data=data,
        spec=spec,
        sampler=record["sampler"],
        settings=settings,
        draws=draws,
        versions=record["versions"],
        saved_findings=findings,
        has_old_cut=record.get("has_old_cut", True),
        has_old_level=record.get("has_old_level", True),
        withholds_microdata=not {"pymc_sae_units", ESTIMATES_GROUP} & groups.keys(),
        call=record.get("call", ""),
        inputs=inputs_from(record),
    )
    return Saved(run, prepared, finite_means, unit_groups or None)


def read_fit(path: PathLike, given: Survey | None) -> Saved:
    """Read a file, and attach the data if they are the ones that were fitted."""
    title = repr(os.fspath(path))
    location = Path(path).expanduser()
    if not location.is_file():
        raise DataError(f"Cannot find the saved fit {title}.")
    try:
        version = _format_version(location, title)
        return _saved_from(_read_groups(location, title), version, given, title)
    except (DataError, MemoryError):
        raise
    except UnknownPartError as error:
        raise DataError(
            f"{title} is from a newer release: it is not damaged, but has {error}, which this "
            "pymc_sae lacks. Upgrade pymc_sae."
        ) from None
    except PermissionError as error:
        raise DataError(f"Cannot read {title}: {error.strerror}.") from error
    except Exception as error:  # HDF5 and xarray raise many types on a damaged file
        raise DataError(
            f"{title} is truncated or damaged: {quoted(str(error))}. Restore it from a copy, or "
            "fit again."
        ) from error
