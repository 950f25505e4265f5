import pytest
import scanpy as sc
import simulated

import sgw


@pytest.fixture(scope="session")
def _aligned_pair():
    return sgw.tl.align(*simulated.pair(), copy=True)


@pytest.fixture
def aligned_pair(_aligned_pair):
    """`simulated.pair()`, aligned with default arguments."""
    return tuple(adata.copy() for adata in _aligned_pair)


@pytest.fixture(scope="session")
def expected_plan(_aligned_pair):
    return simulated.plan(*_aligned_pair)


@pytest.fixture
def log(monkeypatch):
    """The lines that sgw logs."""
    lines = []
    monkeypatch.setattr(
        sc.logging, "info", lambda line, **_: lines.append(line) if line.startswith("sgw") else None
    )
    return lines
