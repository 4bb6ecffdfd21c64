"""The populations whose response is a count, a yes or no, or a category, and their true values."""

import numpy as np
import pandas as pd

from tests.populations import population

RESPONSES = {"spain_doctor_visits": "count", "king_obesity": "binary", "chile_labour": "status"}
IGNORABLE_CASES = [
    ("spain_doctor_visits", "cluster"),
    ("king_obesity", "srs"),
    ("chile_labour", "cluster"),
]
INFORMATIVE_CASES = [(name, "informative") for name in RESPONSES]
CASES = IGNORABLE_CASES + INFORMATIVE_CASES
LABOUR_FORCE = ["employed", "unemployed"]


def groupings(name):
    """The columns that define the groups to estimate, by the grouping's name."""
    if RESPONSES[name] == "status":
        return {"area": ["area"], "area_and_sex": ["area", "female"]}
    return {"area": ["area"]}


def truth(name, columns):
    """Each group's mean, or its unemployment rate if anyone in it is in the labour force."""
    units = population(name)
    if RESPONSES[name] == "status":
        active = units[units["y"].isin(LABOUR_FORCE)]
        units = active.assign(y=active["y"] == "unemployed")
    return units.groupby(columns)["y"].mean()


def over_surveys(table, keys):
    """Average the surveys' scores, with the RMSE and the Monte Carlo error of the bias."""
    grouped = table.drop(columns="seed").groupby(keys, sort=False)
    means = grouped.mean()
    accuracy = {
        "rmse": np.sqrt(means.pop("mse")),
        "bias": means.pop("bias"),
        "bias_error": grouped["bias"].sem(),
    }
    return pd.DataFrame(accuracy).join(means)
