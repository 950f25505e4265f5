"""Limits count what is written, and wide input costs no more than it must."""

import anndata as ad
import numpy as np
import pytest
from scipy import sparse
from simulated import accuracy, cells, clouds

import sgw


def with_features(source, count):
    X = sparse.eye(source.n_obs, count, format="csr", dtype=np.float32)
    return ad.AnnData(X, source.obs, uns=source.uns)


def test_the_limit_of_a_transfer_counts_all_queries_and_not_the_source():
    source, queries = (
        cells({"A": 600, "B": 600}, 1),
        [cells({"A": 20, "B": 20}, seed) for seed in range(2, 28)],
    )
    sgw.tl.align(source, queries)
    wide = with_features(source, 250_000)
    with pytest.raises(ValueError, match="limit"):
        sgw.tl.transfer(wide, queries, layer="X")
    sgw.tl.transfer(wide, queries[0], layer="X")
    plan = sgw.get.coupling(source, queries[0]).toarray()
    np.testing.assert_allclose(
        queries[0].obsm["expression_sgw"][:, :1200], (plan / plan.sum(axis=0)).T, atol=1e-6
    )


def test_a_wide_joint_rep_is_reduced_and_still_right():
    sides = [clouds(20 * np.eye(3, 600), sizes, seed) for seed, sizes in enumerate(([90, 90, 0], [90] * 3))]
    sgw.tl.align(*sides, joint_rep="X_joint")
    assert len(sides[1].uns["sgw"]["frame"]["scatter"]) == 128
    assert accuracy(*sides) == 1


def test_group_mass_of_barcodes_has_a_row_for_each_match():
    sides = sgw.tl.align(*(cells({"A": 300, "B": 300}, seed) for seed in (1, 2)), copy=True)
    for adata in sides:
        adata.obs["barcode"] = adata.obs_names
    table, plan = sgw.get.group_mass(*sides, groupby="barcode"), sgw.get.coupling(*sides)
    assert len(table) == plan.nnz + 2 * 600  # and one for the unmatched part of each
    assert table["mass"].sum() == pytest.approx(plan.sum())
