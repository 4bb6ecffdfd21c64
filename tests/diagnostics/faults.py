"""Surveys from the true model, and the same with one fault each."""

import warnings

import numpy as np
import pandas as pd

import pymc_sae as sae
from tests.support import quick

FORMULA = "log(income) ~ age + urban"


def world(seed=0, m=15, size=200, n=12, wide=0.0, errors=None, bend=0.0):
    rng, count = np.random.default_rng(seed), m * size
    area = np.repeat(np.arange(m), size)
    age = (rng.normal(0, 0.7, m)[area] + rng.normal(size=count)).round(2)
    urban = 1.0 * (rng.random(count) < 0.4)
    own = rng.normal(0, 0.4, count) * np.where(rng.random(count) < wide, 3, 1)
    own = own if errors is None else errors(rng, age)
    logs = 9 + 0.25 * age + bend * age**2 + 0.2 * urban + rng.normal(0, 0.2, m)[area] + own
    census = pd.DataFrame({"id": np.arange(count), "area": area, "age": 10 * age + 40})
    census = census.assign(urban=urban, income=np.exp(logs))
    return census.groupby("area").sample(n, random_state=seed).assign(w=size / n), census


def prepared(sample, census, formula=FORMULA, **options):
    return sae.prepare(formula, sample, area="area", census=census, weights="w", **options)


def changed(table, column, rows, change):
    values = table[column].to_numpy(copy=True)
    values[rows] = change(values[rows])
    return table.assign(**{column: values})


def typed_too_large(seed):
    sample, census = world(seed)
    return changed(sample, "income", [2], lambda y: 1000 * y), census


def zeros_with_a_small_shift(seed):
    sample, census = world(seed)
    return (
        changed(sample, "income", slice(0, None, 25), np.zeros_like),
        census,
        "log(income + 1) ~ age",
    )


def code_in_the_census(seed):
    sample, census = world(seed)
    return sample, changed(census, "age", [10], lambda _: 999)


def dummy_coded_otherwise(seed):
    sample, census = world(seed)
    return sample, census.assign(urban=census["urban"] + 1)


def ages_defined_otherwise(seed):
    sample, census = world(seed)
    return sample, census.assign(age=census["age"] + 5)


def wrong_scale(seed):
    return *world(
        seed, m=40, n=20, errors=lambda rng, age: rng.normal(0, 0.7, len(age))
    ), "income ~ age"


def top_coded(seed):
    sample, census = world(seed)
    return sample.assign(
        income=sample["income"].clip(upper=sample["income"].quantile(0.92))
    ), census


def informative_weights(seed):
    census = world(seed, m=40)[1]
    chance = 0.2 - 0.16 * census.groupby("area")["income"].rank(pct=True)
    drawn = np.random.default_rng(seed).random(len(census)) < chance
    return census[drawn].assign(w=1 / chance[drawn]), census


def curved(seed):
    return world(seed, m=40, n=20, bend=0.15)


FAULTS = [
    typed_too_large,
    zeros_with_a_small_shift,
    code_in_the_census,
    dummy_coded_otherwise,
    ages_defined_otherwise,
    wrong_scale,
    top_coded,
    informative_weights,
    curved,
]


def warnings_of(tables, model="gdm", targets=("mean", "poverty_rate(6000)", "gini"), **options):
    """Everything that the package says on the way to the estimates, each on one line."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", sae.SAEWarning)
        quick(prepared(*tables), model, **options).estimates(list(targets), max_draws=200)
    return [" ".join(str(own.message).split()) for own in said]
