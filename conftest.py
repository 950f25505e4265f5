"""Set-up shared by the tests and the examples in docstrings."""

import gc
import os

# The tests run on every core already, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_collection_finish():
    """Spare each collection of garbage from going through all the libraries."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
