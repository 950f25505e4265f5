import numpy as np
import pytest
from simulated import accuracy, line, uneven_blobs

import sgw


def test_geodesics_grow_along_a_line():
    adata = line(0)
    sgw.pp.geodesics(adata, landmarks=[0, 100, 199], use_rep="X_emb")
    expected = np.abs(adata.obs["time"].to_numpy()[:, None] - adata.obs["time"].to_numpy()[[0, 100, 199]])
    assert np.corrcoef(adata.obsm["sgw_geodesics"].ravel(), expected.ravel())[0, 1] > 0.99


@pytest.mark.parametrize("reused", [{"landmarks": "sgw_landmark"}, {"geodesics": "sgw_geodesics"}])
def test_align_reuses_the_steps_even_after_sorting(reused):
    sides = [uneven_blobs(0), uneven_blobs(1)]
    for adata in sides:
        sgw.pp.landmarks(adata, use_rep="X_emb", n_landmarks=40)
        sgw.pp.geodesics(adata, use_rep="X_emb")
    first, second = sides[0][::-1].copy(), sides[1]
    sgw.tl.align(first, second, use_rep="X_emb", **reused)
    assert (
        sorted(first.uns["sgw"]["landmarks"]["first"]) == np.flatnonzero(first.obs["sgw_landmark"]).tolist()
    )
    assert accuracy(first, second) > 0.98


def test_given_geodesics_are_the_ones_used_and_stale_ones_are_refused():
    first, second = uneven_blobs(0), uneven_blobs(1)
    for adata in (first, second):
        points = adata.obsm["X_emb"]
        adata.obsm["straight"] = np.linalg.norm(points[:, None] - points, axis=2)
    sgw.tl.align(first, second, use_rep="X_emb", geodesics="straight")
    stored = first.uns["sgw"]["landmark_distances"]["first"]
    np.testing.assert_allclose(
        stored / stored.mean(), first.obsm["straight"] / first.obsm["straight"].mean(), atol=1e-5
    )
    with pytest.raises(ValueError, match=r"call `sgw.pp.geodesics` again"):
        sgw.tl.align(first[1:], second, use_rep="X_emb", geodesics="straight")
