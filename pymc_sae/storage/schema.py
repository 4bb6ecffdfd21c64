"""The parts of a saved fit that ArviZ does not define, and their plain forms."""

import json
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae.data.checks.propriety import Information
from pymc_sae.data.observations import UnitSample
from pymc_sae.data.origin import Origin
from pymc_sae.data.response.values import response_bounds
from pymc_sae.data.sample.replicate_weights import ReplicateWeights
from pymc_sae.data.survey import Areas, Survey
from pymc_sae.formulas.response import Response
from pymc_sae.models.spec import AUTOMATIC, ModelSpec, Prior
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.run import SAMPLERS, Run
from pymc_sae.storage.area_table import area_table_from, describe_area_table
from pymc_sae.storage.indexes import index_from, index_record, plain_label
from pymc_sae.storage.periods import describe_periods, periods_from
from pymc_sae.storage.prepared_data import describe_prepared
from pymc_sae.storage.structures import describe_structure, family_named, restore_structure
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.building import plain_structure
from pymc_sae.structure.model import Structure
from pymc_sae.tables.inputs import Input

FORMAT_VERSION = 3
VERSION_ATTRIBUTE = "pymc_sae_format"
_SECOND_DIMS = {"x": ("coef",), "added": ("added_column",)}
# The fields of the sampled units that a file calls by other names.
_NAMES_IN_FILE = {
    "area": "area_position",
    "likelihood_weight": "power",
    "rounding_variance": "blur",
}


def _json_variable(value: Any) -> xr.DataArray:
    """Hold JSON as bytes, which unlike a netCDF string can be checksummed."""
    return xr.DataArray(np.frombuffer(json.dumps(value).encode(), np.uint8), dims="json_byte")


def _json_value(group: xr.Dataset) -> Any:
    return json.loads(group["json"].to_numpy().tobytes())


def _run_record(run: Run, dims: dict[str, tuple[str, ...]]) -> dict[str, Any]:
    """Return what JSON can hold of the data, the model and the sampler's settings."""
    data = run.data
    spec = run.spec
    areas = data.areas
    used_dims = {dim for names in dims.values() for dim in names}
    settings = asdict(run.settings)
    del settings["progressbar"]
    return {
        "formula": data.formula,
        "coefs": data.coefs,
        "response": asdict(data.response),
        "information": asdict(data.information),
        "digest": data.digest,
        "has_census": data.has_census,
        "areas": index_record(areas.labels),
        "groupings": areas.groupings,
        "model": spec.name,
        "choices": spec.choices,
        "parameterization": spec.parameterization,
        "priors": {
            name: {"text": prior.text, "inverse_gamma": prior.inverse_gamma}
            for name, prior in spec.priors.items()
        },
        "additions": spec.additions,
        "altered": spec.altered,
        "sampler": run.sampler,
        "settings": settings,
        "dims": dims,
        "coords": {
            dim: list(map(plain_label, labels))
            for dim, labels in run.draws.coords.items()
            if dim in used_dims
        },
        "versions": run.versions,
        "clusters": None if data.clusters is None else data.clusters.tolist(),
        "design": data.design,
        "bounds": data.bounds,
        "yes": data.yes,
        "labels": list(data.labels.items()),
        "is_categorical": data.is_categorical,
        "exposure": data.exposure,
        "n_cells": data.n_cells,
        "origin": asdict(data.origin),
        "call": run.call,
        "inputs": run.inputs,
        "findings": run.saved_findings,
        "has_old_cut": run.has_old_cut,
        "has_old_level": run.has_old_level,
    }


def describe_run(
    run: Run, prepared: Survey, dims: dict[str, tuple[str, ...]], microdata: bool
) -> dict[str, xr.Dataset]:
    """Make the groups that say how the fit was made, and what its areas, units and blocks are."""
    data = run.data
    record = _run_record(run, dims)
    groups = {}
    if not run.structure.is_nested_error:
        record["structure"], groups["pymc_sae_blocks"] = describe_structure(run.structure)
    groups["pymc_sae"] = xr.Dataset(
        {
            "means": (("area", "coef"), data.areas.means),
            "n": ("area", data.areas.n),
            "size": ("area", data.areas.size),
            "mass": ("area", data.areas.mass),
        }
    )
    if data.areas.exposure is not None:
        groups["pymc_sae"]["exposure"] = "area", data.areas.exposure
    if data.periods is not None:
        record["periods"] = describe_periods(data.periods, groups)
    if data.is_area_level:
        record["area_table"] = describe_area_table(prepared, groups, microdata)
    else:
        if microdata and data.observed is not None:
            groups["pymc_sae_units"] = _describe_units(data.units)
        record["prepared"] = describe_prepared(prepared, data, groups)
    groups["pymc_sae"]["json"] = _json_variable(record)
    return groups


def _describe_units(units: UnitSample) -> xr.Dataset:
    """Make the group ``pymc_sae_units``: the microdata."""
    arrays = {}
    labels = {}
    for field in fields(units):
        name = _NAMES_IN_FILE.get(field.name, field.name)
        values = getattr(units, field.name)
        if isinstance(values, np.ndarray):
            arrays[name] = (("unit", *_SECOND_DIMS.get(name, ())), values)
        elif isinstance(values, pd.Index):
            labels[name] = index_record(values)
    if units.replicates is not None:
        arrays["replicate_weights"] = (("replicate", "unit"), units.replicates.to_array())
        arrays["replicate_scale"] = (("replicate",), units.replicates.scales)
    return xr.Dataset({"json": _json_variable(labels), **arrays})


def _replicates_from(group: xr.Dataset) -> ReplicateWeights:
    matrix = group["replicate_weights"].to_numpy()
    scales = group["replicate_scale"].to_numpy()
    if "weight" not in group or matrix.shape != (len(scales), group.sizes["unit"]):
        raise ValueError("its replicate weights do not match its units")
    return ReplicateWeights.of(matrix, scales)


def _units_from(group: xr.Dataset, n_areas: int, n_clusters: int) -> UnitSample:
    area = group["area_position"].to_numpy()
    labels = {name: index_from(record) for name, record in _json_value(group).items()}
    index = labels["index"]
    # Compiled loops index by these without checking.
    if area.dtype.kind != "i" or area.min() < 0 or area.max() >= n_areas or len(index) != len(area):
        raise ValueError("its units do not match its areas")
    columns: dict[str, Any] = {}
    for field in fields(UnitSample):
        name_in_file = _NAMES_IN_FILE.get(field.name, field.name)
        if field.name != "area" and name_in_file in group:
            columns[field.name] = group[name_in_file].to_numpy()
    if "replicate_weights" in group:
        columns["replicates"] = _replicates_from(group)
    cluster = columns.get("cluster")
    if cluster is not None and not (
        cluster.dtype.kind == "i" and 0 <= cluster.min() <= cluster.max() < n_clusters
    ):
        raise ValueError("its units do not match its clusters")
    return UnitSample(index, area.astype(np.int64), key=labels.get("key"), **columns)


def _bounds_from(record: dict[str, Any], units: UnitSample | None) -> tuple[float, float]:
    if "bounds" in record:  # from format 3 on
        return float(record["bounds"][0]), float(record["bounds"][1])
    if units is not None:
        return response_bounds(units.raw)
    is_binary = record.get("structure", {}).get("limits") == [0, 1]
    return (0.0, 1.0) if is_binary else (-np.inf, np.inf)


def inputs_from(record: dict[str, Any]) -> tuple[Input, ...]:
    """Read the inputs that a record lists, if it does."""
    return tuple(Input(*map(str, each)) for each in record.get("inputs", ()))


def _origin_from(record: dict[str, Any]) -> Origin:
    return replace(Origin(**record), inputs=inputs_from(record))


def _survey_from(record: dict[str, Any], groups: dict[str, xr.Dataset]) -> Survey:
    """Rebuild the data as the model saw them."""
    stored = groups["pymc_sae"]
    names = [name for name in ("n", "size", "mass", "means", "exposure") if name in stored]
    by_area = {name: stored[name].to_numpy() for name in names}
    areas = Areas(index_from(record["areas"]), groupings=record["groupings"], **by_area)
    n_areas = len(areas.labels)
    clusters = record.get("clusters")  # format 1 has no design and no blocks
    units = None
    if "pymc_sae_units" in groups:
        units = _units_from(groups["pymc_sae_units"], n_areas, len(clusters or ()))
    survey = Survey(
        formula=record["formula"],
        coefs=tuple(record["coefs"]),
        response=Response(**record["response"]),
        areas=areas,
        information=Information(**record["information"]),
        digest=record["digest"],
        observed=units,
        has_census=record["has_census"],
        clusters=None if clusters is None else pd.Index(clusters),
        design=record.get("design", {}),
        bounds=_bounds_from(record, units),
        yes=record.get("yes"),
        labels=dict(record.get("labels", ())),
        is_categorical=record.get("is_categorical", False),
        exposure=record.get("exposure"),
        n_cells=record.get("n_cells"),
        origin=_origin_from(record.get("origin", {})),
        periods=periods_from(record["periods"], groups) if "periods" in record else None,
        area_table=area_table_from(record["area_table"], groups)
        if "area_table" in record
        else None,
    )
    n_coefs = len(survey.coefs)
    means_match = areas.means.shape == (n_areas, n_coefs)
    units_match = units is None or units.x.shape == (len(units.y), n_coefs)
    if not (means_match and units_match):
        raise ValueError("its arrays do not match its labels")
    return survey


def _structure_from(
    record: dict[str, Any], groups: dict[str, xr.Dataset], data: Survey
) -> Structure:
    if "structure" not in record:  # one of the paper's models, which needs only its name
        return plain_structure(data, family_named(record["model"]))
    structure = restore_structure(record["structure"], groups["pymc_sae_blocks"], data.response)
    area_effect = structure.main.mean.indexed[0]
    if area_effect.size != len(data.areas.labels):
        raise ValueError("its blocks do not match its areas")
    return structure


def _parameter_prior_from(record: dict[str, Any]) -> Prior:
    inverse_gamma = record["inverse_gamma"]
    return Prior(record["text"], inverse_gamma=tuple(inverse_gamma) if inverse_gamma else None)


def restore(
    groups: dict[str, xr.Dataset],
) -> tuple[Survey, ModelSpec, Settings, dict[str, Any]]:
    """Rebuild the data, model and settings; also give the whole record."""
    record = _json_value(groups["pymc_sae"])
    data = _survey_from(record, groups)
    if record["sampler"] not in SAMPLERS:
        raise ValueError("its sampler is unknown")
    spec = ModelSpec(
        structure=_structure_from(record, groups, data),
        priors={name: _parameter_prior_from(prior) for name, prior in record["priors"].items()},
        additions=tuple(record["additions"]),
        altered=record["altered"],
        parameterization=record["parameterization"],
        automatic=record["model"] == AUTOMATIC,
        choices=tuple(Choice(*choice) for choice in record.get("choices", ())),
    )
    return data, spec, Settings(**record["settings"]), record
