"""The pieces of the registration, against independent answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import orthogonal_procrustes
from scipy.stats import ortho_group, pearsonr

from sgw._method.tissue.affine import composed, inverse, moved, procrustes, scale_of
from sgw._method.tissue.fit import Fit
from sgw._method.tissue.images import ImagePair, pixel_size
from sgw._settings import DEFAULTS


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from([2, 3]), st.floats(0.01, 100))
def test_procrustes_agrees_with_scipy_and_maps_can_be_undone(seed, n_dimensions, scale):
    rng = np.random.default_rng(seed)
    sources, turn = rng.normal(size=(20, n_dimensions)), ortho_group.rvs(n_dimensions, random_state=rng)
    targets = scale * (sources @ turn + 0.1 * rng.normal(size=sources.shape) + 5)
    expected = orthogonal_procrustes(*(points - points.mean(axis=0) for points in (sources, targets)))[0]
    handedness = np.sign(np.linalg.det(expected))
    found = procrustes(sources, targets, True)[int(handedness < 0)]
    np.testing.assert_allclose(found[:-1] / scale_of(found), expected, atol=1e-9)
    np.testing.assert_allclose(moved(sources, found).mean(axis=0), targets.mean(axis=0))
    np.testing.assert_allclose(moved(sources, composed(found, inverse(found))), sources, atol=1e-9)
    assert scale_of(found) == pytest.approx(scale, rel=0.1)
    assert np.linalg.det(procrustes(sources, targets, False)[:, :-1]) == pytest.approx([1, -1])


@pytest.mark.parametrize("n_dimensions", [2, 3])
def test_a_score_is_the_mean_fisher_z_times_the_root_of_the_overlap(n_dimensions):
    rng = np.random.default_rng(0)
    places = list(rng.random((2, 2000, n_dimensions)))
    values = [
        np.sin(coordinates @ rng.normal(size=(n_dimensions, 1)) * [3, 5, 8]).astype("f4")
        for coordinates in places
    ]
    pair = ImagePair.of(places, values, np.zeros((0, 2), int), pixel_size(places, 500), DEFAULTS)
    fit = Fit.of(pair, 1, 300, rng)
    poses = np.eye(n_dimensions + 1, n_dimensions) + np.zeros((40, 1, 1))
    poses[:, -1] = 2 * rng.normal(size=(40, n_dimensions))
    expected = []
    for pose in poses:
        pixels, on = pair.images[0].locate(moved(fit.probes, pose))
        rows = fit.lookup.reshape(pair.images[0].inside.shape)[tuple(pixels[on].T)]
        r = [
            pearsonr(*columns)[0] for columns in zip(fit.values[rows].T, fit.probe_values[on].T, strict=True)
        ]
        z = np.arctanh(DEFAULTS.surest_correlation * np.array(r)) @ pair.weights
        expected.append(max(z, 0) * np.sqrt(max(on.sum() / 300 - DEFAULTS.min_section_overlap, 0)))
    assert max(expected) > 0.02
    np.testing.assert_allclose(fit.scores(poses), expected, atol=1e-3)
