import pytest

import sgw


@pytest.fixture
def sections():
    return sgw.datasets.tissue_sections(1000)


@pytest.fixture(scope="session")
def _aligned():
    return sgw.tl.align(*sgw.datasets.tissue_sections(1000), spatial_key="spatial", copy=True)


@pytest.fixture
def aligned(_aligned):
    return [section.copy() for section in _aligned]
