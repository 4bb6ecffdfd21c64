"""Running code in a new process, as a user with an unusual machine would."""

import os
import subprocess
import sys

from tests.support import ROOT, reference

CORN = """
import warnings
import pymc_sae as sae
from tests.support import paper_data
warnings.simplefilter("always", sae.SAEWarning)
data = paper_data("corn")
def show(model, **options):
    fit = sae.fit(data, model, random_seed=1, progressbar=False, **options)
    print(*fit.estimates("theta")["estimate"])
"""


def in_new_process(code, **environment):
    """Run it, with these variables set or, where None, unset."""
    variables = {k: str(v) for k, v in {**os.environ, **environment}.items() if v is not None}
    done = subprocess.run(
        [sys.executable, "-c", code], env=variables, cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


def assert_corn_posterior(line, model):
    """A converged fit has 400 effective draws at least, so 4 errors are a fifth of an SD."""
    known = reference("posterior_theta", data="corn", model=model)
    assert (abs(list(map(float, line.split())) - known["mean"]) < known["sd"] / 5).all()
