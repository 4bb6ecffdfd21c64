"""Outlines as users have them give the right map, a notice, or an error before the fit."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shapely import Polygon, box

import pymc_sae as sae
from pymc_sae.cli.main import main
from tests.support import from_tables, quick, simulated_tables

SAMPLE, MEANS = simulated_tables(m=6, share=0)
TABLE = sae.direct(from_tables(SAMPLE, MEANS))


def boxes(x=30.0, y=0.0, side=1.0, crs=4326):
    squares = [box(x + k * side, y, x + (k + 1) * side, y + side) for k in range(6)]
    return geopandas.GeoDataFrame({"area": range(6)}, geometry=squares, crs=crs)


def drawn(shapes, table=TABLE, **options):
    """Give the values that are painted, the map's aspect and its width."""
    figure = sae.plots.choropleth(table, shapes, **options)
    figure.draw_without_rendering()
    axes = figure.axes[0]
    return axes.collections[0].get_array(), axes.get_aspect(), axes.dataLim.width


@pytest.mark.parametrize(
    ("shapes", "aspect"),
    [
        (boxes(y=64.5), 1 / np.cos(np.radians(65))),
        (boxes(500_000, 4_200_000, 20_000, crs=None), 1),
        (boxes(500_000, 4_200_000, 20_000, crs=32633), 1),
    ],
    ids=["degrees", "metres with no system", "metres"],
)
def test_geojson_gives_one_map_from_a_file_and_from_a_dict(shapes, aspect, tmp_path):
    (path := tmp_path / "a.geojson").write_text(shapes.set_axis(list("012345")).to_json())
    for given in (path, json.loads(path.read_text())):
        for on in (None, "id"):
            values, found, _ = drawn(given, on=on)
            assert_allclose(values, TABLE["estimate"])
            assert found in (pytest.approx(aspect), "auto" if aspect == 1 else None)


@pytest.mark.parametrize("crs", [4326, None])
def test_longitude_180_splits_nothing(crs):
    shapes = boxes(178.5, -18, 0.5, crs)
    shapes.loc[3:, "geometry"] = shapes.geometry[3:].translate(-360)
    assert drawn(shapes)[2] == pytest.approx(3)
    assert shapes.total_bounds[0] == -180
    assert drawn(boxes(-150, 0, 50))[2] == pytest.approx(300)


def test_a_geoseries_is_matched_by_its_labels_and_never_by_position():
    outlines = boxes().set_index("area").geometry[::-1]
    for series in (outlines, outlines.rename(str).rename_axis(None)):
        assert_allclose(drawn(series)[0], TABLE["estimate"][::-1])
    with pytest.raises(sae.DataError, match="no column 'area'"):
        drawn(boxes().geometry)


@pytest.mark.parametrize(
    "shapes",
    [
        {"features": [{"attributes": {"area": 0}, "geometry": {"rings": [[[0, 0], [1, 1]]]}}]},
        {"features": []},
        {"features": 3},
        boxes()[:0],
        boxes().assign(geometry=[Polygon()] * 6),
        pd.DataFrame(boxes()).drop(columns="geometry"),
    ],
)
def test_what_has_no_outlines_is_a_data_error(shapes):
    with pytest.raises(sae.DataError):
        drawn(shapes)


def test_areas_with_no_estimate_make_a_blank_map():
    table = TABLE.assign(estimate=TABLE["estimate"].mask(TABLE.index < 2))
    with pytest.warns(sae.DataWarning, match="lack"), pytest.warns(sae.DataWarning, match="blank"):
        drawn(boxes()[:2], table)


@pytest.mark.parametrize("nothing", [None, Polygon()])
def test_a_missing_outline_gets_a_notice(nothing):
    shapes = boxes()
    shapes.loc[2, "geometry"] = nothing
    with pytest.warns(sae.DataWarning, match="shapes lack 2"):
        assert_allclose(drawn(shapes)[0], TABLE["estimate"].drop(2))


def test_namesakes_get_a_notice_and_an_areas_own_parts_do_not():
    drawn(pd.concat([boxes(), boxes(y=1.2)]))
    with pytest.warns(sae.DataWarning, match="more than one outline for 1,"):
        drawn(pd.concat([boxes(), boxes(y=20).iloc[[1]]]))


def test_the_layer_that_has_these_areas_is_used(tmp_path):
    path = tmp_path / "a.gpkg"
    boxes(side=3)[:2].to_file(path, layer="provinces")
    boxes().to_file(path, layer="districts")
    assert_allclose(drawn(path)[0], TABLE["estimate"])
    assert_allclose(drawn(path, TABLE[:2])[0], TABLE["estimate"][:2])
    with pytest.raises(sae.DataError, match="'provinces', 'districts'.* with layer="):
        drawn(path, TABLE[:4])
    assert len(drawn(path, TABLE[:4], layer="districts")[0]) == 4
    with pytest.raises(sae.DataError, match="Did you mean 'districts'"):
        drawn(path, layer="district")


def test_each_place_names_its_own_argument_and_the_command_does_so_first(tmp_path, capsys):
    shapes = boxes().assign(area=list("abcdef"))
    with pytest.raises(sae.DataError, match="with on="):
        drawn(shapes)
    with pytest.raises(sae.DataError, match="with shapes_on="):
        sae.write_report(quick(from_tables(SAMPLE, MEANS)), tmp_path / "r.html", shapes=shapes)
    shapes.to_file(tmp_path / "shapes.gpkg")
    SAMPLE.to_csv(tmp_path / "sample.csv")
    MEANS.to_csv(tmp_path / "means.csv")
    names = ("sample.csv", "means.csv", "shapes.gpkg", "report.html", "save.nc")
    files = [f"--{name.partition('.')[0]}={tmp_path / name}" for name in names]
    assert main(["fit", "--formula=y ~ x", "--area=area", *files]) == 2
    assert "with --shapes-on." in capsys.readouterr().err
    assert not (tmp_path / "save.nc").exists()


def test_suppressed_and_unsampled_areas_are_marked():
    sample, means = simulated_tables(m=12, share=0, unsampled=3)
    table = quick(from_tables(sample, means)).estimates()
    shapes = geopandas.GeoDataFrame(
        {"area": range(15)}, geometry=[box(k, 0, k + 1, 1) for k in range(15)]
    )
    figure = sae.plots.choropleth(table, shapes)
    _, *hatched = figure.axes[0].collections
    crossed = [path.vertices[:, 0].min() for each in hatched for path in each.get_paths()]
    assert sorted(crossed) == list(table.index[table["cv"] > 0.333])
    assert 3 <= len(crossed) < 15
    (rings,) = figure.axes[0].lines
    assert list(rings.get_xdata()) == [12.5, 13.5, 14.5]
    assert [text.get_text() for text in figure.legends[0].texts] == ["suppressed", "no sample"]
    plain = sae.plots.choropleth(table, shapes, rule=None)
    assert (len(plain.axes[0].collections), plain.legends) == (1, [])
