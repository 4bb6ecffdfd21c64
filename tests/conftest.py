import importlib
import warnings

import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

from tests.support import awkward_corn, corn_data, quick, simulated

matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure():
    # ArviZ 0.23 writes a stamp file on the day's first import, and two processes that do so
    # together collide. This hook runs before the test processes start.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        importlib.import_module("arviz")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def awkward():
    return quick(corn_data(*awkward_corn()), "gdm")


@pytest.fixture(scope="session")
def thousand():
    return quick(simulated(m=950, n=3, unsampled=50), draws=600)
