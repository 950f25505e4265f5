import warnings

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster, get_task_stream
from scipy import sparse
from simulated import accuracy, align_quietly, assert_same_plan, cells, logged, pair, plan, save

import sgw


@pytest.mark.parametrize("chunks", [(64, 80), (200, 25), (70, 30)])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_dask_arrays_in_any_chunks(chunks, container, expected_plan):
    first, second = pair()
    first.X = da.from_array(first.X, chunks).map_blocks(container, meta=container(first.X[:0, :0]))
    sgw.tl.align(first, second)
    assert_same_plan(plan(first, second), expected_plan)
    assert isinstance(first.X, da.Array)


def read_lazily(adata, path):
    with warnings.catch_warnings(action="ignore"):  # anndata marks this as experimental
        return ad.experimental.read_lazy(save(adata, path))


def test_a_lazy_zarr_object_is_aligned_and_transferred_from_and_to(expected_plan, tmp_path):
    first, second = pair()
    first.X = sparse.csr_matrix(first.X)
    lazy = read_lazily(first, tmp_path / "first.zarr")
    sgw.tl.align(lazy, second)
    assert_same_plan(plan(lazy, second), expected_plan)
    assert accuracy(lazy, second) == accuracy(second, lazy) == 1


def test_a_stored_alignment_opens_lazily(aligned_pair, expected_plan, tmp_path):
    first, second = (read_lazily(adata, tmp_path / f"{side}.zarr") for side, adata in enumerate(aligned_pair))
    np.testing.assert_array_equal(plan(first, second), expected_plan)


def test_the_per_cell_stages_run_on_a_cluster_with_the_same_result(tmp_path):
    first, second = cells({"A": 5000, "B": 4000, "D": 1000}, 1), cells({"A": 3000, "B": 6000, "E": 1000}, 2)
    expected = sgw.get.coupling(*sgw.tl.align(first, second, copy=True))
    first.X = ad.experimental.read_elem_lazy(zarr.open(save(first, tmp_path / "first.zarr"))["X"])
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster), get_task_stream() as stream:
        sgw.tl.align(first, second)
    assert abs(sgw.get.coupling(first, second) - expected).sum() < 1e-6
    ran = " ".join(str(task["key"]) for task in stream.data)
    assert all(stage in ran for stage in ("_apply", "_search_chunk"))
    assert len({task["worker"] for task in stream.data}) == 2


def counted(values, n_chunks):
    """Return the values as a Dask array, and a list that grows with each chunk read."""
    reads = []

    def read(block):
        reads.append(1)
        return block

    return da.from_array(values, (len(values) // n_chunks, -1)).map_blocks(read, meta=values[:0, :0]), reads


@pytest.mark.parametrize("shared_features", [True, False])
def test_interleaved_batches_are_read_twice_in_all(shared_features):
    adata = ad.concat([cells({"A": 40, "B": 20}, seed) for seed in range(4)], label="batch")
    adata = adata[np.random.default_rng(0).permutation(240)].copy()
    options = {"batch_key": "batch", "shared_features": shared_features, "n_landmarks": 15}
    expected = plan(align_quietly(adata, copy=True, **options))
    adata.X, reads = counted(adata.X, 6)
    align_quietly(adata, **options)
    assert len(reads) == 2 * 6
    assert_same_plan(plan(adata), expected)


@pytest.mark.filterwarnings("ignore:.*has been scaled")
def test_what_every_chunk_depends_on_is_computed_once_a_pass():
    first, second = map(logged, pair())
    values, reads = counted(first.X, 40)
    first.X = (values - values.mean(axis=0)) / values.std(axis=0)
    sgw.tl.align(first, second)
    assert len(reads) == 2 * 40


def aligned_plan(lazily):
    first, second = pair()
    first.X = da.from_array(first.X, (64, 80)) if lazily else first.X
    return plan(*sgw.tl.align(first, second, copy=True))


def test_alignments_that_take_every_thread_of_a_cluster_finish(expected_plan):
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    # Threads that enter `catch_warnings` together can leave its filters behind.
    with (
        warnings.catch_warnings(),
        LocalCluster(processes=False, protocol="tcp://", **options) as cluster,
        Client(cluster) as client,
    ):
        for future in client.map(aligned_plan, [False, True]):
            assert_same_plan(future.result(timeout=120), expected_plan)
