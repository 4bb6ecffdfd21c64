"""What the threads of a census pass share."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sae as sae
from pymc_sae.estimation.prediction.census.job import Job, Observed
from tests.support import VERDICT_ASIDE, quick


@given(st.sets(st.integers(0, 40)), st.lists(st.integers(0, 45), min_size=1))
def test_responses_are_looked_up_as_pandas_does(sampled, wanted):
    position = np.array(sorted(sampled), dtype=np.int64)
    expected = pd.Series(position / 2, position).reindex(wanted)
    assert_array_equal(Observed(position, position / 2).at(np.array(wanted)), expected)


@VERDICT_ASIDE
def test_every_thread_finds_the_sampled_units(monkeypatch):
    """With pandas 2, threads that shared an index could find it half built."""
    rng, rows = np.random.default_rng(0), np.arange(16_000)
    census = pd.DataFrame({"id": rows, "area": rows % 10, "y": rng.normal(size=len(rows))})
    sample = census.sample(frac=1, random_state=0)
    data = sae.prepare("y ~ 1", sample, area="area", census=census[["id", "area"]], unit="id")
    fit, truth = quick(data, draws=200), census.groupby("area")["y"].mean()
    all_have_begun, groups = threading.Barrier(8, timeout=60), Job.groups

    def groups_in_step(job, frame):
        found = groups(job, frame)
        all_have_begun.wait()
        return found

    monkeypatch.setattr(Job, "groups", groups_in_step)
    with ThreadPoolExecutor(8) as threads:
        for draws in range(8, 48, 4):  # each number of draws takes a new pass
            table = fit.estimates("mean", max_draws=draws, executor=threads, chunk_size=2000)
            assert_allclose(table["estimate"], truth, atol=1e-12)
