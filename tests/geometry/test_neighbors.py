import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sgw import _kernels
from sgw.geometry import neighbors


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


def test_bucket_search_finds_nearly_all_true_neighbours_on_any_number_of_threads(monkeypatch):
    queries, points = np.random.default_rng(0).normal(size=(2, 20_000, 5))
    rows, distances = neighbors.nearest(queries, points, 10)
    assert (rows == KDTree(points).query(queries, 10)[1]).mean() > 0.99
    np.testing.assert_allclose(distances, np.linalg.norm(queries[:, None] - points[rows], axis=2), atol=1e-5)
    monkeypatch.setattr(_kernels.numba.config, "NUMBA_NUM_THREADS", 5)
    np.testing.assert_array_equal(neighbors.nearest(queries, points, 10)[0], rows)


@pytest.mark.parametrize("n_distinct", [1, 3])
def test_bucket_search_copes_with_copies(n_distinct):
    points = np.repeat(np.eye(3)[:n_distinct], 9000, axis=0)
    rows, distances = neighbors.nearest(points, points, 4)
    np.testing.assert_array_equal(points[rows[:, -1]], points)
    assert distances.max() == 0
