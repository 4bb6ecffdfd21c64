import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_sae.diagnostics.checks.membership_kernel import memberships
from pymc_sae.diagnostics.checks.outliers import averaged_measures
from tests.features import TERMS, fitted, population


@pytest.mark.parametrize("terms", [[], ["known_spread"], ["spread", "area_spread", "smooth"]])
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_the_kernel_gives_the_familys_own_probabilities(terms):
    data = population(*terms, m=10).prepared()
    run = fitted(data, "gdm", terms=[TERMS[name] for name in terms], draws=150, tune=50)._run
    plain = averaged_measures(run.samples[0], run.draws)
    assert np.ptp(plain["p_wide"]) > 0.3
    expected = np.column_stack([plain["p_secondary"], plain["p_wide"]])
    assert_allclose(memberships(run.samples[0], run.draws), expected, atol=1e-10)
