"""Example data: the paper's two data sets, and two synthetic countries."""

from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

__all__ = [
    "CensusExample",
    "MeansExample",
    "aagis",
    "clustered_country",
    "corn",
    "synthetic_country",
]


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
    row, column = np.divmod(np.arange(48), 8)
    names = np.array([f"D{number + 1:02d}" for number in range(48)])
    provinces = np.array(["Southwest", "Southeast", "Northwest", "Northeast"])
    district = np.repeat(np.arange(48), rng.integers(250, 750, 48))
    count = len(district)
    prosperity = ((column + row) / 12 + rng.normal(0, 0.12, 48))[district]
    schooling = np.clip(rng.normal(6 + 5 * prosperity, 3), 0, 18).round()
    urban = (rng.random(count) < 0.15 + 0.6 * prosperity).astype(int)
    members = 1 + rng.poisson(2, count)
    errors = rng.normal(0, 0.3, count) * np.where(rng.random(count) < 0.08, 4, 1)
    expected = 8.8 + 0.08 * schooling + 0.2 * urban - 0.06 * members
    census = pd.DataFrame(
        {
            "household": np.arange(1, count + 1),
            "province": provinces[2 * (row >= 3) + (column >= 4)][district],
            "district": names[district],
            "schooling": schooling,
            "urban": urban,
            "members": members,
            "income": np.exp(expected + rng.normal(0, 0.12, 48)[district] + errors).round(),
        }
    )
    surveyed = []
    for chosen in np.sort(rng.choice(48, 42, replace=False)):
        households, n = np.flatnonzero(district == chosen), int(rng.integers(5, 30))
        picked = np.sort(rng.choice(households, n, replace=False))
        surveyed.append(census.iloc[picked].assign(weight=len(households) / n))
    return CensusExample(pd.concat(surveyed, ignore_index=True), census, _outlines(names, rng))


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
    households = census.groupby("village").indices
    chance = np.exp(-1.3 * census["income"].rank(pct=True).to_numpy())
    surveyed: list[tuple[int, float]] = []
    for (_, urban), own in census.groupby(["province", "urban"]):
        villages = own["village"].unique()
        n = min(16 if urban else 22, len(villages))
        for village in rng.choice(villages, n, replace=False):
            rows = rng.permutation(households[village])
            chances = 10 * chance[rows] / chance[rows].sum()
            picked = np.searchsorted(np.cumsum(chances), rng.random() + np.arange(10))
            surveyed += zip(rows[picked], len(villages) / n / chances[picked], strict=True)
    rows, weights = map(np.array, zip(*sorted(surveyed), strict=True))
    sample = census.iloc[rows].assign(weight=weights.round(3)).reset_index(drop=True)
    boundaries = _outlines(census["district"].unique(), rng)
    provinces = census.groupby("district")["province"].first()
    for feature, province in zip(boundaries["features"], provinces, strict=True):
        feature["properties"]["province"] = province
    return CensusExample(sample, census, boundaries)


def _village_households(rng: np.random.Generator) -> pd.DataFrame:
    row, column = np.divmod(np.arange(48), 8)
    provinces = np.array(["Southwest", "Southeast", "Northwest", "Northeast"])
    prosperity = (column + row) / 12 + rng.normal(0, 0.12, 48)
    district_of = np.repeat(np.arange(48), rng.integers(8, 17, 48))
    is_town = rng.random(len(district_of)) < 0.2 + 0.3 * prosperity[district_of]
    village = np.repeat(np.arange(len(district_of)), rng.integers(32, 56, len(district_of)))
    district, urban, count = district_of[village], is_town[village].astype(int), len(village)
    province = provinces[2 * (row >= 3) + (column >= 4)][district]

    local = 5 + 4 * prosperity[district] + 1.5 * urban + rng.normal(0, 1, len(is_town))[village]
    schooling = np.clip(rng.normal(local, 3), 0, 18).round()
    age = (20 + 65 * rng.beta(2, 3, count)).round()
    members = 1 + rng.poisson(2.2, count)
    expected = 9.2 + 0.03 * schooling + 0.003 * schooling**2 + 0.15 * urban
    expected -= 0.25 * np.log(members) + 0.1 * ((age - 48) / 15) ** 2
    effects = rng.normal(0, 0.12, 48)[district] + rng.normal(0, 0.18, len(is_town))[village]
    errors = 0.4 * (rng.gamma(16, size=count) - 16) / 4
    return pd.DataFrame(
        {
            "household": np.arange(1, count + 1),
            "province": province,
            "district": np.array([f"D{number + 1:02d}" for number in range(48)])[district],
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
    corners = np.stack(np.meshgrid(np.arange(9.0), np.arange(7.0)), axis=-1)
    corners += rng.uniform(-0.28, 0.28, corners.shape)
    features = []
    for number, name in enumerate(names.tolist()):
        row, column = divmod(number, 8)
        ring = [
            corners[row + i, column + j].tolist()
            for i, j in [(0, 0), (0, 1), (1, 1), (1, 0), (0, 0)]
        ]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": {"district": name}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}
