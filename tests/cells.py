"""A census as a cross-tabulation, and a survey of it with a response of every kind."""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

STATUSES = ["employed", "inactive", "unemployed"]


def written_out(cells):
    return cells.loc[cells.index.repeat(cells["people"])].reset_index(drop=True)


@functools.cache
def people(m=12, seed=0):
    """Everybody, with a village of about 25 that the cells do not show."""
    rng = np.random.default_rng(seed)
    cells = pd.DataFrame(
        itertools.product(range(m), range(4), "fm"), columns=["area", "age", "sex"]
    )
    cells["region"] = np.where(cells["area"] < m // 2, "north", "south")
    cells["months"] = 3 + 3 * cells["age"]
    units = written_out(cells.assign(people=rng.integers(10, 90, len(cells)))).drop(
        columns="people"
    )
    n = len(units)
    units["village"] = 100 * units["area"] + rng.integers(16, size=n)
    first, second = rng.normal(0, 0.4, (2, m))[:, units["area"]]
    eta = first + 0.3 * (units["age"] - 1.5) + 0.4 * (units["sex"] == "f")
    units["yes"] = (rng.random(n) < expit(eta - 1)).astype(int)
    units["visits"] = rng.poisson(units["months"] * np.exp(eta - 2) * rng.gamma(2, 1 / 2, n))
    units["income"] = np.exp(9 + eta + 0.5 * rng.normal(size=n))
    chances = softmax(np.column_stack([np.zeros(n), eta - 0.6, eta + second - 1.8]), axis=1)
    passed = (rng.random(n)[:, None] > chances.cumsum(axis=1)).sum(axis=1)
    units["status"] = np.array(STATUSES, object)[passed]
    return units


def cells_and_sample(m=12, n=40, seed=0):
    units = people(m, seed)
    cells = units.groupby(["area", "age", "sex", "region", "months"]).size()
    sample = units.groupby("area").sample(n, random_state=seed)
    return cells.rename("people").reset_index(), sample.reset_index(drop=True)
