"""The automatic model's narrow priors for a yes/no, where the areas differ greatly."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pymc_sae as sae

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")]

AREAS, VILLAGES, PEOPLE = 40, 20, 20  # each in one of the former
# The SDs of areas and of villages in log odds, and the sampled villages and people in each.
DESIGNS = {
    "scattered": (1.0, 0.0, 20, 1),
    "very small samples": (1.0, 0.0, 5, 1),
    "two clusters an area": (0.7, 0.5, 2, 10),
    "one cluster an area": (0.7, 0.5, 1, 20),
}


def scores(design, seed):
    area_sd, village_sd, n_villages, n_people = DESIGNS[design]
    rng = np.random.default_rng(seed)
    person = np.arange(AREAS * VILLAGES * PEOPLE)
    village = person // PEOPLE
    area = village // VILLAGES
    x = rng.normal(size=len(person))
    log_odds = 0.5 * x - 0.5 + rng.normal(0, area_sd, AREAS)[area]
    log_odds += rng.normal(0, village_sd, AREAS * VILLAGES)[village]
    census = pd.DataFrame({"area": area, "village": village, "x": x})
    units = census.assign(y=rng.binomial(1, expit(log_odds)))
    sample = units[(village % VILLAGES < n_villages) & (person % PEOPLE < n_people)]
    cluster = "village" if village_sd else None
    data = sae.prepare("y ~ x", sample, area="area", census=census, cluster=cluster)
    truth = units.groupby("area")["y"].mean()
    for model in ("auto", "logistic"):
        fit = sae.fit(data, model, random_seed=seed, progressbar=False)
        table = fit.estimates(max_draws=500, progressbar=False)
        yield {
            "model": model,
            "mse": ((table["estimate"] - truth) ** 2).mean(),
            "covers": truth.between(table["lower"], table["upper"]).mean(),
        }


@pytest.mark.parametrize("design", DESIGNS)
def test_the_data_overrule_the_prior(design):
    by_survey = pd.DataFrame(row for seed in range(20) for row in scores(design, seed))
    table = by_survey.groupby("model").agg(["mean", "sem"])
    print(table.round(4).to_string())
    assert table.loc["auto", ("covers", "mean")] > 0.8
