import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sae as sae
from tests.support import from_tables, quick, simulated, simulated_tables


def test_three_more_areas_than_area_level_columns():
    sample, means = (t.assign(z=t["area"] ** 2.0) for t in simulated_tables(m=4))
    assert from_tables(sample, means)._survey.information.r == 1
    with pytest.raises(sae.DataError, match="improper.*4 areas.*2 design columns.*priors="):
        from_tables(sample, means, "y ~ x + z", check_propriety=True)
    with pytest.raises(sae.DataError, match='improper.*4 areas.*priors=.*model="auto"'):
        quick(from_tables(sample, means, "y ~ x + z"))


def test_three_more_rows_than_columns():
    rng = np.random.default_rng(0)
    sample = pd.DataFrame(rng.normal(size=(6, 4)), columns=list("yabc")).assign(
        area=[0, 0, 0, 1, 2, 3]
    )
    means = sample.groupby("area").mean().assign(N=9)
    with pytest.raises(sae.DataError, match="improper"):
        quick(from_tables(sample, means, "y ~ a + b + c"))


def test_some_areas_may_have_one_unit_but_not_all():
    sample, means = simulated_tables(n=2)
    assert quick(from_tables(sample.drop(range(0, 40, 2)), means)).estimates()["n"].min() == 1
    with pytest.raises(sae.DataError, match="every area has one sampled unit"):
        quick(simulated(n=1))


def test_an_exact_fit_is_refused():
    sample, means = simulated_tables()
    with pytest.raises(sae.DataError, match="fit the response exactly"):
        quick(from_tables(sample.assign(y=2 * sample["x"] + sample["area"] ** 2), means))


COLLAPSING = {
    "zeros": (lambda t, often: t["y"].mask(often, 0), "y ~ x"),
    "rounded": (lambda t, often: (t["y"] / 2).round(), "y ~ 1"),
    "copied": (lambda t, often: t["y"].mask(often, t["x"]), "y ~ x"),
}


@pytest.mark.parametrize("case", COLLAPSING)
def test_a_collapsing_variance_is_refused_for_mixtures_alone(case):
    (sample, means), (response, formula) = simulated_tables(), COLLAPSING[case]
    often = np.random.default_rng(1).random(len(sample)) < 0.7
    data = from_tables(sample.assign(y=response(sample, often)), means, formula)
    for call in (sae.gdm_model, sae.cdm_model, sae.fit):
        with pytest.raises(sae.DataError, match="collapse to 0.*proper priors"):
            call(data)
    assert quick(data).diagnostics.ok
    priors = {name: pm.InverseGamma.dist(3, 2) for name in ("sigma2_1", "sigma2_2")}
    assert "sigma2_1_prior" in sae.gdm_model(data, priors=priors).named_vars


def test_proper_priors_are_the_remedy():
    data = from_tables(*simulated_tables(m=3))
    with pytest.raises(sae.DataError, match="improper"):
        quick(data)
    assert quick(
        data, sampler="gibbs", priors={"sigma2_v": pm.InverseGamma.dist(3, 2)}
    ).diagnostics.ok


@pytest.mark.parametrize(("m", "exists"), [(5, False), (6, True)])
def test_an_unsampled_areas_sd_needs_five_spare_areas(m, exists):
    fit = quick(simulated(m=m, unsampled=1))
    table = fit.estimates()
    assert (table["estimate"].iloc[-1] != table["median"].iloc[-1]) == exists
    assert table["estimate"].iloc[0] != table["median"].iloc[0]
    assert ("does not exist" in table.attrs["note"]) != exists
    assert fit.summary().loc[["sigma2_v"], "mean"].notna().item() == exists
    assert fit.summary().loc[["beta[Intercept]", "beta[x]"], "sd"].notna().tolist() == [
        exists,
        True,
    ]
