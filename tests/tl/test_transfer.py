import os
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from simulated import align_quietly, blobs, clouds, logged, round_trip, snapshot, uneven_blobs
from sklearn.neighbors import NearestNeighbors

import sgw


def mean_through(plan, values):
    with np.errstate(invalid="ignore"):
        return (plan.T @ values) / plan.sum(axis=0).reshape(-1, *[1] * (np.ndim(values) - 1))


def test_votes_and_means_agree_with_dense_arithmetic(aligned_pair, expected_plan):
    source, target = aligned_pair
    rng = np.random.default_rng(0)
    source.obs["coin"] = pd.Categorical(rng.choice(list("zyx"), 200), list("zyxw"), ordered=True)
    source.obs["number"] = 1e6 + rng.normal(size=200)
    source.uns["coin_colors"] = ["#000001", "#000002", "#000003", "#000004"]
    sgw.tl.transfer(source, target, obs="coin", method="vote", probabilities=True)
    sgw.tl.transfer(source, target, obs="number")
    shares, matched = (
        mean_through(expected_plan, pd.get_dummies(source.obs["coin"]).to_numpy(float)),
        expected_plan.any(axis=0),
    )
    np.testing.assert_allclose(target.obsm["coin_sgw_probabilities"][list("zyxw")], shares)
    np.testing.assert_array_equal(
        target.obs["coin_sgw"].cat.codes, np.where(matched, shares.argmax(axis=1), -1)
    )
    has_counterpart = 1 - target.obs["sgw_novelty"]
    np.testing.assert_allclose(target.obs["coin_sgw_confidence"], shares.max(axis=1) * has_counterpart, 1e-6)
    np.testing.assert_allclose(
        target.obs["number_sgw"], mean_through(expected_plan, source.obs["number"].to_numpy()), rtol=1e-12
    )
    assert target.obs["coin_sgw"].dtype == pd.CategoricalDtype(list("zyx"), ordered=True)
    assert list(target.uns["coin_sgw_colors"]) == source.uns["coin_colors"][:3]
    assert target.obs["number_sgw_confidence"].mean() < 0.3 < target.obs["coin_sgw_confidence"].mean()


def test_embeddings_genes_and_layers_are_weighted_means(aligned_pair, expected_plan):
    source, target = aligned_pair
    source.obsm["X_umap"] = np.random.default_rng(0).normal(size=(200, 2))
    source.layers["doubled"] = sparse.csc_matrix(2 * source.X)
    sgw.tl.transfer(source, target, obsm="X_umap", genes=["Gene7", "Gene3"])
    sgw.tl.transfer(source, target, layer="doubled")
    sgw.tl.transfer(source, target, layer="X")
    expression = mean_through(expected_plan, source.X)
    np.testing.assert_allclose(
        target.obsm["X_umap_sgw"], mean_through(expected_plan, source.obsm["X_umap"]), atol=1e-6
    )
    np.testing.assert_allclose(target.obs[["Gene7_sgw", "Gene3_sgw"]], expression[:, [7, 3]], rtol=1e-5)
    np.testing.assert_allclose(target.obsm["doubled_sgw"][source.var_names], 2 * expression, rtol=1e-5)
    np.testing.assert_allclose(target.obsm["expression_sgw"], expression, rtol=1e-5)


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        (["CD4+/CD25", "cellule à é", "_index", "β"], object),
        (["a", None, "c", "d"], "string"),
        ([10, 20, 90, 40], int),
        ([10, None, 90, 40], "Int64"),
        ([10, None, 90, 40], float),
        ([10, 20, 90, 40], float),
        (["a\\b", "a/b", ".zarray", "x" * 300], object),
        ([True, False, True, False], bool),
        ([True, None, False, False], "boolean"),
        ([3, 1, None, 2], "category"),
    ],
)
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_labels_of_any_type_arrive_and_can_be_saved(aligned_pair, labels, dtype, suffix, tmp_path):
    source, target = aligned_pair
    names = dict(zip("ABCD", labels, strict=True))
    source.obs["label"] = pd.Series([names[kind] for kind in source.obs["kind"]], source.obs_names, dtype)
    sgw.tl.transfer(source, target, obs="label", probabilities=True)
    assert target.obs["label_sgw"].dtype == "category"
    saved = round_trip(target, tmp_path / f"target.{suffix}")
    arrived = [None if pd.isna(label) else label for label in saved.obs["label_sgw"]]
    assert arrived == [names.get(kind) for kind in target.obs["kind"]]
    pd.testing.assert_frame_equal(
        saved.obsm["label_sgw_probabilities"], target.obsm["label_sgw_probabilities"]
    )


def test_whole_numbers_are_averaged_when_they_are_quantities_or_on_request(aligned_pair, expected_plan):
    source, target = aligned_pair
    source.obs["depth"], source.obs["day"] = np.arange(200), np.arange(200) % 3
    sgw.tl.transfer(source, target, obs="depth")
    sgw.tl.transfer(source, target, obs="day", method="mean")
    for name in ("depth", "day"):
        np.testing.assert_allclose(
            target.obs[f"{name}_sgw"], mean_through(expected_plan, source.obs[name].to_numpy()), atol=1e-9
        )


def test_missing_numbers_are_skipped_and_lower_the_confidence(aligned_pair):
    source, target = aligned_pair
    source.obs["value"] = np.where(np.arange(200) % 2, 0.5, np.nan)
    sgw.tl.transfer(source, target, obs="value")
    np.testing.assert_array_equal(target.obs["value_sgw"], np.where(target.obs["sgw_matched"], 0.5, np.nan))
    assert target.obs["value_sgw_confidence"].mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to transfer"),
        ({"obs": ["kind", "absent"]}, "`obs` names 'absent'.*'kind'"),
        ({"obs": "kind", "obsm": "X_umap"}, "`obsm` names 'X_umap'"),
        ({"genes": ["Gene1", "GENE2"]}, "`genes` names 'GENE2'"),
        ({"obs": "kind", "method": "mean"}, "needs numbers"),
        ({"obs": "kind", "method": "median"}, "`method`"),
        ({"obs": "kind", "key": "other"}, r"no alignment under the key 'other'.*\['sgw'\]"),
    ],
)
def test_a_refused_transfer_writes_nothing(aligned_pair, options, message):
    before = snapshot(aligned_pair[1])
    with pytest.raises((ValueError, TypeError), match=message):
        sgw.tl.transfer(*aligned_pair, **options)
    assert snapshot(aligned_pair[1]) == before


@pytest.mark.parametrize("mode", ["features", "geometry"])
def test_integration_mixes_matched_cells_and_keeps_the_others_apart(aligned_pair, mode):
    first, second = aligned_pair
    if mode == "geometry":
        first, second = (
            uneven_blobs(0),
            blobs([(0, 0), (4, 0), (0, 7), (11, 9), (-8, -6)], [90, 60, 40, 30, 40], 1),
        )
        align_quietly(first, second, use_rep="X_emb")
    sgw.tl.integrate(second, first)
    near = (
        NearestNeighbors(n_neighbors=15)
        .fit(np.vstack([first.obsm["X_sgw"], second.obsm["X_sgw"]]))
        .kneighbors()[1]
    )
    kind, side = np.r_[first.obs["kind"], second.obs["kind"]], np.arange(len(near)) < first.n_obs
    assert (kind[near] == kind[:, None]).mean() > 0.98
    assert (side[near] != side[:, None])[np.isin(kind, list("ABC"))].mean() > 0.3


def test_scanpy_finds_neighbours_in_the_joint_embedding_where_its_search_turns_approximate(tmp_path):
    """From 8,192 cells scanpy calls pynndescent, which takes a minute to compile. Up to 0.6 it need not."""
    sides = sgw.tl.align(
        *(clouds(9 * np.eye(3), [30] * 3, seed) for seed in (1, 2)), joint_rep="X_joint", copy=True
    )
    sgw.tl.integrate(*sides)
    sgw.tl.concat(*sides).write_h5ad(path := tmp_path / "both.h5ad")
    code = (
        f"import scanpy as sc; both = sc.read_h5ad({str(path)!r}); "
        f"sc.pp.neighbors(both, use_rep='X_sgw', transformer='pynndescent'); both.write_h5ad({str(path)!r})"
    )
    plain = {"NUMBA_DISABLE_JIT": "1"} if version("pynndescent").startswith(("0.5.", "0.6.")) else {}
    subprocess.run([sys.executable, "-c", code], env=os.environ | plain, check=True)
    both = sc.read_h5ad(path)
    rows, columns = both.obsp["distances"].nonzero()
    kinds = both.obs["kind"].to_numpy()
    assert (kinds[rows] == kinds[columns]).mean() > 0.99


def test_scanpy_can_group_by_transferred_labels(aligned_pair):
    source, target = aligned_pair[0], logged(aligned_pair[1])
    sgw.tl.transfer(source, target, obs="kind")
    sc.tl.rank_genes_groups(target, "kind_sgw")
    best = target.uns["rank_genes_groups"]["names"][0]
    assert [int(gene.removeprefix("Gene")) // 10 for gene in best] == [0, 1, 2]


@pytest.mark.parametrize(
    ("values", "is_label"), [([0.0, 1, 2, 3], True), ([0.0, 12, 24, 48], False), ([0, 0.5, 1, 1.5], False)]
)
def test_floats_are_times_unless_they_count_off_clusters(aligned_pair, values, is_label):
    source, target = aligned_pair
    source.obs["value"] = np.array(values)[source.obs["kind"].cat.codes]
    sgw.tl.transfer(source, target, obs="value")
    given = target.obs[target.obs["sgw_matched"]]
    assert (given["value_sgw"].dtype == "category") == is_label
    np.testing.assert_allclose(
        given["value_sgw"].astype(float), np.array(values)[given["kind"].cat.codes], atol=1e-12
    )
