"""The parts of a saved fit that are the package's own, and their plain forms."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae.data.propriety import Information
from pymc_sae.data.survey import Areas, Survey, Units
from pymc_sae.formulas.response import Response
from pymc_sae.models.spec import KINDS, ModelSpec, Prior
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.run import SAMPLERS, Run
from pymc_sae.structure.laws import LAWS
from pymc_sae.tables.labels import label_text

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "pymc_sae_format"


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


def describe_run(run: Run, dims: dict[str, tuple[str, ...]]) -> xr.Dataset:
    """Make the group ``pymc_sae``: how the fit was made, and its areas."""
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
        "model": spec.law.name,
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
    }
    by_area = {"n": areas.n, "size": areas.size, "mass": areas.mass}
    return xr.Dataset(
        {
            "json": _json_variable(record),
            "means": (("area", "coef"), areas.means),
            **{name: ("area", values) for name, values in by_area.items()},
        }
    )


def describe_units(units: Units) -> xr.Dataset:
    """Make the group ``pymc_sae_units``: the microdata."""
    columns = {
        "area_position": units.area,
        "raw": units.raw,
        "y": units.y,
        "weight": units.weight,
        "mass": units.mass,
    }
    return xr.Dataset(
        {
            "json": _json_variable({"index": _index_record(units.index)}),
            "x": (("unit", "coef"), units.x),
            **{name: ("unit", values) for name, values in columns.items() if values is not None},
        }
    )


def _units_from(group: xr.Dataset, n_areas: int) -> Units:
    area = group["area_position"].to_numpy()
    index = _index_from(_json_value(group)["index"])
    # Compiled loops index by these without checking.
    if area.dtype.kind != "i" or area.min() < 0 or area.max() >= n_areas or len(index) != len(area):
        raise ValueError("its units do not match its areas")
    columns = {
        name: group[name].to_numpy().astype(float)
        for name in ("raw", "y", "x", "weight", "mass")
        if name in group
    }
    return Units(index, area.astype(np.int64), **columns)


def restore(
    group: xr.Dataset, units: xr.Dataset | None
) -> tuple[Survey, ModelSpec, Settings, dict[str, Any]]:
    """Rebuild the data, model and settings; also give the whole record."""
    record = _json_value(group)
    arrays = {name: group[name].to_numpy() for name in ("n", "size", "mass", "means")}
    areas = Areas(_index_from(record["areas"]), groupings=record["groupings"], **arrays)
    data = Survey(
        record["formula"],
        tuple(record["coefs"]),
        Response(**record["response"]),
        areas,
        Information(**record["information"]),
        record["digest"],
        None if units is None else _units_from(units, len(areas.labels)),
        has_census=record["has_census"],
    )
    shape = len(areas.labels), len(data.coefs)
    if areas.means.shape != shape or (
        units is not None and data.units.x.shape != (len(data.units.y), shape[1])
    ):
        raise ValueError("its arrays do not match its labels")
    if record["model"] not in KINDS or record["sampler"] not in SAMPLERS:
        raise ValueError("its model or sampler is unknown")
    priors = {
        name: Prior(
            prior["text"], inverse_gamma=prior["inverse_gamma"] and tuple(prior["inverse_gamma"])
        )
        for name, prior in record["priors"].items()
    }
    spec = ModelSpec(
        LAWS[record["model"]],
        priors,
        tuple(record["additions"]),
        record["altered"],
        None,
        record["parameterization"],
    )
    return data, spec, Settings(**record["settings"]), record
