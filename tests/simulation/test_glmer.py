"""The stored scores of R's lme4::glmer are those that its script gives."""

import pandas as pd
import pytest

from tests.simulation import glmer
from tests.simulation.discrete import CASES
from tests.support import reference

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("name", "design"), CASES)
def test_the_stored_scores_are_reproduced(name, design):
    if not glmer.is_installed():
        pytest.skip("needs Rscript with the package lme4")
    found = glmer.scores(name, design)
    stored = reference("glmer_scores", population=name, design=design)
    stored = stored.set_index(found.index.names)[found.columns]
    # The optimiser's last steps differ between machines, far below the scores' own noise.
    pd.testing.assert_frame_equal(found, stored, rtol=1e-3, atol=1e-4)
