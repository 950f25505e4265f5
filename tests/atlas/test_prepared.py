"""A reference that is prepared once."""

from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from simulated import accuracy, assert_same_plan, cells, clouds, plan, round_trip, snapshot
from sklearn.neighbors import NearestNeighbors

import sgw
from sgw._method.geometry import layout
from sgw._workflows import reference as atlas

VERSION_1 = Path(__file__).parents[1] / "store" / "version1"


@pytest.fixture
def large(monkeypatch):
    """A prepared reference of which only a part is kept, with a type of 20 cells."""
    monkeypatch.setattr(atlas, "N_KEPT", 600)
    monkeypatch.setattr(layout, "RANDOM_SAMPLE", 300)
    adata = cells({"A": 2000, "B": 1500, "C": 20, "D": 500}, 1)
    sgw.pp.prepare_reference(adata)
    assert len(adata.uns["sgw_prepared"]["kept"]) < adata.n_obs / 2
    return adata


def test_a_loop_leaves_the_reference_and_its_frame_alone(reference, queries):
    sgw.pp.prepare_reference(reference)
    before, frames = snapshot(reference), []
    for query in queries:
        sgw.tl.align(reference, query)
    assert snapshot(reference) == before
    for query in queries:
        sgw.tl.integrate(reference, query)
        frames.append(reference.obsm["X_sgw"])
        assert accuracy(reference, query) == 1
    np.testing.assert_array_equal(*frames)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_it_survives_saving_sorting_and_renaming(large, queries, suffix, tmp_path):
    expected = plan(*sgw.tl.align(large, queries[0], copy=True))
    order = np.random.default_rng(0).permutation(large.n_obs)
    large = round_trip(large[order].copy(), tmp_path / f"reference.{suffix}")
    large.obs_names = "renamed" + large.obs_names
    sgw.tl.align(large, queries[0])
    assert_same_plan(plan(large, queries[0]), expected[order])
    assert accuracy(large, queries[0]) == 1


def test_a_query_costs_one_chunk_of_the_reference(large, queries):
    reads = []
    large.X = da.from_array(large.X, (100, -1)).map_blocks(
        lambda block: reads.append(1) or block, meta=large.X[:0]
    )
    sgw.tl.align(large, queries)
    assert len(reads) == 1
    assert large.obs["sgw_matched"].mean() > 0.99
    assert accuracy(large, queries[1]) == 1


def test_cells_that_were_not_kept_keep_their_labels_in_a_stack(large, queries):
    sgw.tl.align(large, queries[0])
    both = sgw.tl.concat(large, queries[0])
    sgw.tl.transfer(both, obs="kind")
    assert (both.obs["kind_sgw"].astype(object) == both.obs["kind"].astype(object))[
        both.obs["kind"] != "E"
    ].all()
    with pytest.warns(sgw.SgwWarning, match="were not kept"):
        sgw.tl.transfer(queries[0], large, obs="kind")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda adata: adata[1:].copy(), "lost or gained cells"),
        (
            lambda adata: ad.concat([adata, adata[:1]], uns_merge="first", index_unique="-"),
            "lost or gained cells",
        ),
        (lambda adata: adata[:, 1:].copy(), "features of `adata1`"),
        (lambda adata: adata[:, ::-1].copy(), "features of `adata1`"),
        (
            lambda adata: ad.AnnData(adata.X[::-1], adata.obs, adata.var, adata.uns, obsm=dict(adata.obsm)),
            "their values",
        ),
    ],
)
def test_a_changed_reference_is_refused_with_cures_that_work(reference, queries, change, message):
    sgw.pp.prepare_reference(reference)
    reference = change(reference)
    with pytest.raises(ValueError, match=f"{message}.*prepare_reference"):
        sgw.tl.align(reference, queries[0])
    again = reference.copy()
    sgw.pp.prepare_reference(again)
    del reference.uns["sgw_prepared"]
    for cured in (again, reference):
        sgw.tl.align(cured, queries[0])
        assert plan(cured, queries[0]).sum() > 0.3


def test_a_frame_made_anew_is_noticed(reference, queries):
    sgw.pp.prepare_reference(reference)
    sgw.tl.align(reference, queries[0])
    sgw.pp.prepare_reference(reference, n_pcs=5)
    assert accuracy(reference, queries[0]) == 1
    with pytest.raises(ValueError, match="made anew"):
        sgw.tl.integrate(reference, queries[0])


def test_its_batches_are_merged_even_in_a_type_that_the_largest_lacks():
    centres, shifts = 10 * np.eye(5, 12), 2.5 * np.random.default_rng(0).normal(size=(4, 12)) / np.sqrt(3)
    sizes = [[150, 150, 150, 0, 0], [60, 60, 60, 60, 0], [40, 40, 40, 40, 0], [50, 50, 50, 50, 50]]
    *donors, query = (
        clouds(centres, type_sizes, seed, shifts[seed]) for seed, type_sizes in enumerate(sizes)
    )
    reference = ad.concat(donors, label="donor")
    sgw.pp.prepare_reference(reference, batch_key="donor", joint_rep="X_joint")
    near = NearestNeighbors(n_neighbors=15).fit(reference.obsm["X_sgw_prepared"]).kneighbors()[1]
    kinds, donor = (reference.obs[name].to_numpy() for name in ("kind", "donor"))
    assert (kinds[near] == kinds[:, None]).all()
    assert min((donor[near] != donor[:, None])[kinds == kind].mean() for kind in "ABCD") > 0.25
    sgw.tl.align(reference, query)
    assert accuracy(reference, query) == 1


def test_known_pairs_align_the_whole_reference_as_usual(reference, queries):
    pairs = [tuple(adata.obs["kind"].eq("A").idxmax() for adata in (reference, queries[0]))]
    expected = plan(*sgw.tl.align(reference, queries[0], pairs=pairs, copy=True))
    sgw.pp.prepare_reference(reference)
    sgw.tl.align(reference, queries[0], pairs=pairs)
    assert_same_plan(plan(reference, queries[0]), expected)


def test_the_stored_samples_of_format_1_still_work():
    reference, query = (ad.read_h5ad(VERSION_1 / f"{name}.h5ad") for name in ("prepared", "mapped"))
    labels, embedding = query.obs.pop("kind_sgw"), query.obsm.pop("X_sgw")
    sgw.tl.transfer(reference, query, obs="kind")
    sgw.tl.integrate(reference, query)
    assert query.obs["kind_sgw"].astype(object).equals(labels.astype(object))
    np.testing.assert_allclose(query.obsm["X_sgw"], embedding, atol=1e-5)
    sgw.tl.align(reference, query)
    assert accuracy(reference, query) == 1
