"""A long run loses no more than it must, and one call spoils no other."""

import logging
import os
import signal

import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from simulated import accuracy, assert_same_plan, cells, plan, snapshot

import sgw

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
    "silence_logs": logging.CRITICAL,
}


def samples(count):
    return [cells({"A": 30, "B": 30, "E": 20}, seed + 2) for seed in range(count)]


def test_a_killed_worker_process_costs_no_sample(reference):
    done = []
    with LocalCluster(n_workers=2, **LOOPBACK) as cluster, Client(cluster) as client:
        for query in sgw.tl.align_each(reference, samples(10)):
            if not done:  # the victim holds the reference, and has samples under way
                holder = next(address for address, keys in client.has_what().items() if keys)
                os.kill(client.run(os.getpid, workers=[holder])[holder], signal.SIGKILL)
            done.append(query)
    assert [accuracy(reference, query) for query in done] == [1] * 10


def test_a_cluster_that_has_scaled_to_zero_is_woken(mapped, reference, queries):
    with (
        LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOOPBACK) as cluster,
        Client(cluster),
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        sgw.tl.align(reference, queries)
    assert_same_plan(plan(reference, queries), plan(*mapped))


def test_a_bad_file_or_a_bad_matrix_loses_only_its_own_result(reference):
    good = samples(4)
    good[2].X[0, 0] = np.inf

    def read(index):
        if index == 1:
            raise OSError("truncated")
        return good[index]

    with pytest.warns(sgw.SgwWarning, match=r"`queries\[[12]\]` is skipped") as caught:
        done = list(sgw.tl.align_each(reference, map(read, range(4)), skip_errors=True))
    assert len(caught) == 2
    assert [None if query is None else accuracy(reference, query) for query in done] == [1, None, None, 1]
    stream = sgw.tl.align_each(reference, map(read, range(4)))
    assert next(stream) is good[0]
    with pytest.raises(OSError, match="truncated"):
        next(stream)


@pytest.mark.parametrize(
    "wrong", [{"search": "best"}, {"max_novelty": 2}, {"n_landmarks": 0}, {"rho": "low"}]
)
def test_a_wrong_option_is_refused_at_once_rather_than_skipping_every_query(reference, wrong):
    with pytest.raises(ValueError, match=f"`{next(iter(wrong))}` is"):
        sgw.tl.align_each(reference, samples(2), skip_errors=True, **wrong)


def test_a_generator_that_fails_is_not_taken_for_finished(reference):
    def opened():
        yield from samples(1)
        raise OSError("truncated")

    with pytest.raises(OSError, match="truncated"):
        list(sgw.tl.align_each(reference, opened(), skip_errors=True))


def test_a_second_key_and_a_refused_stream_leave_the_first_result(mapped):
    sgw.tl.integrate(*mapped)
    expected = [query.obsm.pop("X_sgw") for query in mapped[1]]
    sgw.tl.align(*mapped, key_added="coarse", n_pcs=5)
    before = snapshot(mapped[0])
    with pytest.raises(ValueError, match="rho"):
        list(sgw.tl.align_each(*mapped, rho=-1, n_pcs=3))
    assert snapshot(mapped[0]) == before
    sgw.tl.integrate(*mapped)
    np.testing.assert_array_equal(
        np.vstack([query.obsm["X_sgw"] for query in mapped[1]]), np.vstack(expected)
    )


def test_a_stack_says_what_this_query_matched_and_not_an_earlier_one(reference, queries):
    sgw.pp.prepare_reference(reference)
    sgw.tl.align(reference, queries[:1])
    sgw.tl.align(reference, queries[1])
    obs = sgw.tl.concat(reference, queries[1]).obs.iloc[: reference.n_obs]
    assert obs["sgw_matched"].tolist() == (reference.obs["kind"] != "C").tolist()


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        (np.array(["ill", "well"]), ["ill", "well"]),
        (["Crohn's", 'say "well"'], ["Crohn's", 'say "well"']),
        (np.array([3, 7]), ["3", "7"]),
        ([("d1", 0), ("d1", 1)], ["d1, 0", "d1, 1"]),
    ],
)
def test_keys_name_the_queries_as_given(mapped, keys, names):
    reference, named = mapped[0], dict(zip(keys, mapped[1], strict=True))
    assert list(map(str, sgw.get.summary(reference, named).index)) == names
    assert sgw.get.matches(named, reference)["query"].nunique() == 2
    assert list(map(str, sgw.get.populations(reference, named, groupby="kind")["batch"].unique())) == names
    assert sgw.tl.concat(reference, named).obs["dataset"].unique().tolist()[1:] == names
