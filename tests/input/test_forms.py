"""The same data give the same answer, whatever their form."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from simulated import accuracy, assert_same_plan, logged, pair, plan, save, uneven_blobs

import sgw
from sgw._input import matrix

CONTAINERS = [
    np.asarray,
    np.asfortranarray,
    sparse.csr_matrix,
    sparse.csc_matrix,
    sparse.csr_array,
    sparse.csc_array,
]


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(matrix, "ENTRIES_PER_TILE", 700)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int64, np.uint8])
def test_containers_and_types(container, dtype, expected_plan):
    first, second = pair()
    first.X = container(first.X.astype(dtype))
    sgw.tl.align(first, second)
    assert_same_plan(plan(first, second), expected_plan)


@pytest.mark.parametrize(("density", "n_rows"), [(0, 112), (0.01, 112), (0.1, 46), (1, 14)])
def test_a_tile_of_a_sparse_file_grows_only_as_far_as_it_stays_small(density, n_rows, tmp_path):
    values = sparse.random(300, 50, density, "csr", random_state=0)
    ad.AnnData(values).write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert matrix.tile_shape(backed.X) == (n_rows, 50)
    read = matrix.Matrix(backed.X, np.arange(300), "X").read(np.arange(50), float)
    np.testing.assert_array_equal(read, values.toarray())
    backed.file.close()


def test_log_values_in_a_layer(expected_plan):
    first, second = pair()
    for adata in (first, second):
        adata.layers["log"], adata.X = logged(adata).X, None
    sgw.tl.align(first, second, layer="log")
    assert_same_plan(plan(first, second), expected_plan)


def test_views_take_results_and_their_parent_does_not(expected_plan):
    parent = ad.concat(pair())
    first, second = parent[:200], parent[200:]
    sgw.tl.align(first, second)
    assert_same_plan(plan(first, second), expected_plan)
    assert list(parent.obs) == ["kind"]
    assert not parent.uns


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_backed_files_are_read_in_parts(container, expected_plan, tmp_path, monkeypatch):
    first, second = pair()
    first.X = container(first.X)
    backed = ad.read_h5ad(save(first, tmp_path / "first.h5ad"), backed="r")
    if container is not np.asarray:
        monkeypatch.setattr(type(backed.X), "to_memory", lambda self: pytest.fail("read whole"))
    sgw.tl.align(backed, second)
    assert_same_plan(plan(backed, second), expected_plan)
    sgw.tl.transfer(backed, second, genes="Gene0")
    assert second.obs["Gene0_sgw"].notna().sum() == 160
    with pytest.raises(ValueError, match=r"view of a backed file.*to_memory"):
        sgw.tl.align(backed[:100], second)
    backed.file.close()


def test_genes_in_another_order_or_only_partly_shared(expected_plan):
    first, second = map(logged, pair())
    extra = ad.AnnData(
        np.random.default_rng(0).random((200, 30)),
        second.obs[[]],
        pd.DataFrame(index=[f"x{i}" for i in range(30)]),
    )
    wider = ad.concat([second, extra], axis=1, merge="first")[
        :, np.random.default_rng(0).permutation(110)
    ].copy()
    sgw.tl.align(first, wider)
    assert_same_plan(plan(first, wider), expected_plan)
    assert wider.uns["sgw"]["params"]["n_shared_features"] == 80


def test_repeated_names_of_cells_and_genes(expected_plan):
    first, second = pair()
    with warnings.catch_warnings(action="ignore"):
        for adata in (first, second):
            adata.obs_names = [f"AAAC-{row % 7}" for row in range(200)]
            adata.var_names = [f"Gene{column // 2}" for column in range(80)]
    sgw.tl.align(first, second)
    assert_same_plan(plan(first, second), expected_plan)
    sgw.tl.transfer(first, second, obs="kind", layer="X", probabilities=True)
    assert accuracy(first, second) == 1


def test_a_gene_name_repeated_on_one_side_is_left_out():
    first, second = pair()
    with warnings.catch_warnings(action="ignore"):
        second.var_names = [*second.var_names[:-1], "Gene0"]
    sgw.tl.align(first, second)
    assert first.uns["sgw"]["params"]["n_shared_features"] == 78
    assert accuracy(first, second) == 1


@pytest.mark.parametrize("container", [pd.DataFrame, sparse.csr_matrix])
def test_embeddings_in_other_containers(container):
    first, second = uneven_blobs(0), uneven_blobs(1)
    expected = plan(*sgw.tl.align(first, second, use_rep="X_emb", copy=True))
    values = first.obsm["X_emb"]
    first.obsm["X_emb"] = (
        container(values, first.obs_names) if container is pd.DataFrame else container(values)
    )
    sgw.tl.align(first, second, use_rep="X_emb")
    np.testing.assert_array_equal(plan(first, second), expected)


def test_shuffling_or_swapping_changes_no_more_than_another_seed(expected_plan):
    first, second = pair()
    order = np.random.default_rng(0).permutation(200)

    def change(other):
        return np.abs(other - expected_plan).sum()

    by_seed = max(change(plan(*sgw.tl.align(first, second, rng=seed, copy=True))) for seed in (1, 2, 3))
    shuffled = plan(*sgw.tl.align(first[order], second, copy=True))[np.argsort(order)]
    swapped = plan(*sgw.tl.align(second, first, copy=True)).T
    assert max(change(shuffled), change(swapped)) < 1.25 * by_seed < 0.5
