"""Simulated surveys of several periods on a lattice of areas, and fits of them that tests share."""

import functools

import numpy as np
import pandas as pd

import pymc_sae as sae
from tests.graphs import bym2_covariance, lattice_pairs

YEARS = (2018, 2019, 2021, 2022)


def area_names(count):
    return np.array([f"a{k}" for k in range(count)])


def named_pairs(rows, columns):
    return pd.DataFrame(
        area_names(rows * columns)[lattice_pairs(rows, columns)], columns=["a", "b"]
    )


def squares(rows, columns):
    """The outlines that have `named_pairs`."""
    import geopandas
    import shapely

    row, column = np.divmod(np.arange(rows * columns), columns)
    boxes = shapely.box(column, row, column + 1, row + 1)
    return geopandas.GeoDataFrame({"area": area_names(rows * columns)}, geometry=boxes)


def effects(rng, rows, columns, n_periods, spatial=0.0, lasting=0.5, step=0.15, trend=0.3):
    """By (area, period): a spatial and an independent part that last, a trend, and walks."""
    m = rows * columns
    field = rng.multivariate_normal(np.zeros(m), bym2_covariance(m, lattice_pairs(rows, columns)))
    level = spatial * field + rng.normal(0, lasting, m)
    walks = rng.normal(0, step, (m, n_periods)).cumsum(axis=1)
    return level[:, None] + trend * np.arange(n_periods) + walks


def area_panel(rows=4, columns=5, periods=YEARS, seed=0, **sds):
    """Direct estimates with known standard errors, and their `truth`."""
    rng = np.random.default_rng(seed)
    m = rows * columns
    area = np.repeat(np.arange(m), len(periods))
    x = rng.normal(size=m)[area]
    truth = 10 + x + effects(rng, rows, columns, len(periods), **sds).ravel()
    n = rng.integers(8, 40, len(area))
    se = 2 / np.sqrt(n)
    return pd.DataFrame(
        {
            "area": area_names(m)[area],
            "year": list(periods) * m,
            "region": [f"r{k % 3}" for k in area],
            "x": x,
            "y": rng.normal(truth, se),
            "se": se,
            "n": n,
            "N": rng.integers(3000, 8000, m)[area],
            "east": area % columns + 0.5,
            "north": area // columns + 0.5,
            "truth": truth,
        }
    )


def prepared_areas(table, formula="y ~ x", **options):
    options = {"area": "area", "se": "se", "n": "n", "size": "N", "period": "year", **options}
    return sae.prepare_areas(formula, table, **options)


def unit_panel(rows=3, columns=4, periods=YEARS, size=60, n=8, seed=0, **sds):
    """A sample and a census for each period. Both have `y` and the key `id`."""
    rng = np.random.default_rng(seed)
    m = rows * columns
    area, period, unit = np.indices((m, len(periods), size)).reshape(3, -1)
    x = rng.normal(size=len(area))
    mean = 10 + x + effects(rng, rows, columns, len(periods), **sds)[area, period]
    census = pd.DataFrame(
        {
            "area": area_names(m)[area],
            "year": pd.Series(list(periods)).to_numpy()[period],
            "region": [f"r{k % 3}" for k in area],
            "sex": np.where(unit % 2, "f", "m"),
            "id": np.arange(len(area)),
            "x": x,
            "east": area % columns + rng.random(len(area)),
            "north": area // columns + rng.random(len(area)),
            "y": rng.normal(mean),
        }
    )
    sample = census.groupby(["area", "year"]).sample(n, random_state=seed).reset_index(drop=True)
    return sample, census


def prepared_units(sample, census, formula="y ~ x", **options):
    options = {"area": "area", "unit": "id", "period": "year", **options}
    return sae.prepare(formula, sample, census=census.drop(columns="y"), **options)


def fitted(data, model, **options):
    return sae.fit(data, model, **{"random_seed": 1, "progressbar": False, **options})


def with_forecast(table, year=2023):
    """Add a period that has covariates and no estimates."""
    blank = {"y": np.nan, "se": np.nan, "n": 0, "truth": np.nan}
    return pd.concat([table, table[table["year"] == YEARS[-1]].assign(year=year, **blank)])


@functools.cache
def area_fit():
    """Fay and Herriot's model with neighbours. 2023 is a forecast, and a3 misses 2019."""
    table = with_forecast(area_panel(spatial=0.5, step=0.3)).reset_index(drop=True)
    table.loc[(table["area"] == "a3") & (table["year"] == 2019), ["y", "se", "n"]] = (
        np.nan,
        np.nan,
        0,
    )
    terms = [sae.terms.Neighbours(named_pairs(4, 5))]
    return fitted(prepared_areas(table), "fh", sampler="gibbs", terms=terms)


@functools.cache
def unit_fit():
    return fitted(prepared_units(*unit_panel(step=0.3)), "dg", sampler="gibbs")
