"""Several queries, as a list, a dictionary, a stream or the samples of one object."""

import gc
import weakref

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster, get_task_stream
from simulated import (
    accuracy,
    align_quietly,
    assert_same_plan,
    cells,
    plan,
    round_trip,
    save,
    snapshot,
    uneven_blobs,
)
from sklearn.neighbors import NearestNeighbors

import sgw


def test_each_query_is_labelled_as_if_it_were_alone(mapped, reference, queries):
    for query, alone in zip(mapped[1], queries, strict=True):
        assert accuracy(mapped[0], query) == 1
        assert_same_plan(plan(mapped[0], query), plan(*sgw.tl.align(reference, [alone], copy=True)))
        np.testing.assert_array_equal(plan(query, mapped[0]), plan(mapped[0], query).T)


def test_the_reference_says_which_of_its_cells_any_query_has(reference, queries):
    sgw.tl.align(reference, queries[:1])
    assert (reference.obs["sgw_matched"] == (reference.obs["kind"] != "D")).all()
    sgw.tl.align(reference, queries[1:])
    assert (reference.obs["sgw_novelty"] >= 0.5).equals(reference.obs["kind"] == "C")
    assert accuracy(reference, queries[0]) == 1  # the earlier result still stands


def test_tables_follow_a_dictionary(reference, queries):
    named = dict(zip(("ill", "well"), queries, strict=True))
    sgw.tl.align(reference, named)
    assert sgw.get.summary(reference, named)["overlap2"].to_dict() == pytest.approx(
        {"ill": 7 / 9, "well": 0.7}
    )
    np.testing.assert_array_equal(
        plan(reference, named), np.hstack([plan(reference, query) for query in queries])
    )
    table = sgw.get.matches(named, reference)
    kinds = pd.concat([query.obs["kind"].astype(str) for query in queries])
    assert (kinds[table["cell"]].to_numpy() == reference.obs["kind"][table["match"]].to_numpy()).all()
    assert table["query"].value_counts().to_dict() == {"ill": 140, "well": 140}
    assert sgw.get.group_mass(reference, named, groupby="kind")["batch"].unique().tolist() == list(named)
    assert sgw.metrics.label_accuracy(reference, named, labels="kind") == 1
    assert sgw.tl.rho_path(reference, named, rhos=[1])["batch"].tolist() == list(named)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_the_samples_of_one_object_are_mapped_as_a_list_is(mapped, reference, queries, suffix, tmp_path):
    order = np.argsort(np.r_[np.arange(180), np.arange(200)], kind="stable")
    query = ad.concat(queries, label="sample")[order].copy()
    sgw.tl.align(reference, query, batch_key="sample")
    reference, query = (
        round_trip(adata, tmp_path / f"{index}.{suffix}") for index, adata in enumerate((reference, query))
    )
    assert_same_plan(plan(reference, query), plan(*mapped)[:, order])
    assert accuracy(reference, query) == accuracy(query, reference) == 1
    assert accuracy(reference, query[query.obs["sample"] == "1"][::-1].copy()) == 1


def test_all_share_one_frame_in_which_a_new_population_comes_together(mapped):
    sgw.tl.integrate(*mapped)
    both = sgw.tl.concat(*mapped)
    kinds, samples = (both.obs[name].to_numpy() for name in ("kind", "dataset"))
    near = NearestNeighbors(n_neighbors=10).fit(both.obsm["X_sgw"]).kneighbors()[1]
    assert (kinds[near] == kinds[:, None]).all()
    foreign = pd.Series((samples[near] != samples[:, None]).mean(axis=1)).groupby(kinds).mean()
    assert foreign.drop("F").min() > 0.25


def test_a_stack_of_all_is_still_aligned(mapped, tmp_path):
    sgw.tl.integrate(*mapped)
    both = round_trip(sgw.tl.concat(*mapped, keys=["r", "a", "b"]), tmp_path / "all.h5ad")
    expected = both.obsm.pop("X_sgw")
    sgw.tl.transfer(both, obs="kind")
    sgw.tl.integrate(both)
    assert (
        both.obs["kind_sgw"]
        .astype(object)
        .equals(both.obs["kind"].astype(object).mask(both.obs["kind"].isin(["E", "F"])))
    )
    np.testing.assert_array_equal(plan(both)[:200, 200:], plan(*mapped))
    np.testing.assert_array_equal(both.obsm["X_sgw"], expected)
    assert sgw.get.summary(both).index.tolist() == ["a", "b"]


def test_queries_can_be_mapped_by_shape():
    reference, *queries = map(uneven_blobs, range(3))
    align_quietly(reference, queries, use_rep="X_emb")
    sgw.tl.integrate(reference, queries)
    for query in queries:
        assert accuracy(reference, query) > 0.98
        near = NearestNeighbors(n_neighbors=1).fit(reference.obsm["X_sgw"]).kneighbors(query.obsm["X_sgw"])[1]
        assert (reference.obs["kind"].to_numpy()[near[:, 0]] == query.obs["kind"].to_numpy()).mean() > 0.98


def test_a_stream_holds_only_the_query_in_hand(reference):
    alive = weakref.WeakValueDictionary()

    def opened():
        for seed in range(4):
            yield alive.setdefault(seed, cells({"A": 30, "B": 30, "E": 20}, seed + 2))

    for query in sgw.tl.align_each(reference, opened()):
        gc.collect()
        assert len(alive) <= 2
        assert accuracy(reference, query) == 1
    assert max(alive) == 3


def test_workers_read_the_samples_and_only_their_warnings_arrive(mapped, reference, queries, tmp_path, capfd):
    queries[1].X[:3] = 0
    lazy = [
        ad.read_h5ad(save(queries[0], tmp_path / "a.h5ad"), backed="r"),
        ad.experimental.read_lazy(save(queries[1], tmp_path / "b.zarr")),
    ]
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    warning = pytest.warns(sgw.SgwWarning, match=r"3 cells of `adata2\[1\]` are all zero")
    with LocalCluster(**options) as cluster, Client(cluster), get_task_stream() as stream, warning:
        sgw.tl.align(reference, lazy)
    assert "Mapping a sample" not in capfd.readouterr().err
    assert sum("_map_sample" in str(task["key"]) for task in stream.data) == 2
    assert_same_plan(plan(reference, lazy[0]), plan(mapped[0], mapped[1][0]))
    assert (
        plan(reference, lazy[1])[:, 3:].any(axis=0).tolist()
        == queries[1].obs["kind"][3:].isin(list("ABD")).tolist()
    )
    lazy[0].file.close()


def test_a_query_that_fails_leaves_all_as_they_were(reference, queries):
    queries[1].X[0, 0] = np.inf
    before = list(map(snapshot, (reference, *queries)))
    with pytest.raises(ValueError, match=r"`adata2\[1\].X` holds NaN or infinity"):
        sgw.tl.align(reference, queries)
    assert list(map(snapshot, (reference, *queries))) == before


def test_bad_lists_are_refused(reference, queries, mapped):
    for bad, options, message in (
        ([], {}, "is empty"),
        (queries[:1] * 2, {}, "twice"),
        ([reference], {}, "among the queries"),
        (queries, {"roots": (0, 0)}, "`roots` names single cells"),
        (queries, {"reference": "A"}, "`reference` names a batch"),
    ):
        with pytest.raises(ValueError, match=message):
            sgw.tl.align(reference, bad, **options)
    with pytest.raises(ValueError, match="not the two partners"):
        sgw.get.coupling(reference, mapped[1])
    with pytest.raises(ValueError, match="pass its own queries"):
        sgw.get.coupling(mapped[0])


def test_a_lazy_reference_loses_the_ids_of_an_earlier_alignment(mapped, reference, queries, tmp_path):
    sgw.tl.align(reference, queries[0])
    lazy = ad.experimental.read_lazy(save(reference, tmp_path / "reference.zarr"))
    sgw.tl.align(lazy, queries)
    assert "sgw_id" not in lazy.obs.columns
    assert_same_plan(plan(lazy, queries), plan(*mapped))
