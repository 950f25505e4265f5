import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sgw._method.geometry import neighbors
from sgw._method.geometry.leaves import Leaves, k_smallest
from sgw._runtime import kernels


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 1500), st.integers(1, 1500), st.integers(1, 6), st.integers(1, 70), st.booleans())
def test_exact_search_agrees_with_brute_force(n, m, dimensions, k, ties):
    rng = np.random.default_rng(n + m)
    queries, points = (rng.normal(size=(size, dimensions)).round(0 if ties else 9) for size in (n, m))
    rows, distances = neighbors.nearest(queries, points, k)
    truth = cdist(queries, points)
    np.testing.assert_allclose(distances, np.sort(truth, axis=1)[:, :k], atol=1e-5)
    np.testing.assert_allclose(np.take_along_axis(truth, rows, axis=1), distances, atol=1e-5)
    assert (np.diff(np.sort(rows, axis=1), axis=1) > 0).all()


def test_a_large_search_finds_nearly_all_true_neighbours_on_any_number_of_threads(monkeypatch):
    queries, points = np.random.default_rng(0).normal(size=(2, 20_000, 5))
    rows, distances = neighbors.nearest(queries, points, 10)
    assert (rows == KDTree(points).query(queries, 10)[1]).mean() > 0.99
    np.testing.assert_allclose(distances, np.linalg.norm(queries[:, None] - points[rows], axis=2), atol=1e-5)
    monkeypatch.setattr(kernels.numba.config, "NUMBA_NUM_THREADS", 5)
    np.testing.assert_array_equal(neighbors.nearest(queries, points, 10)[0], rows)


@pytest.mark.parametrize("n_distinct", [1, 3])
def test_a_large_search_copes_with_copies(n_distinct):
    points = np.repeat(np.eye(3)[:n_distinct], 9000, axis=0)
    rows, distances = neighbors.nearest(points, points, 4)
    np.testing.assert_array_equal(points[rows[:, -1]], points)
    assert distances.max() == 0


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.integers(1, 300), st.integers(1, 300), st.integers(1, 9), st.integers(1, 70), st.integers(1, 40))
def test_searching_every_leaf_agrees_with_brute_force(n, m, dimensions, k, n_groups):
    rng, k = np.random.default_rng(n + m), min(k, m)
    queries, points = (1000 + rng.normal(size=(size, dimensions)).astype(np.float32) for size in (n, m))
    first, second = (
        Leaves.of(cloud, np.arange(len(cloud)), rng.integers(n_groups, size=len(cloud)))
        for cloud in (queries, points)
    )
    rows, distances = first.search(second, np.tile(np.arange(len(second.rows)), (len(first.rows), 1)), k, m)
    truth = cdist(queries, points)
    np.testing.assert_allclose(distances**2, np.sort(truth, axis=1)[:, :k] ** 2, atol=1e-4)
    np.testing.assert_allclose(np.take_along_axis(truth, rows, axis=1) ** 2, distances**2, atol=1e-4)


def test_a_quick_search_keeps_to_its_rows_and_finds_a_rare_group():
    rng = np.random.default_rng(0)
    groups = np.append(rng.integers(20, size=20_000), [20] * 20)
    sides = 6 * rng.normal(size=(21, 10))[groups] + rng.normal(size=(2, len(groups), 10))
    seekers, offered = np.arange(1, len(groups), 2), np.arange(0, len(groups), 2)
    leaves = Leaves.of(sides[0], seekers, groups), Leaves.of(sides[1], offered, groups)
    rows, distances = neighbors.nearest_by_leaves(*leaves, 10)
    assert (rows[seekers] % 2 == 0).all()
    assert (groups[rows[seekers]] == groups[seekers, None]).all()
    assert distances[seekers].mean() < 1.03 * KDTree(sides[1][offered]).query(sides[0][seekers], 10)[0].mean()


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.integers(1, 600), st.integers(1, 70), st.sampled_from([np.float32, np.float64]))
def test_the_least_agree_with_a_stable_sort(n, k, dtype):
    squares, k = np.random.default_rng(n).integers(50, size=(3, 4, n)).astype(dtype) / 7, min(k, n)
    places, roots = k_smallest(squares.copy(), k)
    np.testing.assert_array_equal(places, np.argsort(squares, kind="stable")[..., :k])
    np.testing.assert_allclose(roots, np.sqrt(np.sort(squares)[..., :k]), rtol=1e-6)
