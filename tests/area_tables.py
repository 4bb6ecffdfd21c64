"""Simulated tables of direct estimates, and fits of them that tests share."""

import functools

import numpy as np
import pandas as pd
from scipy import special

import pymc_sae as sae
from tests.support import AWKWARD

KINDS = ("rate", "positive", "any")
LEFT_OUT_ASIDE = "ignore:The textbook model cannot use"


def simulated_areas(kind, m=60, covariates=2, seed=0, log_odds=-1.0, unsampled=0, area_sd=0.25):
    """Means of 5 to 39 units an area, with their usual standard errors and the `truth`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(m, covariates))
    linear = x[:, :2] @ np.array([0.4, -0.2])[:covariates] + rng.normal(0, area_sd, m)
    n = rng.integers(5, 40, m)
    truth, draw_units = {
        "rate": (special.expit(log_odds + linear), lambda mean, size: rng.random(size) < mean),
        "positive": (100 * np.exp(linear), lambda mean, size: rng.gamma(2, mean / 2, size)),
        "any": (linear, lambda mean, size: rng.normal(mean, 1, size)),
    }[kind]
    samples = [draw_units(mean, size) for mean, size in zip(truth, n, strict=True)]
    table = pd.DataFrame(x, columns=[f"x{k}" for k in range(covariates)]).assign(
        area=[f"a{k}" for k in range(m)],
        region=[f"r{k % 3}" for k in range(m)],
        y=[units.mean() for units in samples],
        se=[units.std(ddof=1) / np.sqrt(len(units)) for units in samples],
        n=n,
        N=rng.integers(3000, 8000, m),
        truth=truth,
    )
    table.loc[m - unsampled :, ["y", "se", "n"]] = [np.nan, np.nan, 0]
    return table


def prepared(table, formula=None, **options):
    covariates = [name for name in table if name.startswith("x")] if formula is None else []
    formula = formula or f"y ~ {' + '.join(covariates) or 1}"
    options = {"area": "area", "se": "se", "n": "n", "size": "N", **options}
    return sae.prepare_areas(formula, table, **options)


def fit_of(table, model="auto", formula=None, sampler=None, draws=None, **options):
    sampler = sampler or ("exact" if model == "fh" else "nuts")
    data = prepared(table, formula, **options)
    return sae.fit(data, model, sampler=sampler, draws=draws, random_seed=1, progressbar=False)


def usual_table(kind):
    """Three areas are unsampled, and the first twelve have labels that programs misread."""
    table = simulated_areas(kind, m=42, unsampled=3)
    table.loc[: len(AWKWARD) - 1, "area"] = AWKWARD
    return table


@functools.cache
def usual_fit(kind, model="auto"):
    return fit_of(usual_table(kind), model)


def coverage(estimates, table):
    truth = table["truth"].to_numpy()
    return np.mean((estimates["lower"] <= truth) & (truth <= estimates["upper"]))


def rmse(values, table):
    return np.sqrt(np.nanmean((np.asarray(values) - table["truth"].to_numpy()) ** 2))
