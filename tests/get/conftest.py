import anndata as ad
import pytest
from simulated import cells, responding

import sgw


@pytest.fixture(scope="session")
def _cohort():
    donors = {}
    for seed, state in enumerate(["well"] * 3 + ["ill"] * 3 + ["cured"] * 2):
        sizes = {"A": 120, "B": 40, "C": 40, "E": 40} if state == "ill" else dict.fromkeys("ABCD", 40)
        donor = responding(cells(sizes, seed, 0.1), "B" if state == "ill" else "")
        donor.obs["state"], donor.obs["age"] = state, 30 + seed
        donors[f"donor{seed}"] = donor
    return sgw.tl.align(ad.concat(donors, label="donor"), batch_key="donor", copy=True)


@pytest.fixture
def cohort(_cohort):
    """Eight donors, aligned. In the three ill ones A rose, B responds, D is gone and E has come."""
    return _cohort.copy()
