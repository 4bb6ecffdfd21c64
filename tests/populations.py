"""The real populations of the studies, and the surveys drawn from them."""

import functools
import importlib.util

import pandas as pd

from tests.support import outside_file, outside_path

SEEDS = range(8)


@functools.cache
def surveys():
    """The module that drew the reference's surveys, and scores against their populations."""
    spec = importlib.util.spec_from_file_location("surveys", outside_path("../study/surveys.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def population(name):
    if name == "eusilc":
        units = pd.read_csv(outside_file("eusilc_census")).drop(columns="state")
        return units.rename(columns={"district": "area", "eqIncome": "y"})
    units = pd.read_csv(outside_path(f"populations/{name}.csv.gz"))
    return units[units["y"] > 0].reset_index(drop=True) if name == "pakistan" else units
