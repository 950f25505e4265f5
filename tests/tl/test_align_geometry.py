import numpy as np
import pytest
from simulated import accuracy, align_quietly, blobs, embedded, line, plan, uneven_blobs

import sgw

TRIANGLE = 5 * np.eye(3)


def direction(first, second, key="sgw"):
    sgw.tl.transfer(first, second, obs="time", key=key)
    return second.obs["time"].corr(second.obs[f"time_{key}"])


def test_uneven_clusters_are_matched_across_dimensions_without_doubt():
    first, second = uneven_blobs(0), uneven_blobs(1)
    second.obsm["other"] = 1000 * second.obsm.pop("X_emb")
    sgw.tl.align(first, second, use_rep=("X_emb", "other"))
    assert accuracy(first, second) > 0.98
    assert first.uns["sgw"]["ambiguous"] is False
    assert second.obs["kind_sgw_confidence"].median() > 0.9


@pytest.mark.parametrize("extra", [40, 80])
def test_a_cluster_without_a_counterpart_is_left_out(extra):
    first = uneven_blobs(0)
    second = blobs([(0, 0), (4, 0), (0, 7), (11, 9), (-8, -6)], [90, 60, 40, 30, extra], 1)
    align_quietly(first, second, use_rep="X_emb")
    assert accuracy(first, second) > 0.95


def test_a_bent_trajectory_is_followed_along_its_length():
    sides = []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        time = rng.beta(1, 2, 400)
        curve = np.column_stack([np.cos(4 * time), np.sin(4 * time)] if seed else [4 * time, 0 * time])
        sides.append(embedded(curve + 0.03 * rng.normal(size=curve.shape), seed, time=time))
    align_quietly(*sides, use_rep="X_emb")
    assert direction(*sides) > 0.97


def test_an_even_line_is_ambiguous_and_its_runner_up_is_the_reverse():
    first, second = line(0), line(1)
    with pytest.warns(sgw.AmbiguityWarning, match="`roots`.*solution=1"):
        sgw.tl.align(first, second, use_rep="X_emb")
    sgw.tl.align(first, second, use_rep="X_emb", solution=1, key_added="other")
    assert first.uns["sgw"]["ambiguous"] is first.uns["other"]["ambiguous"] is True
    assert direction(first, second) * direction(first, second, "other") < -0.98
    assert second.obs["time_sgw_confidence"][:40].max() < 0.75
    table = sgw.get.solutions(first, second, key="other")
    assert table["chosen"].tolist()[:2] == [False, True]
    assert table["loss_ratio"][0] == 1 <= table["loss_ratio"][1] < 1.18
    assert table["difference"][0] > 0.5 > table["difference"][1] == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("root", "sign"), [(3, 1), (196, -1)])
def test_a_root_on_each_side_sets_the_direction(seed, root, sign):
    first, second = line(2 * seed), line(2 * seed + 1)
    sgw.tl.align(first, second, use_rep="X_emb", roots=(first.obs_names[0], second.obs_names[root]))
    assert sign * direction(first, second) > 0.98
    assert second.obs["time_sgw_confidence"].median() > 0.8


def test_a_root_overrules_a_shape_that_fits_better_the_other_way():
    sides = []
    for seed in range(2):
        time = np.sort(np.random.default_rng(seed).beta(1, 2, 300))
        noise = 0.01 * np.random.default_rng(seed).normal(size=300)
        sides.append(
            embedded(np.column_stack([1 - time[::-1] if seed else time, noise]), seed, time=np.arange(300.0))
        )
    align_quietly(*sides, use_rep="X_emb", roots=(0, 0))
    # How far the two overlap stays in doubt, but neither the best nor a close rival runs the other way.
    for solution in {0, *sgw.get.solutions(*sides).query("loss_ratio < 1.25")["solution"]}:
        align_quietly(*sides, use_rep="X_emb", roots=(0, 0), solution=solution)
        assert direction(*sides) > 0.9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("prior", ["five labels a type", "pairs"])
def test_a_few_known_cells_settle_clusters_that_look_alike(seed, prior):
    first, second = blobs(TRIANGLE, [70] * 3, 2 * seed), blobs(TRIANGLE, [70] * 3, 2 * seed + 1)
    for adata in (first, second):
        adata.obs["known"] = adata.obs["kind"].where(adata.obs.groupby("kind", observed=True).cumcount() < 5)
    pairs = [tuple(adata.obs["kind"].eq(kind).idxmax() for adata in (first, second)) for kind in "AB"]
    sgw.tl.align(
        first, second, use_rep="X_emb", **({"pairs": pairs} if prior == "pairs" else {"labels": "known"})
    )
    assert accuracy(first, second) > 0.98
    if prior == "pairs":
        assert set(pairs) <= set(
            sgw.get.matches(first, second)[["cell", "match"]].itertuples(index=False, name=None)
        )


@pytest.mark.parametrize("n_known", [5, 1000])
def test_labels_hold_when_proportions_differ_and_a_type_is_missing(n_known):
    first = blobs(5 * np.eye(4)[:3], [200, 40, 60], 0)
    second = blobs(5 * np.eye(4), [40, 200, 60, 50], 1)
    for adata in (first, second):
        adata.obs["known"] = adata.obs["kind"].where(
            adata.obs.groupby("kind", observed=True).cumcount() < n_known
        )
    with pytest.warns(sgw.SgwWarning, match="'D' only in `adata2`"):
        sgw.tl.align(first, second, use_rep="X_emb", labels="known")
    assert accuracy(first, second) > 0.97
    assert accuracy(second, first) > 0.97


@pytest.mark.parametrize("factor", [1e-6, 1e6, 1e-30])
def test_the_scale_of_an_embedding_changes_nothing(factor):
    first, second = uneven_blobs(0), uneven_blobs(1)
    expected = plan(*sgw.tl.align(first, second, use_rep="X_emb", copy=True))
    second.obsm["X_emb"] *= factor
    np.testing.assert_allclose(
        plan(*sgw.tl.align(first, second, use_rep="X_emb", copy=True)), expected, atol=1e-7
    )


def test_a_tiny_rho_says_that_next_to_nothing_matched():
    first, second = uneven_blobs(0), uneven_blobs(1)
    with pytest.warns(sgw.SgwWarning, match="`rho` = 1e-09 may be too small"):
        sgw.tl.align(first, second, use_rep="X_emb", rho=1e-9)
    assert second.obs["sgw_matched"].mean() < 0.05
    assert np.isfinite(plan(first, second)).all()


def test_rho_path_repeats_the_alignment_at_its_rho_and_grows_with_rho():
    first, second = uneven_blobs(0), uneven_blobs(1)
    fresh = sgw.tl.rho_path(first, second, use_rep="X_emb")
    assert "sgw" not in first.uns
    assert fresh["mass"].iloc[0] < 0.6 < 0.95 < fresh["mass"].iloc[-1]
    assert (fresh["distortion"] <= fresh["rho"]).all()
    sgw.tl.align(first, second, use_rep="X_emb")
    record = first.uns["sgw"]
    stored = sgw.tl.rho_path(second, first, rhos=[record["params"]["rho"]])
    assert stored["mass"].item() == pytest.approx(record["landmark_coupling"].sum())
