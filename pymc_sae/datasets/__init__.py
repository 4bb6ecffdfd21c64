"""Example data: the paper's two data sets, three synthetic countries and a labour force survey."""

from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sae.datasets._labour import labour_tables
from pymc_sae.datasets._rounds import households_by_year

__all__ = [
    "CellsExample",
    "CensusExample",
    "MeansExample",
    "aagis",
    "changing_country",
    "clustered_country",
    "corn",
    "labour",
    "synthetic_country",
]

# The synthetic countries are a grid of districts, with a province in each quarter.
_GRID_ROWS = 6
_GRID_COLUMNS = 8
_N_DISTRICTS = _GRID_ROWS * _GRID_COLUMNS
_PROVINCES = (("Southwest", "Southeast"), ("Northwest", "Northeast"))
_HOUSEHOLDS_PER_SAMPLED_VILLAGE = 10


@dataclass(frozen=True, eq=False)
class MeansExample:
    """A survey with a table of area means.

    Attributes
    ----------
    sample, means : pandas.DataFrame
        One row a sampled unit, and one row an area.
    source : str
        Whom to credit.
    """

    sample: pd.DataFrame
    means: pd.DataFrame
    source: str


@dataclass(frozen=True, eq=False)
class CensusExample:
    """A survey with a census.

    Attributes
    ----------
    sample, census : pandas.DataFrame
        One row a sampled unit, and one row a population unit.
    boundaries : dict
        The areas' outlines as GeoJSON, for ``geopandas.GeoDataFrame.from_features``.
    """

    sample: pd.DataFrame
    census: pd.DataFrame
    boundaries: dict[str, Any]


@dataclass(frozen=True, eq=False)
class CellsExample:
    """A survey with a census that is only a cross-tabulation.

    Attributes
    ----------
    sample, cells : pandas.DataFrame
        One row a sampled unit, and one row a cell of the census, with its number of units.
    truth : pandas.DataFrame
        The population's true figures, to score estimates against.
    """

    sample: pd.DataFrame
    cells: pd.DataFrame
    truth: pd.DataFrame


def _bundled(name: str, source: str) -> MeansExample:
    folder = resources.files("pymc_sae.data") / "bundled"
    with (
        (folder / f"{name}_sample.csv").open("rb") as sample,
        (folder / f"{name}_areas.csv").open("rb") as means,
    ):
        return MeansExample(pd.read_csv(sample), pd.read_csv(means), source)


def corn() -> MeansExample:
    """Load hectares of corn and soybeans in 37 segments of 12 Iowa counties.

    The paper's model is ``corn_hectares ~ corn_pixels + soy_pixels`` by ``county``. Row 32, in
    Hardin county, is the suspected outlier; the "reduced" data leave it out.

    Returns
    -------
    MeansExample
        ``means`` has each county's number of segments, ``N``, and mean satellite pixel counts.
    """
    return _bundled(
        "corn",
        "Battese, Harter and Fuller (1988), An error-components model for prediction of county "
        "crop areas using survey and satellite data, JASA 83, 28-36.",
    )


def aagis() -> MeansExample:
    """Load the total cash costs of 50 farms in 27 Australian regions.

    The paper's model is ``log(cash_costs) ~ log(farm_area)`` by ``region``.

    Returns
    -------
    MeansExample
        ``means`` has each region's ``N``, mean of ``log(farm_area)`` and ``true_geometric_mean``.
    """
    return _bundled(
        "aagis",
        "Australian Agricultural and Grazing Industries Survey, as sampled in Tables 5 and 7 of "
        "Goyal, Datta and Mandal, A Hierarchical Bayes Unit-Level Small Area Estimation Model "
        "for Normal Mixture Populations.",
    )


def synthetic_country(random_seed: int = 0) -> CensusExample:
    """Generate households in 48 districts of 4 provinces, and a survey of 42 of the districts.

    Log income is linear in ``schooling``, ``urban`` and ``members``, with a district effect and
    errors of which 8% are four times as wide as the rest. Nothing in it is real.

    Parameters
    ----------
    random_seed : int
        The same seed gives the same country.

    Returns
    -------
    CensusExample
        The key is ``household``, and the sample's survey weight is ``weight``. The census has
        ``income`` too, so that estimates can be scored against the truth.
    """
    rng = np.random.default_rng(random_seed)
    names = _district_names()
    district_sizes = rng.integers(250, 750, _N_DISTRICTS)
    district = np.repeat(np.arange(_N_DISTRICTS), district_sizes)
    count = len(district)
    prosperity = _district_prosperity(rng)[district]
    schooling = np.clip(rng.normal(6 + 5 * prosperity, 3), 0, 18).round()
    urban = (rng.random(count) < 0.15 + 0.6 * prosperity).astype(int)
    members = 1 + rng.poisson(2, count)
    errors = rng.normal(0, 0.3, count) * np.where(rng.random(count) < 0.08, 4, 1)
    expected = 8.8 + 0.08 * schooling + 0.2 * urban - 0.06 * members
    district_effects = rng.normal(0, 0.12, _N_DISTRICTS)
    census = pd.DataFrame(
        {
            "household": np.arange(1, count + 1),
            "province": _district_provinces()[district],
            "district": names[district],
            "schooling": schooling,
            "urban": urban,
            "members": members,
            "income": np.exp(expected + district_effects[district] + errors).round(),
        }
    )
    surveyed = []
    for chosen in np.sort(rng.choice(_N_DISTRICTS, 42, replace=False)):
        households = np.flatnonzero(district == chosen)
        n = int(rng.integers(5, 30))
        picked = np.sort(rng.choice(households, n, replace=False))
        surveyed.append(census.iloc[picked].assign(weight=len(households) / n))
    sample = pd.concat(surveyed, ignore_index=True)
    return CensusExample(sample, census, _outlines(names, rng))


def clustered_country(random_seed: int = 0) -> CensusExample:
    """Generate about 25,000 households in villages, and a two-stage survey of about 1,500.

    There are 48 districts in 4 provinces. Log income has a district effect, a village effect and
    right-skewed errors. It curves upward in ``schooling``, peaks in middle ``age``, and falls
    with the log of ``members``. Nothing in it is real.

    The strata are each province's urban and rural parts. The survey draws 152 villages, urban ones
    at a higher rate, and then 10 households in each. Richer households are less likely to be
    drawn, as under non-response, so the weights say something that the covariates do not.

    Parameters
    ----------
    random_seed : int
        The same seed gives the same country.

    Returns
    -------
    CensusExample
        Both tables have the key ``household``, ``province``, ``district``, ``stratum``,
        ``village``, the covariates ``urban``, ``schooling``, ``age`` and ``members``, and
        ``income``, which in the census is the truth to score against. The sample has ``weight``.
    """
    rng = np.random.default_rng(random_seed)
    census = _village_households(rng)
    sample = _two_stage_sample(census, rng)
    boundaries = _outlines(census["district"].unique(), rng)
    provinces = census.groupby("district")["province"].first()
    for feature, province in zip(boundaries["features"], provinces, strict=True):
        feature["properties"]["province"] = province
    return CensusExample(sample, census, boundaries)


def changing_country(random_seed: int = 0) -> CensusExample:
    """Generate households in 48 districts, with a survey every two years from 2016 to 2024.

    Neighbouring districts have similar incomes. Those rise in the north-east, fall in the
    south-west, and change little elsewhere. Each year has new households. Nothing in it is real.

    Parameters
    ----------
    random_seed : int
        The same seed gives the same country.

    Returns
    -------
    CensusExample
        Both tables have ``year``, the key ``household``, ``province``, ``district``, its centre's
        ``east`` and ``north``, the covariates ``schooling`` and ``members``, and ``income``, which
        in the census is the truth to score against. The sample has ``weight``.
    """
    rng = np.random.default_rng(random_seed)
    names = _district_names()
    row, column = np.divmod(np.arange(_N_DISTRICTS), _GRID_COLUMNS)
    districts = pd.DataFrame(
        {
            "province": _district_provinces(),
            "district": names,
            "east": column + 0.5,
            "north": row + 0.5,
        }
    )
    return CensusExample(*households_by_year(districts, rng), _outlines(names, rng))


def labour(random_seed: int = 0) -> CellsExample:
    """Generate a labour force survey of about 3,000 people, and a census of two million in cells.

    There are 40 districts in 4 provinces. Each person's ``status`` is employed, unemployed or
    inactive, by a multinomial logit in ``sex``, ``age_group`` and ``education``. Its district and
    village effects are correlated across the statuses. About 8% of the labour force is unemployed,
    and more of the women and the young. Nothing in it is real.

    The strata are the provinces. The survey draws 40 villages in each, which misses a few
    districts, and asks 24 people in each village. The unemployed respond least and the inactive
    most. The weights undo that, so they say something that the covariates do not.

    Parameters
    ----------
    random_seed : int
        The same seed gives the same tables.

    Returns
    -------
    CellsExample
        ``sample`` and ``cells`` have ``province``, ``district``, ``sex``, ``age_group`` and
        ``education``. The sample adds ``village``, ``status`` and ``weight``, and the cells add
        their count, ``people``. ``truth`` has a row for each ``district`` and ``sex``, with the
        numbers ``employed``, ``unemployed`` and ``inactive``.
    """
    return CellsExample(*labour_tables(np.random.default_rng(random_seed)))


def _district_names() -> NDArray[np.str_]:
    return np.array([f"D{number + 1:02d}" for number in range(_N_DISTRICTS)])


def _district_provinces() -> NDArray[np.str_]:
    row, column = np.divmod(np.arange(_N_DISTRICTS), _GRID_COLUMNS)
    return np.array(_PROVINCES)[row // (_GRID_ROWS // 2), column // (_GRID_COLUMNS // 2)]


def _district_prosperity(rng: np.random.Generator) -> NDArray[np.float64]:
    """Draw a score that rises from about 0 in the southwest to about 1 in the northeast."""
    row, column = np.divmod(np.arange(_N_DISTRICTS), _GRID_COLUMNS)
    farthest = (_GRID_ROWS - 1) + (_GRID_COLUMNS - 1)
    return (column + row) / farthest + rng.normal(0, 0.12, _N_DISTRICTS)


def _systematic_sample(
    sizes: NDArray[np.float64], n: int, rng: np.random.Generator
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Draw positions with probability proportional to size; return them and those probabilities."""
    inclusion = n * sizes / sizes.sum()
    picked = np.searchsorted(np.cumsum(inclusion), rng.random() + np.arange(n))
    return picked, inclusion[picked]


def _two_stage_sample(census: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Draw villages in each stratum, and then households, the poorer ones more often."""
    village_rows = census.groupby("village").indices
    propensity = np.exp(-1.3 * census["income"].rank(pct=True).to_numpy())
    rows: list[int] = []
    weights: list[float] = []
    for (_, urban), stratum in census.groupby(["province", "urban"]):
        villages = stratum["village"].unique()
        n_villages = min(16 if urban else 22, len(villages))
        village_weight = len(villages) / n_villages
        for village in rng.choice(villages, n_villages, replace=False):
            households = rng.permutation(village_rows[village])
            picked, inclusion = _systematic_sample(
                propensity[households], _HOUSEHOLDS_PER_SAMPLED_VILLAGE, rng
            )
            rows.extend(households[picked])
            weights.extend(village_weight / inclusion)
    sample = census.iloc[rows].assign(weight=np.round(weights, 3))
    return sample.sort_index().reset_index(drop=True)


def _village_households(rng: np.random.Generator) -> pd.DataFrame:
    """Generate the census of `clustered_country`."""
    prosperity = _district_prosperity(rng)
    village_district = np.repeat(np.arange(_N_DISTRICTS), rng.integers(8, 17, _N_DISTRICTS))
    n_villages = len(village_district)
    is_town = rng.random(n_villages) < 0.2 + 0.3 * prosperity[village_district]
    village = np.repeat(np.arange(n_villages), rng.integers(32, 56, n_villages))
    count = len(village)
    district = village_district[village]
    urban = is_town[village].astype(int)
    province = _district_provinces()[district]

    village_schooling = rng.normal(0, 1, n_villages)
    mean_schooling = 5 + 4 * prosperity[district] + 1.5 * urban + village_schooling[village]
    schooling = np.clip(rng.normal(mean_schooling, 3), 0, 18).round()
    age = (20 + 65 * rng.beta(2, 3, count)).round()
    members = 1 + rng.poisson(2.2, count)
    expected = 9.2 + 0.03 * schooling + 0.003 * schooling**2 + 0.15 * urban
    expected -= 0.25 * np.log(members) + 0.1 * ((age - 48) / 15) ** 2
    district_effects = rng.normal(0, 0.12, _N_DISTRICTS)
    village_effects = rng.normal(0, 0.18, n_villages)
    effects = district_effects[district] + village_effects[village]
    errors = 0.4 * (rng.gamma(16, size=count) - 16) / 4  # mean 0, SD 0.4, skewness 0.5
    return pd.DataFrame(
        {
            "household": np.arange(1, count + 1),
            "province": province,
            "district": _district_names()[district],
            "stratum": np.char.add(province, np.where(urban, " urban", " rural")),
            "village": village + 1,
            "urban": urban,
            "schooling": schooling,
            "age": age,
            "members": members,
            "income": np.exp(expected + effects + errors).round(),
        }
    )


def _outlines(names: Any, rng: np.random.Generator) -> dict[str, Any]:
    """Return the districts as GeoJSON: the cells of a grid whose corners are moved at random."""
    eastings = np.arange(_GRID_COLUMNS + 1, dtype=float)
    northings = np.arange(_GRID_ROWS + 1, dtype=float)
    corners = np.stack(np.meshgrid(eastings, northings), axis=-1)
    corners += rng.uniform(-0.28, 0.28, corners.shape)
    features = []
    for number, name in enumerate(names.tolist()):
        row, column = divmod(number, _GRID_COLUMNS)
        ring = [
            corners[row + up, column + across].tolist()
            for up, across in [(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]
        ]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"district": name}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}
