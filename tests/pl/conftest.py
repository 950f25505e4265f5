import anndata as ad
import matplotlib.pyplot as plt
import pytest
import scanpy as sc

import sgw


@pytest.fixture(autouse=True)
def _figures_are_returned_and_closed():
    plt.switch_backend("agg")
    autoshow, sc.settings.autoshow = sc.settings.autoshow, False
    yield
    sc.settings.autoshow = autoshow
    plt.close("all")


def _cuts():
    cuts = sgw.datasets.pbmc_pair()
    for adata in cuts:
        adata.obs["score"] = adata.obsm["X_pca"][:, 0]
    return cuts


@pytest.fixture(scope="session")
def _aligned_cuts():
    cuts = _cuts()
    sgw.tl.align(*cuts)
    sgw.tl.transfer(*cuts, obs=["cell_type", "score"])
    return cuts


@pytest.fixture
def cuts(_aligned_cuts):
    """The PBMC pair, aligned, with `cell_type` and the number `score` transferred."""
    return [adata.copy() for adata in _aligned_cuts]


def _three_batches(**options):
    reference, query = _cuts()
    adata = ad.concat([reference, query[::2], query[1::2]], label="batch", keys=["r", "a", "b"])
    adata.uns["batch_colors"] = ["#ff0000", "#00ff00", "#0000ff"]
    sgw.tl.align(adata, batch_key="batch", **options)
    sgw.tl.transfer(adata, obs=["cell_type", "score"])
    return adata


@pytest.fixture(scope="session")
def three_batches():
    return _three_batches(reference="r")


@pytest.fixture(scope="session")
def pooled():
    return _three_batches()


@pytest.fixture(scope="session")
def mapped():
    reference, query = _cuts()
    objects = sgw.tl.align(reference, [query[::2], query[1::2]], copy=True)
    sgw.tl.transfer(*objects, obs=["cell_type", "score"])
    return objects


@pytest.fixture(scope="session")
def strangers():
    """An alignment in which nothing matched: T cells against dendritic cells and monocytes."""
    reference, query = _cuts()
    lymphoid = reference[(reference.obs["cell_type"] == "T") & (reference.obs["score"] > 3)].copy()
    myeloid = query[query.obs["score"] < -3].copy()
    with pytest.warns(sgw.SgwWarning, match="Next to nothing"):
        sgw.tl.align(lymphoid, myeloid)
    assert sgw.get.coupling(lymphoid, myeloid).nnz == 0
    sgw.tl.transfer(lymphoid, myeloid, obs=["cell_type", "score"])
    return lymphoid, myeloid
