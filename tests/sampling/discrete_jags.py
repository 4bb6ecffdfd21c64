"""The discrete models in JAGS. ``python -m tests.sampling.discrete_jags`` stores their posteriors.

Nothing here comes from the package.
"""

import functools
import itertools

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import special

from benchmarks.jags_command import run_chain
from tests.support import ROOT

AREAS = 13  # of which the last is unsampled
VILLAGES = 36
CATEGORIES = ["employed", "inactive", "unemployed"]  # from the most common to the rarest
RESPONSES = {"logistic": "yes", "negative_binomial": "visits", "multinomial": "status"}
DRAWS = {"logistic": 40_000, "negative_binomial": 6000, "multinomial": 40_000}  # in each chain

# Each of the K parts has a linear predictor. dnorm and dt take precisions.
_PREDICTORS = """
  for (k in 1:K) {
    level[k] ~ dnorm(centre, pow(5 * unit, -2))
    for (j in 1:2) { beta[j + 1, k] ~ dnorm(0, pow(unit / x_sd[j], -2)) }
    beta[1, k] <- level[k] - inprod(x_mean, beta[2:3, k])
    residual_sd[k] ~ dt(0, pow(0.5 * unit, -2), 4) T(0, )
    sd_u[k] ~ dt(0, pow(0.5 * unit, -2), 4) T(0, )
    for (c in 1:cells) {
      eta[c, k] <- village_level[village[c], k] + inprod(x[c, ] - x_mean, beta[2:3, k])
    }
  }
  sd_v[1] <- residual_sd[1]
"""
# Counts say much about each village, so JAGS mixes best on their levels.
_CENTRED_EFFECTS = """
  for (i in 1:areas) {
    area_level[i] ~ dnorm(level[1], pow(residual_sd[1], -2))
    v[i, 1] <- area_level[i] - level[1]
  }
  for (g in 1:villages) {
    village_level[g, 1] ~ dnorm(area_level[area[g]], pow(sd_u[1], -2))
    u[g, 1] <- village_level[g, 1] - area_level[area[g]]
  }
"""
_SCALED_EFFECTS = """
  for (k in 1:K) {
    for (i in 1:areas) { z_v[i, k] ~ dnorm(0, 1) }
    for (g in 1:villages) {
      z_u[g, k] ~ dnorm(0, 1)
      u[g, k] <- sd_u[k] * z_u[g, k]
      village_level[g, k] <- level[k] + v[area[g], k] + u[g, k]
    }
  }
  for (i in 1:areas) { v[i, 1] <- residual_sd[1] * z_v[i, 1] }
"""
_LIKELIHOODS = {
    "logistic": "for (c in 1:cells) { y[c] ~ dbin(ilogit(eta[c, 1]), size[c]) }",
    "negative_binomial": """
  cv ~ dt(0, 1, 4) T(0, )
  dispersion <- cv^2
  for (j in 1:units) {
    y[j] ~ dnegbin(1 / (1 + dispersion * months[j] * exp(eta[cell[j], 1])), 1 / dispersion)
  }
""",
    "multinomial": """
  slope ~ dnorm(0, 1)
  for (i in 1:areas) { v[i, 2] <- slope * v[i, 1] + residual_sd[2] * z_v[i, 2] }
  sd_v[2] <- sqrt((slope * sd_v[1])^2 + residual_sd[2]^2)
  rho <- slope * sd_v[1] / sd_v[2]
  for (c in 1:cells) {
    odds[c, 1] <- 1
    for (k in 1:K) { odds[c, k + 1] <- exp(eta[c, k]) }
    y[c, ] ~ dmulti(odds[c, ], size[c])
  }
""",
}
_FURTHER = {"logistic": [], "negative_binomial": ["dispersion"], "multinomial": ["rho"]}


@functools.cache
def survey():
    """1,080 people, which is enough for NUTS to take the integrator of large samples."""
    rng = np.random.default_rng(0)
    rows = itertools.product(range(VILLAGES), (20, 45, 70), (0, 1), range(5))
    units = pd.DataFrame(rows, columns=["village", "age", "female", "person"])
    units["area"] = units["village"] // 3
    n = len(units)
    first, second = rng.normal(0, 0.6, (2, AREAS))[:, units["area"]]
    of_village = rng.normal(0, 0.5, (2, VILLAGES))[:, units["village"]]
    eta = first + of_village[0] + 0.02 * (units["age"] - 45) + 0.4 * units["female"]
    units["months"] = rng.integers(1, 13, n)
    units["yes"] = (rng.random(n) < special.expit(eta - 1)).astype(int)
    units["visits"] = rng.poisson(units["months"] * np.exp(eta - 0.5) * rng.gamma(2, 1 / 2, n))
    log_odds = [np.zeros(n), eta - 0.8, 0.7 * first + second + of_village[1] - 1.4]
    units["status"] = np.array(CATEGORIES)[(log_odds + rng.gumbel(size=(3, n))).argmax(axis=0)]
    return units


def _data(family):
    units = survey()
    by_cell = units.groupby(["village", "age", "female"])
    cells = by_cell.size().reset_index(name="size")
    x = units[["age", "female"]].to_numpy(float)
    data = {
        "areas": AREAS,
        "villages": VILLAGES,
        "cells": len(cells),
        "area": units.groupby("village")["area"].first() + 1,
        "village": cells["village"] + 1,
        "x": cells[["age", "female"]],
        "x_mean": x.mean(axis=0),
        "x_sd": x.std(axis=0),
    }
    if family == "negative_binomial":
        centre = np.log((units["visits"].sum() + 0.5) / units["months"].sum())
        rows = {"y": units["visits"], "months": units["months"], "cell": by_cell.ngroup() + 1}
        return data | rows | {"units": len(units), "K": 1, "unit": 1.0, "centre": centre}
    data |= {"size": cells["size"], "unit": 1.8, "centre": 0.0}
    if family == "logistic":
        return data | {"K": 1, "y": by_cell["yes"].sum()}
    return data | {"K": 2, "y": by_cell["status"].value_counts().unstack(fill_value=0)[CATEGORIES]}


def summary(draws):
    """Each quantity's mean and SD with their Monte Carlo errors, from (chain, draw) arrays."""
    values = np.array(list(draws.values()))
    columns = {
        "mean": values.mean(axis=(1, 2)),
        "mean_error": array_stats.mcse(values, method="mean"),
        "sd": values.std(axis=(1, 2)),
        "sd_error": array_stats.mcse(values, method="sd"),
        "r_hat": array_stats.rhat(values),
    }
    return pd.DataFrame(columns, pd.Index(draws, name="quantity"))


def jags_summary(family, draws, seeds=(1, 2)):
    effects = _CENTRED_EFFECTS if family == "negative_binomial" else _SCALED_EFFECTS
    model = f"model {{{_PREDICTORS}{effects}{_LIKELIHOODS[family]}}}"
    monitored = ["beta", "v", "u", "sd_v", "sd_u", *_FURTHER[family]]
    chains = [
        run_chain(model, _data(family), {}, monitored, tune=1000, draws=draws, seed=seed)
        for seed in seeds
    ]
    return summary({name: [chain[name] for chain in chains] for name in chains[0]})


if __name__ == "__main__":
    summaries = {family: jags_summary(family, draws) for family, draws in DRAWS.items()}
    table = pd.concat(summaries, names=["family"])
    table.to_csv(ROOT / "tests" / "reference" / "jags_posteriors.csv", float_format="%.5g")
