"""What a saved fit holds of a table of direct estimates, in place of sampled units."""

from typing import Any

import xarray as xr

from pymc_sae.data.area_level.table import ESTIMATE_KINDS, AreaTable, Published
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.response import Response
from pymc_sae.structure.area_level.building import area_view

ESTIMATES_GROUP = "pymc_sae_estimates"


def describe_area_table(
    prepared: Survey, groups: dict[str, xr.Dataset], microdata: bool
) -> dict[str, Any]:
    """Add the table's arrays to a file's groups, and give the rest as a record."""
    table = prepared.area_table
    assert table is not None
    groups["pymc_sae"]["sample_size"] = "area", table.n
    groups["pymc_sae"]["sample_clusters"] = "area", table.clusters
    groups["pymc_sae"]["prepared_means"] = ("area", "prepared_coef"), prepared.areas.means
    if microdata and table.published is not None:
        columns = {name: ("area", values) for name, values in vars(table.published).items()}
        groups[ESTIMATES_GROUP] = xr.Dataset(columns)
    return {
        "kind": table.kind,
        "kind_reason": table.kind_reason,
        "columns": table.columns,
        "correlation": table.correlation,
        "response": vars(prepared.response),
        "coefs": prepared.coefs,
    }


def area_table_from(record: dict[str, Any], groups: dict[str, xr.Dataset]) -> AreaTable:
    """Rebuild the table."""
    if record["kind"] not in ESTIMATE_KINDS:
        raise ValueError("its kind of estimate is unknown")
    n = groups["pymc_sae"]["sample_size"].to_numpy()
    clusters = groups["pymc_sae"]["sample_clusters"].to_numpy()
    published = None
    if ESTIMATES_GROUP in groups:
        published = Published(
            *(groups[ESTIMATES_GROUP][name].to_numpy() for name in ("estimate", "se"))
        )
        if published.estimate.shape != n.shape:
            raise ValueError("its estimates do not match its areas")
    return AreaTable(
        record["kind"],
        record["kind_reason"],
        n,
        clusters,
        record["columns"],
        published,
        record.get("correlation", 0.0),
    )


def prepared_areas(view: Survey, record: dict[str, Any], groups: dict[str, xr.Dataset]) -> Survey:
    """Give the data as `prepare_areas` gave them."""
    assert view.area_table is not None
    x = groups["pymc_sae"]["prepared_means"].to_numpy()
    response = Response(**record["response"])
    return area_view(view, response, tuple(record["coefs"]), x, view.area_table.is_sampled)
