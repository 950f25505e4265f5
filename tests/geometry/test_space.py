import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components, floyd_warshall
from scipy.spatial.distance import cdist

from sgw._method.geometry.layout import RANDOM_SAMPLE, Layout
from sgw._method.geometry.space import build_space
from sgw._method.matching.shape.coarse import CoarseShape
from sgw._settings import DEFAULTS


def space_of(points, **layout):
    return build_space(np.asarray(points, np.float32), Layout(**layout), DEFAULTS, np.random.default_rng(0))


def test_distances_blend_shortest_paths_and_straight_lines():
    points = np.random.default_rng(0).normal(size=(60, 3))
    space = space_of(points, downsample=None, n_neighbors=5)
    lengths = space.graph.toarray().astype(float)
    hop = DEFAULTS.hop_share
    along = floyd_warshall(np.where(lengths > 0, hop + (1 - hop) * lengths / lengths[lengths > 0].mean(), 0))
    straight, share = cdist(points, points), DEFAULTS.straight_share
    expected = (1 - share) * along / along.mean() + share * straight / straight.mean()
    np.testing.assert_allclose(CoarseShape.of(space, space.landmark_distances).distances, expected, atol=1e-5)


def test_a_graph_in_many_pieces_is_joined_by_its_shortest_gaps():
    offsets = np.repeat(10.0 * np.arange(25), 4)
    space = space_of((offsets + np.tile([0, 0.1, 0.2, 0.3], 25))[:, None], n_neighbors=2)
    assert connected_components(space.graph)[0] == 1
    np.testing.assert_allclose(space.graph.data[space.graph.data > 1], [9.7] * 48, rtol=1e-4)


def test_equidistant_clusters_stay_equidistant():
    noise = 0.01 * np.random.default_rng(0).normal(size=(90, 3))
    space = space_of(np.repeat(np.eye(3), 30, axis=0) + noise, cells=np.array([0, 30, 60]), n_neighbors=10)
    between = CoarseShape.of(space, space.landmark_distances).distances[np.triu_indices(3, 1)]
    assert between.max() < 1.2 * between.min()


@pytest.mark.parametrize("downsample", ["geosketch", "mapper"])
@pytest.mark.parametrize("dimensions", [1, 2, 20])
def test_landmarks_weigh_their_cells_and_reach_a_rare_population(downsample, dimensions):
    points = np.random.default_rng(0).normal(size=(1000, dimensions))
    points[:10] += 30
    space = space_of(points, downsample=downsample, n_landmarks=40)
    assert 20 <= len(set(space.landmarks)) == len(space.landmarks) <= 40
    assert space.weights[space.landmarks < 10].sum() == pytest.approx(0.01)
    assert space.weights.sum() == pytest.approx(1)


def test_cells_beyond_the_sample_count_and_join_the_graph():
    n = RANDOM_SAMPLE + 3000
    points = np.random.default_rng(0).normal(size=(n, 2)) + 20 * (np.arange(n) < 2000)[:, None]
    space = space_of(points, n_landmarks=20)
    assert len(space.subsample) == RANDOM_SAMPLE
    assert space.weights[space.landmarks < 2000].sum() == pytest.approx(2000 / n)
    assert connected_components(space.cell_graph())[0] == 1
    assert np.median(np.abs(space.extend(points[space.subsample]) - points)) < 0.01


def test_a_population_that_the_random_sample_misses_gets_a_landmark_of_its_own():
    points = np.random.default_rng(0).standard_normal((200_000, 10), np.float32)
    points[:15, 0] += 14
    space = space_of(points, style="adaptive")
    rare_landmarks = np.flatnonzero(space.landmarks < 15)
    np.testing.assert_array_equal(
        np.flatnonzero(np.isin(space.landmark_of_cell, rare_landmarks)), np.arange(15)
    )


def test_adaptive_landmarks_grow_in_number_with_the_cells():
    points = np.random.default_rng(0).normal(size=(2400, 5))
    few, many = (len(space_of(points[:n], style="adaptive").landmarks) for n in (600, 2400))
    assert many == pytest.approx(4 * few, rel=0.15)


def test_the_users_populations_share_no_landmark_and_no_verdict():
    rng = np.random.default_rng(0)
    populations = rng.choice(3, 400, p=[0.68, 0.3, 0.02])
    space = space_of(rng.normal(size=(400, 3)), populations=populations, style="adaptive")
    codes = populations[space.landmarks]
    np.testing.assert_array_equal(codes[space.landmark_of_cell], populations)
    np.testing.assert_allclose(space.diffuse(1.0 * codes), codes)
