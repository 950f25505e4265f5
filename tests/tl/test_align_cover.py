"""The paper's pipeline."""

import numpy as np
import pytest
from scipy.sparse.csgraph import floyd_warshall
from simulated import accuracy, blobs, line, pair, uneven_blobs

import sgw

CENTRES = [(0, 0), (4, 0), (0, 7), (11, 9), (-8, -6)]


@pytest.mark.parametrize("downsample", ["geosketch", "mapper"])
def test_shared_features_restrict_the_pairs_and_the_cover_does_the_rest(downsample):
    first, second = sgw.tl.align(*pair(), search="gvc", downsample=downsample, copy=True)
    assert min(accuracy(first, second), accuracy(second, first)) > 0.98
    assert not first.uns["sgw"]["landmark_cost"].any()


def test_the_landmark_coupling_is_the_solvers_on_plain_geodesics():
    first, second = uneven_blobs(0), uneven_blobs(1)
    sgw.tl.align(first, second, use_rep="X_emb", search="gvc", n_landmarks=30, rho=0.3)
    record = first.uns["sgw"]
    rows, D1, D2 = record["landmarks"]["first"], *record["landmark_distances"].values()
    geodesics = floyd_warshall(first.obsp["sgw_distances"].astype(float))[np.ix_(rows, rows)]
    np.testing.assert_allclose(D1, geodesics / geodesics.mean(), atol=1e-5)
    options = {name: record["params"][name] for name in ("rho", "epsilon", "gamma", "search")}
    expected = sgw.ot.supervised_gromov_wasserstein(D1, D2, tol=1e-3, **options)
    assert options["search"] == "gvc"
    np.testing.assert_allclose(record["landmark_coupling"], expected.coupling, atol=1e-6)
    assert sgw.tl.rho_path(first, second, rhos=[0.3])["mass"].item() == pytest.approx(expected.mass)


@pytest.mark.parametrize("downsample", ["geosketch", "mapper"])
def test_shapes_alone_find_a_subset_in_another_dimension(downsample):
    first, second = blobs(CENTRES, [60] * 5, 0), blobs(CENTRES[:4], [60] * 4, 1)
    sgw.tl.align(first, second, use_rep="X_emb", search="gvc", downsample=downsample)
    assert min(accuracy(first, second), accuracy(second, first)) > 0.95
    by_seed = []
    for seed in range(1, 6):
        sgw.tl.align(first, second, use_rep="X_emb", search="gvc", downsample=downsample, rng=seed)
        by_seed.append(min(accuracy(first, second), accuracy(second, first)))
    assert np.median(by_seed) > 0.95
    assert min(by_seed) > 0.8


@pytest.mark.parametrize(("root", "sign"), [(0, 1), (199, -1)])
def test_roots_forbid_the_other_direction(root, sign):
    first, second = line(0), line(1)
    sgw.tl.align(first, second, use_rep="X_emb", search="gvc", roots=(0, root), rho=0.2)
    sgw.tl.transfer(first, second, obs="time")
    assert sign * second.obs["time"].corr(second.obs["time_sgw"]) > 0.98


def test_sides_in_plainly_different_units_are_brought_to_one_size():
    first, second, landmarks = uneven_blobs(0), uneven_blobs(0), [np.arange(0, 220, 5)] * 2
    second.obsm["X_emb"] *= 100
    with pytest.warns(sgw.SgwWarning, match="units of the sides as equal, but the first is 0.01 times"):
        sgw.tl.align(first, second, use_rep="X_emb", search="gvc", landmarks=landmarks)
    np.testing.assert_allclose(*first.uns["sgw"]["landmark_distances"].values(), atol=1e-5)
    assert accuracy(first, second) > 0.97
