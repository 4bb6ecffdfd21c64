"""Which areas `Neighbours` joins, and what it says."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import pymc_sae as sae
from pymc_sae.data.neighbours.graph import find_graph
from pymc_sae.data.neighbours.sources import read_source
from pymc_sae.data.neighbours.touching import touching_pairs
from pymc_sae.models.resolving import resolve_model
from tests.panels import area_panel, fitted, named_pairs, prepared_areas, squares

TABLE = area_panel(3, 4, periods=[2020], spatial=1)
DATA = prepared_areas(TABLE, period=None)
SIDES = {frozenset(pair) for pair in named_pairs(3, 4).to_numpy()}
POSITION = dict(zip(TABLE["area"], TABLE["east"] + 1j * TABLE["north"], strict=True))
WITH_CORNERS = {
    frozenset([a, b])
    for a in POSITION
    for b in POSITION
    if 0 < abs(POSITION[a] - POSITION[b]) < 1.5
}


def found(source, data=DATA, on=None):
    labels = np.array(data._survey.sorted_places[0])
    return set(
        map(frozenset, labels[find_graph(read_source(source, on, None), data._survey).pairs])
    )


def said(source):
    spec, _ = resolve_model("fh", DATA._survey, terms=[sae.terms.Neighbours(source)])
    return spec.structure.found["Neighbours"]


def test_every_form_of_pairs_gives_the_same_graph(tmp_path):
    pairs = named_pairs(3, 4)
    both_ways = pd.concat([pairs, pairs.set_axis(["b", "a"], axis=1)])
    pairs.to_csv(tmp_path / "pairs.csv", index=False)
    pairs.to_parquet(tmp_path / "pairs.parquet")
    forms = [
        pairs,
        both_ways,
        pairs[["b", "a"]],
        [*pairs.to_numpy().tolist(), ("a1", "a1")],
        both_ways.groupby("a")["b"].agg(list).to_dict(),
        tmp_path / "pairs.csv",
        str(tmp_path / "pairs.parquet"),
    ]
    for form in forms:
        assert found(form) == SIDES


def test_every_form_of_outlines_gives_the_same_graph(tmp_path):
    shapes = squares(3, 4).set_crs(4326)
    shapes.to_file(tmp_path / "areas.gpkg")
    shapes.to_file(tmp_path / "areas.shp")
    forms = [shapes[::-1], shapes.set_index("area").geometry, shapes.__geo_interface__]
    for form in [*forms, tmp_path / "areas.gpkg", tmp_path / "areas.shp"]:
        assert found(form) == WITH_CORNERS
    assert found(shapes.rename(columns={"area": "code"}), on="code") == WITH_CORNERS


@given(st.integers(0, 999), st.sampled_from([1e-3, 1, 1e5]))
def test_small_gaps_and_overlaps_change_nothing_in_any_units(seed, unit):
    shapes = squares(3, 4)
    margins = np.random.default_rng(seed).uniform(-0.012, 0.012, 12)
    outlines = shapely.transform(
        shapely.buffer(shapes.geometry.to_numpy(), margins, join_style="mitre"),
        lambda xy: unit * xy,
    )
    pairs = {
        frozenset(pair)
        for pair in shapes["area"].to_numpy()[touching_pairs(outlines, np.arange(12))[0]]
    }
    assert SIDES <= pairs <= WITH_CORNERS


def test_a_sliver_makes_no_neighbour_and_nor_does_a_thin_area_between():
    sliver = shapely.box(3.5, 2.5, 3.501, 2.6)  # inside the far corner
    shapes = squares(3, 4)
    shapes.loc[0, "geometry"] = shapely.MultiPolygon([shapes.geometry[0], sliver])
    assert found(shapes) == WITH_CORNERS
    in_a_row = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 1.02, 1), shapely.box(1.02, 0, 2, 1)]
    pairs, _ = touching_pairs(np.array(in_a_row), np.arange(3))
    assert set(map(frozenset, pairs.tolist())) == {frozenset([0, 1]), frozenset([1, 2])}


def test_an_outline_that_crosses_itself_still_has_neighbours():
    shapes = squares(3, 4)
    shapes.loc[5, "geometry"] = shapely.Polygon([(1, 1), (2, 2), (2, 1), (1, 2)])
    assert found(shapes) == WITH_CORNERS


def test_it_says_what_it_found():
    assert said(named_pairs(3, 4)) == "17 pairs among 12 areas, all connected"
    shapes = squares(3, 4)
    shapes.loc[11, "geometry"] = shapely.box(9, 9, 10, 10)
    shapes.loc[[0, 4], "geometry"] = shapes.geometry[[0, 4]].translate(-3)
    shapes.loc[3, "geometry"] = shapely.box(3.01, 0, 4, 0.99)
    layout = r"1 island \('a11'\) and 2 separate parts \(of sizes 9, 2\)"
    with pytest.warns(sae.DataWarning, match=layout):
        words = said(shapes)
    assert "3 of them across a small gap, with 1 island ('a11') and 2 separate parts" in words


@pytest.mark.parametrize("source", [named_pairs(3, 4), squares(3, 4)], ids=["pairs", "outlines"])
def test_it_names_each_area_that_does_not_match(source):
    with pytest.warns(sae.DataWarning, match=r"lack 1 area \('a5'\).*label of no area \('a55'\)"):
        pairs = found(source.replace("a5", "a55"))
    assert not any("a5" in pair for pair in pairs)
    with pytest.raises(sae.DataError, match="lack 8 areas .* Label them as the areas are"):
        found(source.replace({f"a{k}": f"b{k}" for k in range(4, 12)}))


def test_numbers_and_compound_areas_match_their_labels():
    numbered = prepared_areas(TABLE.assign(area=range(1, 13)), period=None)
    as_text = named_pairs(3, 4).map(lambda label: f"{int(label[1:]) + 1:.1f}")
    assert len(found(as_text.astype(float), numbered)) == 17
    compound = prepared_areas(TABLE, area=["region", "area"], period=None)
    assert len(found(squares(3, 4).assign(region=TABLE["region"]), compound)) == len(WITH_CORNERS)


def test_what_is_refused():
    points = geopandas.GeoDataFrame(TABLE[["area"]], geometry=squares(3, 4).centroid)
    cases = {
        "points or lines.*Surface": points,
        "needs two columns": named_pairs(3, 4).assign(weight=1),
        "No two areas are neighbours": squares(3, 4).assign(geometry=points.buffer(0.1)),
        "not a int": 3,
        "two areas in each": ["a0", "a1"],
    }
    for message, source in cases.items():
        with pytest.raises(sae.DataError, match=message):
            found(source)


def test_an_unsampled_area_borrows_from_its_neighbours():
    table = area_panel(6, 6, periods=[2020], lasting=0)
    table["y"] += 0.8 * table["east"]
    table.loc[[13, 16], ["x", "y", "se", "n"]] = 0, np.nan, np.nan, 0  # one on each side
    terms = [sae.terms.Neighbours(named_pairs(6, 6))]
    fit = fitted(prepared_areas(table, period=None), "fh", sampler="gibbs", terms=terms)
    assert fit.estimates().loc["a16", "lower"] > fit.estimates().loc["a13", "estimate"]
    assert fit.summary().loc["phi", "lower"] > 0.5
