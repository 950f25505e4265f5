"""The sketch of the `geosketch` package, and ours on a grid."""

import anndata as ad
import geosketch
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from simulated import align_quietly

import sgw
from sgw._method.geometry import landmarks
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.space import build_space
from sgw._settings import DEFAULTS


def blood(seed):
    return ad.concat(sgw.datasets.pbmc_pair()).obsm["X_pca"][:, :30]


def uneven_clusters(seed):
    rng = np.random.default_rng(seed)
    sizes = [3000, 1500, 600, 300, 100, 60, 30, 30]
    return np.repeat(rng.normal(0, 4, (len(sizes), 20)), sizes, axis=0) + rng.normal(size=(sum(sizes), 20))


def thinning_curve(seed):
    rng = np.random.default_rng(seed)
    times = rng.beta(1, 3, 4000)
    return np.column_stack([np.cos(6 * times), np.sin(6 * times), 3 * times]) + rng.normal(0, 0.05, (4000, 3))


def as_object(points):
    return ad.AnnData(np.zeros((len(points), 1)), obsm={"X_emb": points})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sketch", [landmarks.by_geosketch, landmarks.by_grid_sketch])
def test_a_geometric_sketch_follows_area_and_not_density(sketch, seed):
    rng = np.random.default_rng(seed)
    points = rng.random((1000, 2)) + np.where(np.arange(1000)[:, None] < 200, [3, 0], 0)
    picked = sketch(points, 40, rng)
    assert len(np.unique(picked, axis=0)) == 40
    assert (cdist(picked, points).min(axis=1) == 0).all()
    assert 14 <= (picked[:, 0] > 2).sum() <= 26  # half of the area, with a fifth of the points


@pytest.mark.parametrize("seed", range(3))
def test_the_packages_sketch_is_what_the_package_gives_when_called_plainly(seed):
    points = uneven_clusters(seed)[::5]
    picked = landmarks.by_geosketch(points, 50, np.random.RandomState(seed))
    components = landmarks.principal_components(points, landmarks.N_SKETCHED_COMPONENTS)
    np.testing.assert_array_equal(picked, points[geosketch.gs(components, 50, seed=seed)])


@pytest.mark.parametrize("make_points", [blood, uneven_clusters, thinning_curve])
def test_our_landmarks_cover_the_cells_as_well_as_the_packages(make_points):
    def gaps(seed, layout):
        """Return the mean and the 99th percentile of the cells' distances to their landmarks."""
        points = make_points(seed).astype(np.float32)
        centres = build_space(points, layout, DEFAULTS, np.random.default_rng(seed)).centres
        distances = cdist(points, centres).min(axis=1)
        return distances.mean(), np.quantile(distances, 0.99)

    on_grid = np.mean([gaps(seed, Layout()) for seed in range(3)], axis=0)
    by_package = np.mean([gaps(seed, Layout(uses_geosketch_package=True)) for seed in range(3)], axis=0)
    assert (on_grid < 1.1 * by_package).all(), on_grid / by_package


def test_the_package_serves_the_papers_pipeline_and_pp_landmarks_only(monkeypatch):
    counts, by_package = [], landmarks.by_geosketch

    def counting(points, n_landmarks, rng):
        counts.append(n_landmarks)
        return by_package(points, n_landmarks, rng)

    monkeypatch.setattr(landmarks, "by_geosketch", counting)
    first, second = (as_object(thinning_curve(seed)[:200]) for seed in (0, 1))
    align_quietly(first, second, joint_rep="X_emb", n_landmarks=10)
    align_quietly(first, second, use_rep="X_emb", n_landmarks=20, search="gvc")
    sgw.pp.landmarks(first, use_rep="X_emb", n_landmarks=30)
    assert counts == [20, 20, 30]


def test_the_package_is_kept_from_numpys_global_generator(monkeypatch):
    for name in ("seed", "choice", "get_state", "set_state"):
        monkeypatch.setattr(np.random, name, lambda *_: pytest.fail("the global generator was used"))
    adata = as_object(thinning_curve(0)[:500])
    for key, seed in (("first", 0), ("again", 0), ("other", 1)):
        sgw.pp.landmarks(adata, use_rep="X_emb", n_landmarks=30, key_added=key, rng=seed)
    assert (adata.obs["first"] == adata.obs["again"]).all()
    assert (adata.obs["first"] != adata.obs["other"]).any()


@pytest.mark.parametrize(
    ("points", "n_expected"),
    [
        (np.indices((12, 12)).reshape(2, -1).T, 20),  # integers, on which no size of box gives 20 boxes
        (np.repeat(np.arange(12.0).reshape(6, 2) ** 2, 30, axis=0), 6),  # fewer distinct cells than landmarks
        (np.column_stack([np.linspace(1, 2, 100), np.ones(100)]), 20),  # a constant column
    ],
)
def test_input_that_the_package_cannot_take_gets_distinct_landmarks_in_silence(points, n_expected, capsys):
    adata = as_object(points)
    sgw.pp.landmarks(adata, use_rep="X_emb", n_landmarks=20)
    assert len(np.unique(points[adata.obs["sgw_landmark"]], axis=0)) == n_expected
    assert adata.obs["sgw_landmark"].sum() == n_expected
    assert capsys.readouterr().err == ""
