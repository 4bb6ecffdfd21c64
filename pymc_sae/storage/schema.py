"""The parts of a saved fit that are the package's own, and their plain forms."""

import json
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae.data.checks.propriety import Information
from pymc_sae.data.response.values import response_bounds
from pymc_sae.data.survey import Areas, Survey, Units
from pymc_sae.formulas.response import Response
from pymc_sae.models.spec import AUTOMATIC, ModelSpec, Prior
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.run import SAMPLERS, Run
from pymc_sae.storage.prepared_data import describe_prepared
from pymc_sae.storage.structures import describe_structure, law_named, restore_structure
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.building import plain_structure
from pymc_sae.tables.labels import label_text

FORMAT_VERSION = 3
VERSION_ATTRIBUTE = "pymc_sae_format"
_SECOND_DIMS = {"x": ("coef",), "added": ("added_column",)}


def _json_variable(value: Any) -> xr.DataArray:
    """Hold JSON as bytes, which unlike a netCDF string can be checksummed."""
    return xr.DataArray(np.frombuffer(json.dumps(value).encode(), np.uint8), dims="json_byte")


def _json_value(group: xr.Dataset) -> Any:
    return json.loads(group["json"].to_numpy().tobytes())


def _plain(value: Any) -> Any:
    return value if value is None or type(value) in (bool, int, float, str) else label_text(value)


def _index_record(index: pd.Index) -> list[dict[str, Any]]:
    levels = (index.get_level_values(level) for level in range(index.nlevels))
    return [
        {
            "name": _plain(level.name),
            "dtype": str(level.dtype),
            "values": [None if pd.isna(x) is True else _plain(x) for x in level.tolist()],
        }
        for level in levels
    ]


def _index_from(record: list[dict[str, Any]]) -> pd.Index:
    levels = []
    for level in record:
        index = pd.Index(level["values"], name=level["name"])
        if level["dtype"].startswith("datetime64"):
            zoned = "," in level["dtype"]
            index = pd.to_datetime(index, format="ISO8601", utc=zoned).astype(level["dtype"])
        levels.append(index)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def describe_run(
    run: Run, prepared: Survey, dims: dict[str, tuple[str, ...]], microdata: bool
) -> dict[str, xr.Dataset]:
    """Make the groups that say how the fit was made, and what its areas, units and blocks are."""
    data, spec, areas = run.data, run.spec, run.data.areas
    settings = asdict(run.settings)
    del settings["progressbar"]
    record = {
        "formula": data.formula,
        "coefs": data.coefs,
        "response": asdict(data.response),
        "information": asdict(data.information),
        "digest": data.digest,
        "has_census": data.has_census,
        "areas": _index_record(areas.labels),
        "groupings": areas.groupings,
        "model": spec.name,
        "choices": spec.choices,
        "parameterization": spec.parameterization,
        "priors": {
            name: {"text": p.text, "inverse_gamma": p.inverse_gamma}
            for name, p in spec.priors.items()
        },
        "additions": spec.additions,
        "altered": spec.altered,
        "sampler": run.sampler,
        "settings": settings,
        "dims": dims,
        "coords": {
            dim: list(map(_plain, labels))
            for dim, labels in run.draws.coords.items()
            if any(dim in own for own in dims.values())
        },
        "versions": run.versions,
        "clusters": None if data.clusters is None else data.clusters.tolist(),
        "design": data.design,
        "bounds": data.bounds,
        "yes": data.yes,
        "findings": run.saved_findings,
        "has_old_cut": run.has_old_cut,
    }
    groups = {}
    if not run.structure.is_plain:
        record["structure"], groups["pymc_sae_blocks"] = describe_structure(run.structure)
    by_area = {"n": areas.n, "size": areas.size, "mass": areas.mass}
    groups["pymc_sae"] = xr.Dataset(
        {
            "means": (("area", "coef"), areas.means),
            **{name: ("area", values) for name, values in by_area.items()},
        }
    )
    if microdata and data.microdata is not None:
        groups["pymc_sae_units"] = _describe_units(data.units)
    record["prepared"] = describe_prepared(prepared, data, groups)
    groups["pymc_sae"]["json"] = _json_variable(record)
    return groups


def _describe_units(units: Units) -> xr.Dataset:
    """Make the group ``pymc_sae_units``: the microdata."""
    own = {field.name: getattr(units, field.name) for field in fields(units)}
    own["area_position"] = own.pop("area")
    arrays = {
        name: (("unit", *_SECOND_DIMS.get(name, ())), values)
        for name, values in own.items()
        if isinstance(values, np.ndarray)
    }
    labels = {
        name: _index_record(values) for name, values in own.items() if isinstance(values, pd.Index)
    }
    return xr.Dataset({"json": _json_variable(labels), **arrays})


def _units_from(group: xr.Dataset, n_areas: int, n_clusters: int) -> Units:
    area = group["area_position"].to_numpy()
    labels = {name: _index_from(record) for name, record in _json_value(group).items()}
    index = labels["index"]
    # Compiled loops index by these without checking.
    if area.dtype.kind != "i" or area.min() < 0 or area.max() >= n_areas or len(index) != len(area):
        raise ValueError("its units do not match its areas")
    columns = {own.name: group[own.name].to_numpy() for own in fields(Units) if own.name in group}
    if (cluster := columns.get("cluster")) is not None and not (
        cluster.dtype.kind == "i" and 0 <= cluster.min() <= cluster.max() < n_clusters
    ):
        raise ValueError("its units do not match its clusters")
    return Units(index, area.astype(np.int64), key=labels.get("key"), **columns)


def _bounds_from(record: dict[str, Any], units: Units | None) -> tuple[float, float]:
    if "bounds" in record:  # from format 3 on
        return float(record["bounds"][0]), float(record["bounds"][1])
    if units is not None:
        return response_bounds(units.raw)
    is_binary = record.get("structure", {}).get("limits") == [0, 1]
    return (0.0, 1.0) if is_binary else (-np.inf, np.inf)


def restore(
    groups: dict[str, xr.Dataset],
) -> tuple[Survey, ModelSpec, Settings, dict[str, Any]]:
    """Rebuild the data, model and settings; also give the whole record."""
    group, units = groups["pymc_sae"], groups.get("pymc_sae_units")
    record = _json_value(group)
    clusters = record.get("clusters")  # format 1 has no design and no blocks
    arrays = {name: group[name].to_numpy() for name in ("n", "size", "mass", "means")}
    areas = Areas(_index_from(record["areas"]), groupings=record["groupings"], **arrays)
    microdata = (
        None if units is None else _units_from(units, len(areas.labels), len(clusters or ()))
    )
    data = Survey(
        record["formula"],
        tuple(record["coefs"]),
        Response(**record["response"]),
        areas,
        Information(**record["information"]),
        record["digest"],
        microdata,
        has_census=record["has_census"],
        clusters=None if clusters is None else pd.Index(clusters),
        design=record.get("design", {}),
        bounds=_bounds_from(record, microdata),
        yes=record.get("yes"),
    )
    shape = len(areas.labels), len(data.coefs)
    if areas.means.shape != shape or (
        units is not None and data.units.x.shape != (len(data.units.y), shape[1])
    ):
        raise ValueError("its arrays do not match its labels")
    if record["sampler"] not in SAMPLERS:
        raise ValueError("its sampler is unknown")
    if "structure" in record:
        structure = restore_structure(record["structure"], groups["pymc_sae_blocks"], data.response)
        if structure.main.mean.indexed[0].size != len(areas.labels):
            raise ValueError("its blocks do not match its areas")
    else:
        structure = plain_structure(data, law_named(record["model"]))
    priors = {
        name: Prior(
            prior["text"], inverse_gamma=prior["inverse_gamma"] and tuple(prior["inverse_gamma"])
        )
        for name, prior in record["priors"].items()
    }
    spec = ModelSpec(
        structure,
        priors,
        tuple(record["additions"]),
        record["altered"],
        None,
        record["parameterization"],
        record["model"] == AUTOMATIC,
        tuple(Choice(*own) for own in record.get("choices", ())),
    )
    return data, spec, Settings(**record["settings"]), record
