"""Reading outlines, from a file, GeoJSON or geopandas."""

import os
from pathlib import Path
from typing import Any

from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError

Layers = dict[str, Any]  # GeoDataFrames by name

_INSTALL_HINT = "The 'maps' extra of pymc-sae installs geopandas."
_DEGREES = "EPSG:4326"  # what GeoJSON is in unless it says otherwise


def _geopandas() -> Any:
    try:
        import geopandas
    except ImportError:
        raise DataError(f"Outlines need geopandas. {_INSTALL_HINT}") from None
    return geopandas


def _from_geojson(collection: dict[str, Any]) -> Any:
    geopandas = _geopandas()
    try:
        features = [{"properties": None, **feature} for feature in collection["features"]]
        crs = ((collection.get("crs") or {}).get("properties") or {}).get("name", _DEGREES)
        shapes = geopandas.GeoDataFrame.from_features(features, crs=crs)
    except Exception as error:  # geopandas and shapely raise many types on what is not GeoJSON
        raise DataError(
            "The shapes are not GeoJSON features, each with a geometry. If they are in another "
            "format, such as Esri JSON, save them to a file and give its path."
        ) from error
    if "id" not in shapes and any("id" in feature for feature in features):
        shapes["id"] = [feature.get("id") for feature in features]
    return shapes


def _from_file(path: Path) -> Layers:
    geopandas = _geopandas()
    try:
        if path.suffix == ".parquet":
            return {"": geopandas.read_parquet(path)}
        layer_names = geopandas.list_layers(path).dropna(subset="geometry_type")["name"]
        layers = {name: geopandas.read_file(path, layer=name) for name in layer_names}
    except Exception as error:  # each of GDAL's drivers has errors of its own
        raise DataError(
            f"Cannot read outlines from {quoted(path.name)}: {quoted(str(error))}."
        ) from error
    if not layers:
        raise DataError(f"The shapes file {quoted(path.name)} has no outlines.")
    return layers


def read_layers(shapes: Any) -> Layers:
    """Read each layer of outlines. Only a file may have more than one."""
    if isinstance(shapes, str | os.PathLike):
        path = Path(shapes).expanduser()
        if not path.exists():  # so that no address is ever fetched
            raise DataError(f"Cannot find the shapes file {quoted(os.fspath(shapes))}.")
        return _from_file(path)
    if isinstance(shapes, dict) and "features" in shapes:
        return {"": _from_geojson(shapes)}
    if hasattr(shapes, "geometry") and hasattr(shapes, "total_bounds"):
        is_series = shapes.ndim == 1
        return {"": _geopandas().GeoDataFrame(geometry=shapes) if is_series else shapes}
    raise DataError(
        f"shapes must be a GeoDataFrame, GeoJSON, or a file of outlines. {_INSTALL_HINT}"
    )
