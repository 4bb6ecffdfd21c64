"""Replicate weights for the clustered country's survey. Run it to print them all as CSV."""

import functools

import numpy as np
import pandas as pd
from scipy import linalg

from tests.designs import village_data, village_tables

FAY_RHO = 0.3
METHODS = ("jackknife", "stratified", "brr", "fay", "bootstrap", "sdr", "rounded")


@functools.cache
def _villages():
    """Each unit's village, numbered stratum by stratum, and each village's stratum."""
    sample = village_tables()[0]
    village = sample.groupby(["stratum", "village"]).ngroup().to_numpy()
    stratum = sample.groupby("stratum").ngroup().groupby(village).first().to_numpy()
    return village, stratum


def _half_samples():
    village, _ = _villages()
    signs = linalg.hadamard(64)[1 + village // 2 % 63]
    return signs * np.where(village % 2, 1, -1)[:, None]


def _successive_differences():
    unit = np.arange(len(_villages()[0]))
    rows = linalg.hadamard(32)[1:]
    step = 1 + unit // 31 % 30
    return 1 + (rows[unit % 31] - rows[(unit + step) % 31]) / 2**1.5


def factors(method):
    """The (unit, replicate) multipliers of the weight."""
    village, stratum = _villages()
    sizes = np.bincount(stratum)
    rng = np.random.default_rng(0)
    if method == "jackknife":  # of 40 groups of villages
        return (village[:, None] % 40 != np.arange(40)) * 40 / 39
    if method == "stratified":
        by_village = np.where(stratum[:, None] == stratum, (sizes / (sizes - 1))[stratum], 1)
        np.fill_diagonal(by_village, 0)
        return by_village[village]
    if method == "brr":
        return 1 + _half_samples()
    if method == "fay":
        return 1 + (1 - FAY_RHO) * _half_samples()
    if method == "bootstrap":  # Rao and Wu's
        drawn = [rng.multinomial(n - 1, np.full(n, 1 / n), 100).T * n / (n - 1) for n in sizes]
        return np.vstack(drawn)[village]
    if method == "sdr":
        return _successive_differences()
    return _successive_differences() + rng.normal(0, 0.15, (len(village), 32))  # as if calibrated


def scale_of(method):
    if method == "stratified":
        sizes = np.bincount(_villages()[1])[_villages()[1]]
        return list((sizes - 1) / sizes)
    return {"fay": 1 / (64 * (1 - FAY_RHO) ** 2), "rounded": "sdr"}.get(method, method)


def replicates(method, prefix="rep"):
    """Full weights. The rounded ones are whole numbers, of which some are 0 or negative."""
    weights = factors(method) * village_tables()[0][["weight"]].to_numpy()
    weights = weights.round() if method == "rounded" else weights
    return pd.DataFrame(weights, columns=[f"{prefix}{r + 1}" for r in range(weights.shape[1])])


def replicated_sample(method):
    return village_tables()[0].join(replicates(method))


def replicated_data(method, sample=None, **options):
    """The survey with replicate weights, and with no other design unless one is given."""
    design = {"cluster": None, "strata": None}
    design |= {"replicate_weights": "rep*", "replicate_scale": scale_of(method)}
    sample = replicated_sample(method) if sample is None else sample
    return village_data(sample, **{**design, **options})


if __name__ == "__main__":
    columns = [replicates(method, f"{method}_") for method in METHODS]
    print(pd.concat([village_tables()[0], *columns], axis=1).to_csv(index=False))
