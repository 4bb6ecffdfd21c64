"""One conformance test for every error law."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from pymc_sae.structure.families import LAWS


@pytest.mark.parametrize("law", LAWS.values(), ids=list(LAWS))
@given(st.floats(0.1, 3), st.floats(1.1, 30), st.floats(0.02, 0.98), st.floats(0.1, 4))
def test_a_law_conforms(law, narrow, ratio, weight, at):
    named = law.named(*np.array([[narrow], [narrow * ratio], [weight]]))
    assert tuple(named) == law.parameters
    (errors,) = law.errors(named.__getitem__)
    expected = [narrow, narrow * ratio, weight] if law.is_mixture else [narrow, narrow, 1]
    assert_allclose(errors, expected)
    if law.is_mixture:
        assert named[law.weight] >= law.least_weight
        assert not law.ordered or named[law.variances[0]] < named[law.variances[1]]

    def density(error):
        return np.exp(law.log_density(error**2, errors))

    assert integrate.quad(density, 0, np.inf)[0] == pytest.approx(0.5)
    assert integrate.quad(density, at, np.inf)[0] == pytest.approx(law.tail(at, errors), abs=1e-7)
    slope = (np.log(density(at + 1e-6)) - np.log(density(at - 1e-6))) / 2e-6
    assert law.precision(at**2, errors) == pytest.approx(-slope / at, rel=1e-5)
    (drawn,) = law.simulate(np.random.default_rng(0), errors[None], 4000)
    uniform = np.where(drawn < 0, law.tail(drawn, errors), 1 - law.tail(drawn, errors))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4

    # A prior that scales like this leaves results free of the response's units.
    variances = errors[: len(law.variances)]
    assert law.log_prior(7 * variances, np.log) == pytest.approx(
        law.log_prior(variances, np.log) - len(variances) * np.log(7)
    )
