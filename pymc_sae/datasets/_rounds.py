"""The households of a synthetic country, in several years."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats

_YEARS = (2016, 2018, 2020, 2022, 2024)


def _log_income_effects(centres: Floats, rng: np.random.Generator) -> Floats:
    """Give each (district, year) a level that varies smoothly, and growth that is local."""
    east, north = (centres / centres.max(axis=0)).T
    level = 0.2 * np.sin(4 * east) + 0.15 * np.cos(5 * north) + rng.normal(0, 0.05, len(east))
    boom = np.exp(-((east - 0.85) ** 2 + (north - 0.8) ** 2) / 0.08)
    slump = np.exp(-((east - 0.15) ** 2 + (north - 0.2) ** 2) / 0.08)
    growth_in_a_year = 0.008 + 0.05 * boom - 0.055 * slump
    elapsed = np.array(_YEARS) - _YEARS[0]
    shocks = rng.normal(0, 0.025, (len(east), len(_YEARS)))
    return level[:, None] + np.outer(growth_in_a_year, elapsed) + shocks


def households_by_year(
    districts: pd.DataFrame, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the sample and the census. ``districts`` has their labels and centres."""
    effects = _log_income_effects(districts[["east", "north"]].to_numpy(), rng)
    sizes = np.repeat(rng.integers(200, 500, len(districts)), len(_YEARS))
    district, period = np.divmod(np.repeat(np.arange(len(sizes)), sizes), len(_YEARS))
    count = len(district)
    usual_schooling = rng.normal(8, 1, len(districts))[district] + 0.1 * period
    schooling = np.clip(rng.normal(usual_schooling, 3), 0, 18).round()
    members = 1 + rng.poisson(2, count)
    expected = 8.9 + 0.08 * schooling - 0.06 * members + effects[district, period]
    census = districts.iloc[district].reset_index(drop=True)
    census = census.assign(
        year=np.array(_YEARS)[period],
        household=np.arange(1, count + 1),
        schooling=schooling,
        members=members,
        income=np.exp(rng.normal(expected, 0.4)).round(),
    )
    sampling_rate = rng.uniform(0.02, 0.07, len(districts))[district]
    is_sampled = rng.random(count) < sampling_rate
    sample = census.assign(weight=1 / sampling_rate)[is_sampled].reset_index(drop=True)
    return sample, census
