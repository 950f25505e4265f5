"""Every function works on objects on disk, and whatever it writes can be saved."""

import warnings

import anndata as ad
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from simulated import accuracy, clouds, logged, pair, plan, round_trip, save

import sgw

SUFFIXES = pytest.mark.parametrize("suffix", ["h5ad", "zarr"])


def closed(adata, folder):
    adata.X = sparse.csr_matrix(adata.X)
    backed = ad.read_h5ad(save(adata, folder / "closed.h5ad"), backed="r")
    backed.file.close()
    return backed


def lazy(adata, folder):
    with warnings.catch_warnings(action="ignore"):  # anndata marks this as experimental
        return ad.experimental.read_lazy(save(adata, folder / "lazy.zarr"))


def without_x(adata, folder):
    adata.layers["counts"], adata.X = adata.X, None
    return adata


@pytest.mark.parametrize("with_raw", [False, True])
@pytest.mark.parametrize("form", [closed, lazy, without_x])
def test_every_function_takes_every_form_of_object(form, with_raw, aligned_pair, expected_plan, tmp_path):
    for index, adata in enumerate(aligned_pair):
        adata.obsm["X_umap"] = np.random.default_rng(0).normal(size=(200, 2))
        adata.obs["barcode"] = np.arange(200)
        adata.uns["kind_colors"] = np.array(["#ff0000", "#00ff00", "#0000ff", f"#ff00f{index}"])
        adata.raw = adata.copy() if with_raw else None
        (tmp_path / str(index)).mkdir()
    expected = sgw.get.summary(*aligned_pair)
    sides = [form(adata, tmp_path / str(index)) for index, adata in enumerate(aligned_pair)]
    layer, hidden = "counts" if form is without_x else None, {"show": False}
    calls = [
        (sgw.get.solutions, {}),
        (sgw.get.matches, {}),
        (sgw.get.group_mass, {"groupby": "kind"}),
        (sgw.get.populations, {"groupby": "kind"}),
        (sgw.get.pseudobulk, {"groupby": "kind", "sample_key": "kind", "layer": layer}),
        (sgw.metrics.label_accuracy, {"labels": "kind"}),
        (sgw.metrics.foscttm, {"pair_by": "barcode"}),
        (sgw.metrics.distortion, {}),
        (sgw.tl.rho_path, {"rhos": [0.5]}),
        (
            sgw.tl.transfer,
            {"obs": "kind", "obsm": "X_umap", "genes": "Gene1", "probabilities": True, "layer": layer},
        ),
        (sgw.tl.transfer, {"layer": layer or "X"}),
        (sgw.tl.integrate, {}),
        (sgw.pl.alignment, {"color": "kind", **hidden}),
        (sgw.pl.alignment, {"color": "Gene1", **hidden}),
        (sgw.pl.group_mass, {"groupby": "kind", **hidden}),
        (sgw.pl.transfer, {"obs": "kind", **hidden}),
        *(
            (plot, hidden)
            for plot in (sgw.pl.matched, sgw.pl.landmarks, sgw.pl.distances, sgw.pl.convergence)
        ),
        *[(sgw.tl.align, {"layer": layer, "copy": True})] * 2,
        (sgw.tl.align, {"layer": layer, "key_added": "again"}),
        (lambda first, _: sgw.pp.landmarks(first, layer=layer), {}),
        (lambda first, _: sgw.pp.geodesics(first, layer=layer), {}),
        (sgw.tl.concat, {}),
    ]
    for function, options in calls:
        for adata in sides if form is closed else ():
            adata.file.close()
        result = function(*sides, **options)
        plt.close("all")
    both = round_trip(result, tmp_path / "both.h5ad")
    np.testing.assert_array_equal(plan(both)[:200, 200:], expected_plan)
    assert (both.raw is not None) == with_raw
    assert list(both.uns["kind_colors"][-2:]) == ["#ff00f0", "#ff00f1"]
    pd.testing.assert_frame_equal(sgw.get.summary(*sides), expected)
    assert accuracy(*sides, key="again") == 1
    for adata in sides if form is closed else ():
        adata.file.close()


@SUFFIXES
def test_a_whole_transcriptome_can_be_carried_and_saved(aligned_pair, expected_plan, suffix, tmp_path):
    source, target = aligned_pair
    wide = ad.AnnData(np.tile(source.X, 60), source.obs, uns=source.uns)
    wide.var_names = [f"Gene{column}" for column in range(4800)]
    sgw.tl.transfer(wide, target, layer="X")
    saved = round_trip(target, tmp_path / f"target.{suffix}")
    matched = expected_plan.any(axis=0)
    expected = expected_plan.T[matched] @ wide.X / expected_plan.sum(axis=0)[matched, None]
    np.testing.assert_allclose(saved.obsm["expression_sgw"][matched], expected, rtol=1e-5)
    assert list(saved.uns["expression_sgw_columns"]) == list(wide.var_names)
    with pytest.raises(ValueError, match=r"`.obs` would have 4,80\d columns"):
        sgw.tl.transfer(wide, target, genes=wide.var_names)


@SUFFIXES
def test_awkward_columns_can_be_carried_and_saved(aligned_pair, suffix, tmp_path):
    source, target = aligned_pair
    codes = source.obs["kind"].cat.codes.to_numpy()
    source.obs["CD4/CD8"] = pd.cut(codes, 4)
    source.obs["day\\time"] = pd.to_datetime(codes, unit="D")
    source.obs["mixed"] = np.array([1, "b", 2.5, True], object)[codes]
    source.obs["only unmatched"] = source.obs["kind"].where(codes == 3)
    sgw.tl.transfer(
        source, target, obs=["CD4/CD8", "day\\time", "mixed", "only unmatched"], probabilities=True
    )
    saved = round_trip(target, tmp_path / f"target.{suffix}").obs
    assert saved[["CD4|CD8_sgw", "day|time_sgw", "mixed_sgw", "only unmatched_sgw"]].nunique().tolist() == [
        3,
        3,
        3,
        0,
    ]


@SUFFIXES
@pytest.mark.parametrize("other", [None, 0.5])
def test_concat_stacks_any_column_so_that_it_can_be_saved(aligned_pair, other, suffix, tmp_path):
    first, second = aligned_pair
    dtypes = ["Int64", "UInt8", "boolean", "Float64", "string", "bool", "int"]
    for dtype in dtypes:
        first.obs[dtype] = pd.array([1, 0] * 100).astype(dtype)
        if other:
            second.obs[dtype] = other
    saved = round_trip(sgw.tl.concat(first, second), tmp_path / f"both.{suffix}").obs
    for dtype in dtypes:
        assert [str(value) in ("1", "1.0", "True") for value in saved[dtype][:2]] == [True, False]
        assert saved[dtype][200:].isna().all() == (other is None)


def test_concat_keeps_raw_and_takes_the_aligned_layer_for_a_missing_x():
    first, second = pair()
    counts = np.vstack([first.X, second.X])
    first.raw, second.raw = logged(first), logged(second)
    first.layers["counts"], first.X = first.X, None
    sgw.tl.align(first, second, layer=("counts", None))
    both = sgw.tl.concat(second, first)
    np.testing.assert_array_equal(both.X, np.roll(counts, 200, axis=0))
    np.testing.assert_array_equal(both.raw.X[:200], second.raw.X)


def test_after_concat_transferred_labels_can_fill_in_their_source(aligned_pair):
    first, second = aligned_pair
    truth = second.obs.pop("kind")
    sgw.tl.transfer(first, second, obs="kind")
    obs = sgw.tl.concat(first, second).obs
    assert obs["kind"].fillna(obs["kind_sgw"]).dropna().tolist() == [*first.obs["kind"], *truth[truth != "E"]]


def test_concat_says_when_it_cannot_stack_the_features_that_were_aligned():
    first, second = pair()
    second.var["symbol"], second.var_names = second.var_names, [f"ENSG{column:011}" for column in range(80)]
    sgw.tl.align(first, second)
    with pytest.warns(sgw.SgwWarning, match="only 0 are in common"):
        sgw.tl.concat(first, second)


def test_genes_are_found_in_raw(aligned_pair):
    source, target = aligned_pair
    sgw.tl.transfer(source, target, genes=["Gene1", "Gene70"])
    expected = target.obs[["Gene1_sgw", "Gene70_sgw"]].copy()
    source.raw = source.copy()
    scaled = source.copy()
    sc.pp.scale(scaled)
    for reference, options in ((source[:, :40], {}), (scaled, {}), (logged(source), {"use_raw": True})):
        sgw.tl.transfer(reference, target, genes=["Gene1", "Gene70"], **options)
        pd.testing.assert_frame_equal(target.obs[expected.columns], expected)
    sgw.tl.transfer(scaled, target, genes="Gene1", use_raw=False)
    assert target.obs["Gene1_sgw"].min() < 0


def test_probabilities_of_barcodes_are_refused_but_unused_categories_do_not_count():
    source, target = (clouds(10 * np.eye(2, 4), [size, size], seed) for seed, size in enumerate((1100, 50)))
    sgw.tl.align(source, target, joint_rep="X_joint")
    source.obs["barcode"] = source.obs_names
    with pytest.raises(ValueError, match=r"2,200 different values; the limit is 2,000"):
        sgw.tl.transfer(source, target, obs="barcode", probabilities=True)
    source.obs["kind"] = source.obs["kind"].astype("category").cat.add_categories(source.obs_names)
    sgw.tl.transfer(source, target, obs="kind", probabilities=True)
    assert target.obsm["kind_sgw_probabilities"].columns.tolist() == ["A", "B"]


def test_a_backed_file_with_an_empty_raw_counts_as_having_none(expected_plan, tmp_path):
    first, second = pair()
    with h5py.File(tmp_path / "second.h5ad", "w") as file:
        ad.io.write_elem(file, "/", second)
    second = ad.read_h5ad(tmp_path / "second.h5ad", backed="r")
    sgw.tl.align(first, second)
    np.testing.assert_allclose(plan(first, second), expected_plan, atol=1e-9)
    assert sgw.tl.concat(first, second).raw is None
    in_memory = ad.AnnData(second.X[:], second.obs, second.var, uns=second.uns)
    pd.testing.assert_frame_equal(
        *(sgw.get.populations(first, query, groupby="kind") for query in (second, in_memory))
    )
    assert sgw.tl.align(first, second, copy=True)[1].obs["sgw_matched"].equals(second.obs["sgw_matched"])
    second.file.close()
