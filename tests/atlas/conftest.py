import pytest
from simulated import cells

import sgw


def _reference():
    return cells({"A": 80, "B": 40, "C": 40, "D": 40}, 1)


def _queries():
    """Both have E, which the reference lacks, and the second has F too."""
    return [
        cells({"A": 40, "B": 40, "C": 60, "E": 40}, 2),
        cells({"A": 60, "B": 40, "D": 40, "E": 30, "F": 30}, 3),
    ]


@pytest.fixture
def reference():
    return _reference()


@pytest.fixture
def queries():
    return _queries()


@pytest.fixture(scope="session")
def _mapped():
    return sgw.tl.align(_reference(), _queries(), copy=True)


@pytest.fixture
def mapped(_mapped):
    """The reference and its queries, aligned as a list."""
    return _mapped[0].copy(), [query.copy() for query in _mapped[1]]
