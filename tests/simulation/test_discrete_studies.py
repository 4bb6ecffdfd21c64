"""Studies of the models of a yes or no, a count and categories."""

import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.cells import people

UNEMPLOYMENT = sae.indicators.share("unemployed", among=["employed", "unemployed"])


def study(response, **options):
    settings = {"area": "area", "sample_size": 480, "replications": 1, "progressbar": False}
    return sae.simulation.design_based(
        people(), f"{response} ~ age + sex", random_seed=1, **settings, **options
    )


def test_a_share_of_categories_is_scored_against_the_populations():
    result = study("status", models="multinomial", target=UNEMPLOYMENT, strata="region")
    assert list(result.summary["failed"]) == [0, 0]
    truth = people().groupby("area")["status"].agg(UNEMPLOYMENT)
    assert_allclose(result.results["truth"].to_numpy().reshape(2, -1), [truth, truth])


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("status", {"models": "multinomial"}, "one share"),
        ("status", {"target": UNEMPLOYMENT}, "this model is for numbers"),
        ("visits", {"models": "logistic"}, "two values"),
        ("visits", {"models": "negative_binomial", "target": "per_exposure"}, "no exposures"),
    ],
)
def test_what_every_fit_would_refuse_is_refused_at_once(response, options, message):
    with pytest.raises(sae.DataError, match=message):
        study(response, **options)


def test_the_papers_populations_are_continuous():
    with pytest.raises(sae.DataError, match="continuous response, which 'logistic'"):
        sae.simulation.model_based(models=["dg", "logistic"])
