from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sgw._settings import DEFAULTS
from sgw.matching.frame import Frame, fit_frame, learn_frame, nearest_pairs
from sgw.matching.strangers import population_weights, weighted_median

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


@quick
@given(seeds)
def test_learned_distances_are_those_of_mahalanobis(seed):
    rng = np.random.default_rng(seed)
    first, second, roots = rng.normal(size=(3, 6, 4))
    frame = Frame(rng.normal(size=4), rng.uniform(0.5, 2), roots.T @ roots + 0.1 * np.eye(4))
    moved = frame.stretch * second + frame.shift
    expected = cdist(first, moved, "mahalanobis", VI=np.linalg.inv(frame.scatter))
    np.testing.assert_allclose(frame.squares(first, second), expected**2, atol=1e-8)


def test_a_known_shift_and_stretch_are_found_without_being_told_the_pairs():
    rng = np.random.default_rng(0)
    first, shift = 20 * rng.normal(size=(30, 8)), 5 * rng.normal(size=8)
    everything = np.ones((30, 30), bool)
    frame, anchors = learn_frame(
        [first, (first - shift) / 1.2],
        np.eye(8),
        Frame.neutral(8),
        everything,
        ~everything,
        replace(DEFAULTS, n_mutual=1),
    )
    np.testing.assert_array_equal(anchors, np.eye(30))
    assert frame.stretch == pytest.approx(1.2, rel=1e-3)
    np.testing.assert_allclose(frame.shift, shift, atol=0.01)


def test_a_direction_in_which_partners_disagree_fades():
    rng = np.random.default_rng(0)
    first = 30 * rng.normal(size=(2000, 2))
    frame = fit_frame(first, first + [4, 0] * rng.normal(size=(2000, 1)), np.eye(2), DEFAULTS)
    expected = [1 / np.sqrt(1 + DEFAULTS.residual_weight * 16), 1]
    np.testing.assert_allclose(frame.whitening, np.diag(expected), atol=0.02)


@quick
@given(seeds, st.integers(1, 8))
def test_nearest_pairs_agree_with_ranks_and_skip_forbidden_ones(seed, count):
    rng = np.random.default_rng(seed)
    squares = np.where(rng.random((5, 7)) < 0.3, np.inf, rng.random((5, 7)))
    for marked, axis in zip(nearest_pairs(squares, count), (1, 0), strict=True):
        ranks = squares.argsort(axis).argsort(axis)
        np.testing.assert_array_equal(marked, (ranks < count) & np.isfinite(squares))


@quick
@given(seeds)
def test_the_weighted_median_is_the_median_of_repeated_values(seed):
    rng = np.random.default_rng(seed)
    values, repeats = rng.random(9), 2 * rng.integers(1, 9, 9) + 1
    assert weighted_median(values, repeats) == np.median(np.repeat(values, repeats))


def test_populations_weigh_the_same_whatever_their_size():
    kinds = np.repeat([0, 1, 2], [60, 20, 2])
    weights = population_weights(2.0 * (kinds[:, None] != kinds), DEFAULTS)
    np.testing.assert_allclose(np.bincount(kinds, weights), 1 / 3, atol=0.06)
