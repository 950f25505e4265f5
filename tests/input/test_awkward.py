"""Ordinary but awkward data work, or are told why not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import (
    accuracy,
    align_quietly,
    blobs,
    cells,
    embedded,
    logged,
    pair,
    plan,
    uneven_blobs,
)

import sgw


@pytest.mark.parametrize("shared_features", [True, False])
def test_empty_cells_are_unmatched_and_constant_genes_do_no_harm(shared_features):
    first, second = (logged(cells({"A": 100, "B": 60, "C": 30}, seed)) for seed in (1, 2))
    for adata in (first, second):
        adata.X[:, -3:] = [0, 0, 1.5]
        adata.X[[0, 50, 189]] = 0
    with pytest.warns(sgw.SgwWarning, match="3 cells of .* are all zero"):
        sgw.tl.align(
            first,
            second,
            shared_features=shared_features,
            roots=[adata.obs["kind"][1:50].eq("A").idxmax() for adata in (first, second)],
        )
    assert not second.obs["sgw_matched"].iloc[[0, 50, 189]].any()
    assert accuracy(first, second) > 0.96
    assert plan(first, second).sum(axis=1).max() <= 1 / 190 + 1e-12
    sgw.tl.integrate(first, second)
    assert np.isfinite(second.obsm["X_sgw"]).all()


@pytest.mark.parametrize("use_rep", [None, "X_emb"])
@pytest.mark.parametrize("copies", ["of one cell", "of every cell"])
def test_many_identical_cells(use_rep, copies):
    first, second = (uneven_blobs(0), uneven_blobs(1)) if use_rep else pair()
    n_copies = 25 if use_rep else 500  # copies add weight, which geometry relies on
    rows = (
        np.r_[np.arange(second.n_obs), [0] * n_copies]
        if copies == "of one cell"
        else np.tile(np.arange(second.n_obs), 20)
    )
    second = second[rows]
    align_quietly(first, second, use_rep=use_rep)
    assert accuracy(first, second) > 0.95


def test_fifty_cells_against_fifty_thousand():
    few, many = (
        cells({"A": 20, "B": 15, "C": 15}, 1),
        cells({"A": 5_000, "B": 25_000, "C": 10_000, "D": 10_000}, 2),
    )
    sgw.tl.align(few, many)
    assert accuracy(many, few) == 1
    assert accuracy(few, many) > 0.99


def test_a_graph_in_many_pieces():
    centres = np.random.default_rng(0).random((12, 3)) * [90, 50, 20]
    first, second = (blobs(centres, 10 + 2 * np.arange(12), seed) for seed in (0, 1))
    align_quietly(first, second, use_rep="X_emb", n_neighbors=4)
    assert accuracy(first, second) > 0.9


@pytest.mark.filterwarnings("ignore::sgw.SgwWarning")
@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.integers(4, 40),
    st.integers(4, 40),
    st.integers(1, 12),
    st.sampled_from(["use_rep", "joint_rep"]),
    st.sampled_from(["geosketch", "mapper", None]),
    st.sampled_from([2, 3, 1000]),
)
def test_tiny_and_degenerate_inputs_give_a_feasible_coupling(
    n, m, dimensions, argument, downsample, n_levels
):
    rng = np.random.default_rng(n * m)
    sides = [
        embedded(np.r_[np.eye(2, dimensions), rng.integers(n_levels, size=(size - 2, dimensions))], 0)
        for size in (n, m)
    ]
    sgw.tl.align(*sides, downsample=downsample, **{argument: "X_emb"})
    coupling = plan(*sides)
    assert coupling.min() >= 0
    assert coupling.sum(axis=1).max() <= 1 / n + 1e-12
    assert coupling.sum(axis=0).max() <= 1 / m + 1e-12
