"""By shape: what a few labels or roots add, and what is said when nothing fits."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from simulated import accuracy, align_quietly, assert_same_plan, blobs, embedded, plan
from sklearn.neighbors import NearestCentroid

import sgw

SIZES = [150, 100, 100, 60, 60, 40, 40, 40]


def scattered(seed, spread=1.0):
    """Eight types whose places have nothing to do with those of another seed."""
    return blobs(spread * np.random.default_rng(seed).normal(size=(8, 12)), SIZES, seed)


def with_known(adata, count):
    adata.obs["known"] = adata.obs["kind"].where(adata.obs.groupby("kind", observed=True).cumcount() < count)
    return adata


@pytest.mark.parametrize("seed", range(2))
def test_five_labels_a_type_beat_their_nearest_centroid(seed):
    first, second = with_known(scattered(seed), 1000), with_known(scattered(seed + 2, 0.25), 5)
    points, known = second.obsm["X_emb"], second.obs["known"].notna()
    plain = NearestCentroid().fit(points[known], second.obs["known"][known].astype(str)).predict(points)
    align_quietly(first, second, use_rep="X_emb", labels="known")
    assert accuracy(first, second) > (plain == second.obs["kind"]).mean() + 0.02


def test_shapes_that_do_not_correspond_are_reported_with_low_confidence():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 400)
    curve = embedded(np.column_stack([time, 0.02 * rng.normal(size=400)]), 0, time=time)
    ball = embedded(rng.normal(size=(400, 6)), 1)
    with pytest.warns(sgw.AmbiguityWarning, match="is a guess.*`links`.*`labels`.*`pairs`"):
        sgw.tl.align(curve, ball, use_rep="X_emb")
    sgw.tl.transfer(curve, ball, obs="time")
    assert ball.uns["sgw"]["ambiguous"]
    assert ball.obs["time_sgw_confidence"].max() < 0.5


def time_course(start, end, seed):
    """Part of a curve along which cells linger at uneven intervals."""
    rng = np.random.default_rng(seed)
    stops = np.array([0, 0.3, 0.38, 0.55, 0.6, 0.72, 1])
    time = np.r_[rng.random(400), rng.choice(stops, 400) + 0.015 * rng.normal(size=400)]
    time = np.sort(time[(time > start) & (time < end)])
    curve = np.column_stack([np.cos(3 * time), np.sin(3 * time), np.abs(time - 0.45) * 3])
    return embedded(curve + 0.02 * rng.normal(size=curve.shape), seed, seed % 2, time=time)


@pytest.mark.parametrize("clue", ["roots", "pairs"])
def test_staggered_time_courses_meet_in_the_middle(clue):
    first, second = time_course(0, 0.8, 0), time_course(0.2, 1, 1)
    pairs = [
        tuple((side.obs["time"] - time).abs().idxmin() for side in (first, second)) for time in (0.3, 0.72)
    ]
    sgw.tl.align(first, second, use_rep="X_emb", **{clue: (0, 0) if clue == "roots" else pairs})
    sgw.tl.transfer(first, second, obs="time")
    errors = (second.obs["time_sgw"] - second.obs["time"]).abs()[second.obs["time"] < 0.75]
    assert errors.fillna(1).mean() < 0.05
    assert first.obs["sgw_matched"][first.obs["time"] < 0.1].mean() < 0.1
    assert second.obs["sgw_matched"][second.obs["time"] > 0.9].mean() < 0.1


def test_a_cut_of_a_centred_embedding_keeps_its_lengths():
    points = np.random.default_rng(0).normal(size=(100, 10)) + np.linspace(1, 9, 100)[:, None] * np.eye(10)[0]
    sides = [ad.AnnData(obsm={"X_pca": points}, obs={"row": range(100)}) for _ in range(2)]
    align_quietly(*sides, use_rep="X_pca")
    ratios = pdist(sides[0].uns["sgw"]["points"]["first"]) / pdist(points)
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-4)


def test_the_depth_of_a_row_of_loadings_changes_nothing():
    rng, sides = np.random.default_rng(0), []
    for seed in range(2):
        kinds = rng.permutation(np.repeat(np.arange(4), [90, 60, 40, 30]))
        loadings = np.random.default_rng(5).gamma(1, size=(4, 10))[kinds] * rng.lognormal(0, 0.2, (220, 10))
        sides.append(embedded(loadings, seed, kind=pd.Categorical(kinds)))
        sides[-1].obsm["X_deep"] = loadings * rng.lognormal(0, 1, (220, 1))
        sides[-1].obsm["X_unit"] = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    expected = plan(*align_quietly(*sides, use_rep="X_unit", copy=True))
    align_quietly(*sides, use_rep="X_deep")
    assert_same_plan(plan(*sides), expected)
    assert accuracy(*sides) > 0.97
