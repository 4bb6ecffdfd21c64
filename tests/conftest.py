"""Settings for every test. Imports wait until they are used, so that the workers start soon."""

import gc
import importlib
import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# These compile the most. In this order two processes seldom compile the same code at once, and
# neither is left with a long file at the end.
FIRST_FILES = [
    "tests/sampling/test_posteriors.py",
    "tests/structure/terms/test_terms.py",
    "tests/models/test_edits.py",
    "tests/data/response/test_two_values.py",
    "tests/test_with_dask.py",
]


def pytest_configure():
    # An idle BLAS thread would spin, on the core that another test process needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # The imports make a million objects, which frequent collections would visit over and over.
    gc.set_threshold(50_000)


def pytest_collection():
    import matplotlib

    matplotlib.use("Agg")
    try:
        importlib.import_module("arviz")
    except FileNotFoundError:
        # ArviZ 0.23 writes a stamp on the day's first import, and another process got there first.
        importlib.import_module("arviz")


def pytest_collection_modifyitems(items):
    places = {path: place for place, path in enumerate(FIRST_FILES)}
    items.sort(key=lambda item: places.get(item.nodeid.partition("::")[0], len(places)))


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture
def uncompiled():
    """Evaluate PyTensor's graphs in Python, which for a few points is quicker than compiling."""
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture
def blank_pictures(monkeypatch):
    """For tests that read a report's words. Its figures are still made, but not rendered."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(autouse=True)
def close_figures():
    import matplotlib.pyplot as plt

    yield
    plt.close("all")


@pytest.fixture(scope="session")
def awkward():
    from tests.support import awkward_corn, corn_data, quick

    return quick(corn_data(*awkward_corn()), "gdm")


@pytest.fixture(scope="session")
def thousand():
    from tests.support import quick, simulated

    return quick(simulated(m=950, n=3, unsampled=50), draws=600)
