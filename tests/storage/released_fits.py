"""The fits that release f7ce118 saved, one for each model and kind of population table.

The files in ``f7ce118/`` were written by running this module on that release, and are what users
saved. Never write them again.
"""

import warnings
from pathlib import Path

import pandas as pd

import pymc_sae as sae

FOLDER = Path(__file__).parent
FORMULAS = {
    "dg": "log(y) ~ a + b",
    "cdm": "y ~ a + b",
    "gdm": "sqrt(y) ~ a + b",
    "auto": "y ~ a + b",
}
CASES = [(model, table) for model in FORMULAS for table in ("census", "means")]


def path_of(model, table):
    return FOLDER / "f7ce118" / f"{model}-{table}.nc"


def data_of(model, table):
    if table == "means":
        corn = sae.datasets.corn()
        formula = "corn_hectares ~ corn_pixels + soy_pixels"
        return sae.prepare(formula, corn.sample, area="county", means=corn.means, size="N")
    sample = pd.read_csv(FOLDER / "format2-sample.csv").query("y > 0")
    census = pd.read_csv(FOLDER / "format2-census.csv")
    cluster = "village" if model == "gdm" else None
    return sae.prepare(
        FORMULAS[model], sample, area="area", census=census, unit="id", cluster=cluster
    )


def results_of(fit, table):
    """Give the numbers that a user may have published, in one column."""
    targets = ["theta", "mean", "total"]
    if table == "census":
        targets += [sae.indicators.poverty_rate(29.5), sae.indicators.poverty_gap(29.5), "gini"]
    results = {
        f"{errors} errors": fit.estimates(targets, errors=errors, progressbar=False)
        for errors in ("model", "sample")
    }
    results["outliers"] = fit.outliers().filter(["residual", "theta_residual", "p_wide"])
    columns = {name: result.stack().reset_index(drop=True) for name, result in results.items()}
    return pd.concat(columns, names=["result", "position"]).rename("value")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for model, table in CASES:
        fit = sae.fit(
            data_of(model, table), model, draws=50, chains=2, random_seed=1, progressbar=False
        )
        fit.save(path_of(model, table))
        results_of(fit, table).to_csv(
            path_of(model, table).with_suffix(".csv"), float_format="%.10g"
        )
