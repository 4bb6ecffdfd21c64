"""Scores of R's lme4::glmer on the discrete populations.

`python -m tests.simulation.glmer` writes tests/reference/glmer_scores.csv.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from tests.populations import SEEDS, population, surveys
from tests.simulation.discrete import CASES, RESPONSES, groupings, over_surveys, truth
from tests.support import ROOT

SCRIPT = Path(__file__).with_suffix(".R")


def is_installed():
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", "library(lme4)"], capture_output=True).returncode == 0


def predicted_totals(name, design, seeds):
    """The numerator and denominator of each area and sex, for each survey and method."""
    units = population(name)
    samples = [surveys().draw(units, design, seed).assign(seed=seed) for seed in seeds]
    model = [RESPONSES[name], str(design == "cluster"), *surveys().covariates(units)]
    with tempfile.TemporaryDirectory() as folder:
        census, keys, totals = (Path(folder, f"{table}.csv") for table in ("census", "keys", "out"))
        units.to_csv(census, index=False)
        pd.concat(samples)[["seed", "key"]].to_csv(keys, index=False)
        subprocess.run(["Rscript", SCRIPT, census, keys, totals, *model], check=True)
        return pd.read_csv(totals)


def scores(name, design, seeds=SEEDS):
    """The RMSE and relative bias over the surveys, by grouping and method."""
    totals = predicted_totals(name, design, seeds)
    rows = []
    for grouping, columns in groupings(name).items():
        true = truth(name, columns)
        for (method, seed), predicted in totals.groupby(["method", "seed"]):
            sums = predicted.groupby(columns)[["numerator", "denominator"]].sum().loc[true.index]
            estimate = (sums["numerator"] / sums["denominator"]).to_numpy()
            # glmer gives no interval, so only the point estimate's scores are kept.
            score = surveys().score(true, estimate, estimate, estimate)
            labels = {"grouping": grouping, "method": method, "seed": seed}
            rows.append({**labels, "mse": score["mse"], "bias": score["bias"]})
    return over_surveys(pd.DataFrame(rows), ["grouping", "method"])


if __name__ == "__main__":
    table = pd.concat({case: scores(*case) for case in CASES}, names=["population", "design"])
    table.to_csv(ROOT / "tests" / "reference" / "glmer_scores.csv", float_format="%.5g")
