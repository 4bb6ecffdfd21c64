"""A census as a table of cells, and a survey of it with a response of every kind."""

import itertools

import numpy as np
import pandas as pd

CELLS_IN_AN_AREA = 200
RIGHT_SIDE = "age + female + schooling + roads"
STATUSES = ["employed", "inactive", "unemployed"]


def table_of_cells(n_areas: int, people: int) -> pd.DataFrame:
    """Spread about so many people unevenly over each area's cells, in shares that stay the same."""
    rng = np.random.default_rng(0)
    combinations = itertools.product(range(n_areas), range(18, 78, 3), (0, 1), range(0, 20, 4))
    cells = pd.DataFrame(combinations, columns=["area", "age", "female", "schooling"])
    cells["roads"] = rng.normal(size=n_areas)[cells["area"]]
    cells["people"] = np.round(rng.uniform(0.5, 1.5, len(cells)) * people / len(cells))
    return cells


def survey_of_cells(cells: pd.DataFrame, rows: int) -> pd.DataFrame:
    """Take one person from each of some cells."""
    rng = np.random.default_rng(1)
    units = cells.sample(rows, random_state=rng).drop(columns="people").reset_index(drop=True)
    first, second = rng.normal(0, 0.4, (2, cells["area"].max() + 1))[:, units["area"]]
    eta = first + 0.02 * (units["age"] - 45) + 0.4 * units["female"] + 0.2 * units["roads"]
    eta -= 0.05 * (units["schooling"] - 8)
    log_odds = [np.zeros(rows), eta - 0.6, 0.5 * eta + second - 1.8]
    return units.assign(
        income=np.exp(9 + 0.5 * eta + rng.normal(0, 0.5, rows)),
        yes=(rng.logistic(size=rows) < eta - 1).astype(int),
        visits=rng.poisson(np.exp(eta) * rng.gamma(2, 1 / 2, rows)),
        status=np.array(STATUSES)[(log_odds + rng.gumbel(size=(3, rows))).argmax(axis=0)],
    )
