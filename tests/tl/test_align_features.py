import numpy as np
import pytest
from simulated import accuracy, align_quietly, cells, pair, plan, snapshot

import sgw


def test_shared_types_match_and_the_others_do_not(aligned_pair):
    first, second = aligned_pair
    assert accuracy(first, second) == accuracy(second, first) == 1
    np.testing.assert_allclose(first.uns["sgw"]["overlap"], [0.8, 0.8])
    assert first.uns["sgw"]["ambiguous"] is False
    assert first.uns["sgw"]["converged"] is True
    assert first.uns["sgw"]["params"]["mode"] == "shared_features"


def test_fields_agree_with_the_coupling_and_respect_the_marginals(aligned_pair, expected_plan):
    for axis, adata in zip((1, 0), aligned_pair, strict=True):
        np.testing.assert_allclose(adata.obs["sgw_mass"], expected_plan.sum(axis=axis))
        np.testing.assert_array_equal(adata.obs["sgw_matched"], expected_plan.any(axis=axis))
        assert adata.obs["sgw_mass"].max() <= (1 + 1e-9) / adata.n_obs
        graph = adata.obsp["sgw_distances"]
        assert (graph != graph.T).nnz == 0
        assert graph.getnnz(axis=1).min() >= adata.uns["sgw"]["params"]["n_neighbors"][0]
    assert aligned_pair[0].uns["sgw"]["mass"] == pytest.approx(expected_plan.sum())


@pytest.mark.parametrize("options", [{}, {"rho": 0.25}, {"shared_features": False}])
def test_the_landmark_coupling_obeys_the_rho_it_reports(options):
    record = align_quietly(*pair(), copy=True, **options)[0].uns["sgw"]
    coupling, distances, weights = (
        record[f"landmark_{name}"] for name in ("coupling", "distances", "weights")
    )
    i, j = coupling.nonzero()
    worst = np.abs(distances["first"][np.ix_(i, i)] - distances["second"][np.ix_(j, j)]).max()
    assert (
        0.5 * record["params"]["rho"]
        < worst
        <= record["params"]["rho"]
        == options.get("rho", record["params"]["rho"])
    )
    assert (coupling.sum(axis=1) <= weights["first"] + 1e-9).all()
    assert (coupling.sum(axis=0) <= weights["second"] + 1e-9).all()


@pytest.mark.parametrize("kinds", [("AB", "CD"), ("ABC", "DEF"), ("A", "BCD")])
def test_nothing_in_common_leaves_everything_unmatched(kinds):
    first, second = (cells(dict.fromkeys(types, 80), seed) for seed, types in enumerate(kinds))
    with pytest.warns(sgw.SgwWarning, match="share no population"):
        sgw.tl.align(first, second)
    assert not plan(first, second).any()
    assert accuracy(first, second) == 1


def test_one_population_a_side_is_matched_with_a_warning():
    first, second = cells({"A": 100}, 1, 0.1), cells({"A": 100}, 2, 0.1)
    with pytest.warns(sgw.SgwWarning, match="each look like a single population"):
        sgw.tl.align(first, second)
    assert second.obs["sgw_matched"].mean() > 0.95


def test_one_population_is_found_among_several():
    first, second = cells({"B": 100}, 1), cells({"A": 60, "B": 60, "C": 60}, 2)
    sgw.tl.align(first, second)
    assert accuracy(first, second) == accuracy(second, first) == 1


def test_an_unshared_branch_is_unmatched_and_pseudotime_carries():
    first, second = sgw.datasets.branching_trajectory()
    sgw.tl.align(first, second)
    sgw.tl.transfer(first, second, obs="pseudotime")
    assert (second.obs["sgw_matched"] == second.obs["has_counterpart"]).mean() > 0.97
    assert second.obs["pseudotime"].corr(second.obs["pseudotime_sgw"]) > 0.97


def test_a_joint_embedding_replaces_the_features():
    first, second = pair()
    for seed, adata in enumerate((first, second)):
        places = np.eye(5)[[ord(kind) - 65 for kind in adata.obs["kind"]]]
        adata.obsm["X_joint"] = places + 0.1 * np.random.default_rng(seed).normal(size=places.shape)
        adata.X = None
    sgw.tl.align(first, second, joint_rep="X_joint")
    assert accuracy(first, second) == 1
    assert first.uns["sgw"]["params"]["mode"] == "joint_rep"


def test_labels_overrule_misleading_features():
    first, second = pair()
    first.obs["known"] = first.obs["kind"]
    second.obs["known"] = second.obs["kind"].astype(str).replace({"E": "D", "B": "other"})
    with pytest.warns(sgw.SgwWarning, match="'other' only in `adata2`"):
        sgw.tl.align(first, second, labels="known")
    sgw.tl.transfer(first, second, obs="kind")
    assert (second.obs["kind_sgw"][second.obs["kind"] == "E"] == "D").mean() > 0.9
    assert not second.obs["sgw_matched"][second.obs["kind"] == "B"].any()


@pytest.mark.parametrize(
    "options",
    [
        {"downsample": "mapper"},
        {"downsample": None},
        {"n_landmarks": 25},
        {"n_landmarks": 10_000, "n_neighbors": 10_000, "n_pcs": 10_000},
        {"landmarks": (np.arange(0, 200, 4), [f"s2c{row}" for row in range(0, 200, 3)])},
    ],
)
def test_every_choice_of_landmarks_finds_the_answer(options):
    first, second = sgw.tl.align(*pair(), copy=True, **options)
    assert accuracy(first, second) > 0.98
    if "landmarks" in options:
        np.testing.assert_array_equal(first.uns["sgw"]["landmarks"]["second"], np.arange(0, 200, 3))


def test_copy_leaves_the_objects_alone_and_in_place_adds_only_our_fields():
    first, second = pair()
    before = snapshot(first), snapshot(second)
    sgw.tl.align(first, second, copy=True)
    assert (snapshot(first), snapshot(second)) == before
    assert sgw.tl.align(first, second) is None
    fields = "status", "population", "matched", "mass", "novelty", "id"
    first.obs = first.obs.drop(columns=[f"sgw_{field}" for field in fields])
    del first.uns["sgw"], first.obsp["sgw_distances"]
    assert snapshot(first) == before[0]


@pytest.mark.parametrize(
    ("options", "said"), [({}, "80 shared features"), ({"shared_features": False}, "geometry alone")]
)
def test_the_log_says_what_was_used(log, options, said):
    align_quietly(*pair(20), **options)
    assert "`adata1.X` looks like counts" in log[0]
    assert said in log[2]
