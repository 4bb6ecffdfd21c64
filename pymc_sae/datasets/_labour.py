"""The generator of the synthetic labour force survey and its population."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

_PROVINCES = ("North", "East", "South", "West")
_DISTRICTS_PER_PROVINCE = 10
_N_DISTRICTS = len(_PROVINCES) * _DISTRICTS_PER_PROVINCE
_N_VILLAGES = 2000
_FEWEST_VILLAGES_IN_A_DISTRICT = 5
_VILLAGE_SIZES = (600, 1400)

_STATUSES = ["employed", "unemployed", "inactive"]
_AGE_SHARES = {"15-24": 0.2, "25-34": 0.2, "35-49": 0.26, "50-64": 0.2, "65+": 0.14}
# What each trait adds to the log odds of being unemployed, and of being inactive, against employed.
_BASE_LOG_ODDS = (-3.0, -1.9)
_TRAIT_LOG_ODDS = {
    "sex": {"female": (0.4, 0.9), "male": (0.0, 0.0)},
    "age_group": {
        "15-24": (1.1, 1.5),
        "25-34": (0.4, 0.1),
        "35-49": (0.0, 0.0),
        "50-64": (-0.1, 0.8),
        "65+": (-0.6, 3.2),
    },
    "education": {"primary": (0.2, 0.4), "secondary": (0.0, 0.0), "tertiary": (-0.4, -0.5)},
}
_TRAITS = list(_TRAIT_LOG_ODDS)
_DISTRICT_SDS = (0.35, 0.25)
_VILLAGE_SDS = (0.2, 0.15)
_EFFECT_CORRELATION = 0.6  # where work is scarce, more people also stop looking for it

_SAMPLED_VILLAGES_PER_PROVINCE = 40
_PEOPLE_ASKED_PER_VILLAGE = 24
_RESPONSE_RATES = {"employed": 0.78, "unemployed": 0.7, "inactive": 0.84}


def labour_tables(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Generate a population, and return what a survey and a census see of it, and the truth.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of every random number.

    Returns
    -------
    sample, cells, truth : pandas.DataFrame
        As `pymc_sae.datasets.labour` describes them.
    """
    villages = _villages(rng)
    population = _village_cells(villages, rng)
    population[_STATUSES] = rng.multinomial(population["people"], _status_chances(population, rng))
    sample = _survey(villages, population, rng)
    cells = population.groupby(["province", "district", *_TRAITS], as_index=False)["people"].sum()
    truth = population.groupby(["district", "sex"], as_index=False)[_STATUSES].sum()
    return sample, cells.sort_values(["district", *_TRAITS], ignore_index=True), truth


def _villages(rng: np.random.Generator) -> pd.DataFrame:
    """Draw one row a village. Districts differ so much in size that a survey misses a few."""
    relative_sizes = rng.lognormal(0, 0.8, _N_DISTRICTS)
    n_spare = _N_VILLAGES - _FEWEST_VILLAGES_IN_A_DISTRICT * _N_DISTRICTS
    extra_villages = rng.multinomial(n_spare, relative_sizes / relative_sizes.sum())
    district = np.repeat(np.arange(_N_DISTRICTS), _FEWEST_VILLAGES_IN_A_DISTRICT + extra_villages)
    district_schooling = rng.normal(0, 0.5, _N_DISTRICTS)
    return pd.DataFrame(
        {
            "province": np.array(_PROVINCES)[district // _DISTRICTS_PER_PROVINCE],
            "district": [f"D{number + 1:02d}" for number in district],
            "village": np.arange(1, _N_VILLAGES + 1),
            "size": rng.integers(*_VILLAGE_SIZES, _N_VILLAGES),
            "schooling": rng.normal(district_schooling[district], 0.3),
        }
    )


def _village_cells(villages: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Share each village's people among the kinds of person; keep the cells that have any."""
    levels = [list(log_odds) for log_odds in _TRAIT_LOG_ODDS.values()]
    kinds = pd.MultiIndex.from_product(levels, names=_TRAITS).to_frame(index=False)
    education_step = kinds["education"].map({"primary": -1, "secondary": 0, "tertiary": 1})
    education_share = kinds["education"].map({"primary": 0.3, "secondary": 0.5, "tertiary": 0.2})
    usual_shares = kinds["age_group"].map(_AGE_SHARES) * education_share
    schooling_tilt = np.outer(villages["schooling"], education_step)
    shares = softmax(np.log(usual_shares.to_numpy()) + schooling_tilt, axis=1)
    cells = villages[["province", "district", "village"]].merge(kinds, how="cross")
    cells["people"] = rng.multinomial(villages["size"], shares).ravel()
    return cells[cells["people"] > 0].reset_index(drop=True)


def _correlated_effects(
    groups: pd.Series, sds: tuple[float, float], rng: np.random.Generator
) -> NDArray[np.float64]:
    """Draw each group's effects on unemployment and inactivity, and return them for every row."""
    codes, labels = pd.factorize(groups)
    correlation = [[1, _EFFECT_CORRELATION], [_EFFECT_CORRELATION, 1]]
    # Unlike the default factorisation, Cholesky's has the same signs on every machine.
    standard = rng.multivariate_normal([0, 0], correlation, len(labels), method="cholesky")
    return standard[codes] * np.array(sds)


def _status_chances(cells: pd.DataFrame, rng: np.random.Generator) -> NDArray[np.float64]:
    """Return each cell's probability of each status, from a multinomial logit."""
    log_odds = np.tile(_BASE_LOG_ODDS, (len(cells), 1))
    for trait, level_log_odds in _TRAIT_LOG_ODDS.items():
        log_odds += pd.DataFrame(level_log_odds).T.loc[cells[trait]].to_numpy()
    log_odds += _correlated_effects(cells["district"], _DISTRICT_SDS, rng)
    log_odds += _correlated_effects(cells["village"], _VILLAGE_SDS, rng)
    employed = np.zeros(len(cells))
    return softmax(np.column_stack([employed, log_odds]), axis=1)


def _survey(
    villages: pd.DataFrame, population: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """Draw villages in each province, then people in each, and keep those who respond."""
    village_rows = population.groupby("village").indices
    status_counts = population[_STATUSES].to_numpy()
    picked: list[int] = []  # positions in the flattened table of cells by statuses
    design_weights: list[float] = []
    for _, candidates in villages.groupby("province", sort=False)["village"]:
        chosen = rng.choice(candidates, _SAMPLED_VILLAGES_PER_PROVINCE, replace=False)
        village_weight = len(candidates) / len(chosen)
        for village in np.sort(chosen):
            rows = village_rows[village]
            positions = len(_STATUSES) * rows[:, None] + np.arange(len(_STATUSES))
            residents = np.repeat(positions.ravel(), status_counts[rows].ravel())
            asked = rng.choice(residents, _PEOPLE_ASKED_PER_VILLAGE, replace=False)
            picked.extend(asked)
            design_weights.extend([village_weight * len(residents) / len(asked)] * len(asked))
    cell, status = np.divmod(picked, len(_STATUSES))
    sample = population.loc[cell, ["province", "district", "village", *_TRAITS]]
    sample["status"] = np.array(_STATUSES)[status]
    response_rate = sample["status"].map(_RESPONSE_RATES).to_numpy()
    sample["weight"] = np.round(np.array(design_weights) / response_rate, 3)
    responded = rng.random(len(sample)) < response_rate
    return sample[responded].reset_index(drop=True)
