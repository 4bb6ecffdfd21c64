"""A surface on the coordinates of units or of areas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from pymc_sae.models.resolving import resolve_model
from tests.panels import area_panel, fitted, prepared_areas, prepared_units, unit_panel

SURFACE = sae.terms.Surface("east", "north")
SHORT = pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")


def hilly():
    """One round, with a hill in each of the lattice's corners. The area a0 has no sample."""
    _, census = unit_panel(periods=[1], size=100, lasting=0, step=0)
    census["y"] += 1.5 * np.cos(census["east"] * np.pi / 2) * np.cos(census["north"] * np.pi / 1.5)
    return census[(census["id"] % 4 == 0) & (census["area"] != "a0")], census


def surface_covariance(data, term=SURFACE):
    spec, survey = resolve_model("dg", data._survey, terms=[term])
    columns = spec.structure.on_sample(survey)[0].mean.x[:, 2:]
    return columns @ columns.T, spec.structure


@SHORT
def test_it_finds_the_hills_and_is_saved_with_the_fit(tmp_path):
    sample, census = hilly()
    data = prepared_units(sample, census, period=None)
    fit = fitted(data, "dg", sampler="gibbs", terms=[SURFACE], draws=100, tune=100)
    plain = fitted(data, "dg", sampler="exact")
    assert "Surface: on the units' own 'east' and 'north'" in repr(fit)
    assert fit.summary().loc["sigma2_e", "upper"] < plain.summary().loc["sigma2_e", "median"]
    assert fit.summary().loc["sigma2_e", "lower"] < 1 < fit.summary().loc["sigma2_e", "upper"]

    fit.save(tmp_path / "fit.nc")
    again = sae.load(tmp_path / "fit.nc", data=data)
    assert_frame_equal(again.estimates("gini", chunk_size=77), fit.estimates("gini"))


def test_metres_kilometres_and_degrees_give_one_surface():
    sample, census = hilly()
    usual, _ = surface_covariance(prepared_units(sample, census, period=None))

    def moved(change):
        return prepared_units(change(sample), change(census), period=None)

    in_metres = moved(
        lambda rows: rows.assign(east=5e5 + 1000 * rows.east, north=1000 * rows.north)
    )
    assert_allclose(surface_covariance(in_metres)[0], usual, atol=1e-6)
    # At 60 degrees north a degree of longitude is half as long. These straddle the date line.
    in_degrees = moved(
        lambda rows: rows.assign(
            east=(rows.east / 50 + 359.95) % 360 - 180, north=60 + rows.north / 100
        )
    )
    on_the_globe, _ = surface_covariance(in_degrees, sae.terms.Surface("east", "north", True))
    # The knots are placed afresh, so only the process that they stand for is the same.
    assert np.corrcoef(on_the_globe.ravel(), usual.ravel())[0, 1] > 0.99


def test_every_sampled_area_has_a_knot_and_none_is_a_units_address():
    sample, census = unit_panel(5, 8, periods=[1], size=30, n=20)
    sample = sample[(sample["area"] != "a7") | ~sample["area"].duplicated()]
    _, structure = surface_covariance(prepared_units(sample, census, period=None))
    knots = structure.main.mean.dense[-1].constants["knots"]
    distances = np.linalg.norm(sample[["east", "north"]].to_numpy()[:, None] - knots, axis=2)
    assert 0 < distances[sample["area"] == "a7"].min() < 0.05
    assert distances.min() > 1e-4


def test_areas_centres_need_no_coordinates_in_the_sample():
    sample, census = hilly()
    census[["east", "north"]] = census[["east", "north"]] // 1
    data = prepared_units(sample.drop(columns=["east", "north"]), census, period=None)
    assert surface_covariance(data)[1].found == {"Surface": "on the areas' 'east' and 'north'"}


@SHORT
def test_a_table_of_areas_borrows_from_nearby():
    table = area_panel(5, 6, periods=[2020], lasting=0)
    table["y"] += table["east"]
    table.loc[[6, 11], ["x", "y", "se", "n"]] = 0, np.nan, np.nan, 0  # at the two ends of a row
    fit = fitted(
        prepared_areas(table, period=None), "fh", sampler="gibbs", terms=[SURFACE], draws=200
    )
    assert fit.estimates().loc["a11", "lower"] > fit.estimates().loc["a6", "upper"]


def test_what_is_refused():
    sample, census = hilly()
    data = prepared_units(sample, census.assign(far=census["east"] * 1000), period=None)
    cases = {
        "'latitude'": lambda: sae.terms.Surface("east", "latitude"),
        "not 'east' twice": lambda: sae.terms.Surface("east", "east"),
        "lonlat": lambda: sae.terms.Surface("east", "north", "yes"),
        "'far'": lambda: sae.terms.Surface("east", "far"),  # which the sample lacks
    }
    for message, term in cases.items():
        with pytest.raises(sae.DataError, match=message):
            surface_covariance(data, term())
    table = area_panel(periods=[1])
    with pytest.raises(sae.DataError, match="'north' has 350.* out of range in degrees"):
        fitted(
            prepared_areas(table.assign(north=100 * table["north"]), period=None),
            "fh",
            terms=[sae.terms.Surface("east", "north", lonlat=True)],
        )
    with pytest.raises(sae.DataError, match="lies at 4 places, and a surface needs 5"):
        fitted(prepared_areas(table.assign(east=0), period=None), "fh", terms=[SURFACE])
    with pytest.raises(sae.DataError, match="'east'"):
        fitted(
            prepared_areas(table.assign(east=table["east"].mask(table.index == 2)), period=None),
            "fh",
            terms=[SURFACE],
        )
