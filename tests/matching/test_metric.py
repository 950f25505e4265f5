from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sgw._method.geometry.populations import population_weights, weighted_median
from sgw._method.matching.metric import LearnedMetric, fit_metric, learn_metric, nearest_pairs
from sgw._settings import DEFAULTS

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32 - 1)


@quick
@given(seeds)
def test_learned_distances_are_those_of_mahalanobis(seed):
    rng = np.random.default_rng(seed)
    first, second, roots = rng.normal(size=(3, 6, 4))
    metric = LearnedMetric(rng.normal(size=4), rng.uniform(0.5, 2), roots.T @ roots + 0.1 * np.eye(4))
    moved = metric.stretch * second + metric.shift
    expected = cdist(first, moved, "mahalanobis", VI=np.linalg.inv(metric.scatter))
    np.testing.assert_allclose(metric.squares(first, second), expected**2, atol=1e-8)


def test_a_known_shift_and_stretch_are_found_without_being_told_the_pairs():
    rng = np.random.default_rng(0)
    first, shift = 20 * rng.normal(size=(30, 8)), 5 * rng.normal(size=8)
    everything = np.ones((30, 30), bool)
    positions, single = [first, (first - shift) / 1.2], replace(DEFAULTS, n_mutual=1)
    found = learn_metric(positions, np.eye(8), everything, ~everything, single)
    np.testing.assert_array_equal(found.anchors, np.eye(30))
    assert found.metric.stretch == pytest.approx(1.2, rel=1e-3)
    np.testing.assert_allclose(found.metric.shift, shift, atol=0.01)


def test_one_population_moves_nothing_unless_it_is_known_to_be_shared():
    rng = np.random.default_rng(0)
    first, everything = 0.1 * rng.normal(size=(30, 8)), np.ones((30, 30), bool)
    arguments = [first, first - 3], np.eye(8), everything, ~everything, DEFAULTS
    np.testing.assert_allclose(learn_metric(*arguments).metric.shift, 0, atol=0.01)
    np.testing.assert_allclose(learn_metric(*arguments, is_overlap_known=True).metric.shift, 3, atol=0.1)


def test_two_types_that_anchor_each_other_for_want_of_better_do_not_bend_the_shift():
    first, everything = 20 * np.random.default_rng(0).normal(size=(12, 8)), np.ones((12, 12), bool)
    second = first - 2
    second[0, 0] += 15
    found = learn_metric([first, second], np.eye(8), everything, ~everything, replace(DEFAULTS, n_mutual=1))
    assert found.anchors[0, 0]
    np.testing.assert_allclose(found.metric.moved(second)[1:], first[1:], atol=0.05)


def test_a_direction_in_which_partners_disagree_fades():
    rng = np.random.default_rng(0)
    first = 30 * rng.normal(size=(2000, 2))
    ends = [first, first + [4, 0] * rng.normal(size=(2000, 1))]
    metric = fit_metric(ends, np.eye(2000) / 2000, np.eye(2), fading=0.5)
    np.testing.assert_allclose(metric.whitening, np.diag([1 / np.sqrt(1 + 0.5 * 16), 1]), atol=0.02)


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


def test_a_large_population_that_has_moved_anchors_beyond_its_facing_edge():
    rng = np.random.default_rng(0)
    first, second = (
        np.repeat(20 * np.eye(2, 10), 200, axis=0) + rng.normal(size=(400, 10)) for _ in range(2)
    )
    second[200:, -1] += 4
    free = np.ones((400, 400), bool)

    def anchored(settings):
        return learn_metric([first, second], np.eye(10), free, ~free, settings).anchors

    wide, narrow = anchored(DEFAULTS), anchored(replace(DEFAULTS, mutual_share=0))
    assert not wide[:200, 200:].any()
    assert wide[200:].any(axis=1).mean() > 0.8
    assert narrow[200:].any(axis=1).mean() < 0.5
