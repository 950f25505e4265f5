import pickle

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.spatial.distance import pdist

from sgw import datasets
from sgw.datasets import _trajectory


def values(pair):
    return np.concatenate([(side.X.toarray() if hasattr(side, "X") else side).ravel() for side in pair])


@pytest.mark.parametrize("name", ["pbmc_pair", "branching_trajectory", "tissue_sections", "shapes", "disks"])
def test_the_seed_alone_decides(name):
    generate, before = getattr(datasets, name), pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert np.array_equal(values(generate()), values(generate(rng=np.random.default_rng(0))))
    assert not np.array_equal(values(generate()), values(generate(rng=1)))
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("name", ["pbmc_pair", "branching_trajectory"])
def test_the_truth_agrees_with_the_labels_and_can_be_saved(name, tmp_path):
    pair = getattr(datasets, name)()
    colours = []
    for side, other in (pair, pair[::-1]):
        shared = side.obs["cell_type"].isin(other.obs["cell_type"])
        assert (side.obs["has_counterpart"] == shared).all()
        assert side.obs["cell_type"][~shared].nunique() == 1
        colours += zip(side.obs["cell_type"].cat.categories, side.uns["cell_type_colors"], strict=True)
        side.write_h5ad(tmp_path / "own.h5ad")
        assert ad.read_h5ad(tmp_path / "own.h5ad").obs["cell_type"].tolist() == side.obs["cell_type"].tolist()
    assert len(set(colours)) == len(dict(colours)) == len(set(dict(colours).values()))
    assert pair[0].obs_names.intersection(pair[1].obs_names).empty


def test_the_pbmc_cuts_hold_scanpys_cells():
    source, pair = sc.datasets.pbmc68k_reduced(), datasets.pbmc_pair()
    assert sum(side.n_obs for side in pair) == source.n_obs
    for side in pair:
        original = source[side.obs_names]
        assert (side.X != original.raw.X).nnz == 0
        assert np.array_equal(side.obsm["X_umap"], original.obsm["X_umap"])
        is_t_cell = original.obs["bulk_labels"].str.match(r"CD[48]\+").to_numpy(bool)
        assert np.array_equal(side.obs["cell_type"] == "T", is_t_cell)


@pytest.mark.parametrize("overlap", [0.25, 0.8, 1])
def test_the_trajectory_has_counts_and_the_chosen_overlap(overlap):
    for adata in datasets.branching_trajectory(200, 30, overlap=overlap):
        assert adata.shape == (200, 30)
        assert adata.obs["has_counterpart"].mean() == overlap
        assert adata.obs["pseudotime"].between(0, 1).all()
        assert ((adata.X.data > 0) & (adata.X.data % 1 == 0)).all()


def test_a_cells_time_on_its_lineage_adds_up_to_its_pseudotime():
    branches = np.arange(len(_trajectory.TREE))
    spent = _trajectory._progress(branches, _trajectory.ENDS)
    np.testing.assert_allclose(spent.sum(axis=1), _trajectory.ENDS)
    np.testing.assert_allclose(spent[2], [0.35, 0.3, 0.35, 0, 0, 0])


@pytest.mark.parametrize("batch_effect", [0, 0.5])
def test_the_batch_effect_is_the_spread_of_log_fold_changes(batch_effect):
    pair = datasets.branching_trajectory(3000, overlap=1, batch_effect=batch_effect)
    first, second = (side.X.mean(axis=0).A1 for side in pair)
    assert np.log(first / second).std() == pytest.approx(batch_effect, abs=0.08)


def test_the_trajectory_spans_several_chunks(monkeypatch):
    monkeypatch.setattr(_trajectory, "ENTRIES_PER_CHUNK", 5_000)
    adata, _ = datasets.branching_trajectory(330, 100, overlap=1)
    logs = np.log1p(adata.X.toarray())
    closest = pd.DataFrame(np.corrcoef(logs) - np.eye(330)).idxmax()
    assert adata.obs["pseudotime"].corr(adata.obs["pseudotime"].iloc[closest].set_axis(adata.obs_names)) > 0.9


def test_the_point_clouds_have_the_papers_make_up():
    solid, flat = datasets.shapes(100)
    assert ((solid[:, 0] < 0).sum(), (flat[:, 0] < 0).sum()) == (50, 30)
    np.testing.assert_allclose(np.linalg.norm(solid[50:] - (2, 0, 0), axis=1), 1)
    for disk, radius in zip(datasets.disks(4000), (1, 2), strict=True):
        radii = np.linalg.norm(disk, axis=1) / radius
        assert radii.max() <= 1
        assert (radii < 0.5).mean() == pytest.approx(0.25, abs=0.03)
    five, nine = datasets.crosses()
    assert (five.shape, nine.shape) == ((5, 2), (9, 3))
    for arms in ([3, 4], [4, 3], [5, 6], [6, 5]):
        np.testing.assert_allclose(pdist(nine[[0, 1, 2, *arms]]), pdist(five))


@pytest.mark.parametrize(
    "bad",
    [{"n_cells": 0}, {"n_genes": 2.5}, {"overlap": 0}, {"overlap": 1.2}, {"batch_effect": -1}, {"rng": "a"}],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(bad))}`.*Pass"):
        datasets.branching_trajectory(**bad)


def test_the_blood_cells_get_one_factor_a_gene_on_the_query_alone():
    plain, shifted = datasets.pbmc_pair(), datasets.pbmc_pair(batch_effect=0.5)
    assert (plain[0].X != shifted[0].X).nnz == 0
    before, after = plain[1].X.toarray(), shifted[1].X.toarray()
    seen = before.any(axis=0)
    factors = after.sum(axis=0)[seen] / before.sum(axis=0)[seen]
    np.testing.assert_allclose(after[:, seen], before[:, seen] * factors, rtol=1e-4)
    assert np.log(factors).std() == pytest.approx(0.5, abs=0.05)
