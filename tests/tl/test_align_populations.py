"""Which populations are matched, and which are left out."""

import anndata as ad
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import accuracy, align_quietly, cells, clouds, pair, plan

import sgw

CENTRES = 3 * np.random.default_rng(0).normal(size=(8, 20))


def least_accuracy_of_a_type(source, target):
    return min(
        accuracy(source, target[target.obs["kind"] == kind].copy()) for kind in set(target.obs["kind"])
    )


def test_novelty_is_high_just_where_cells_are_left_out(aligned_pair):
    for adata in aligned_pair:
        novelty, alone = adata.obs["sgw_novelty"], adata.obs["kind"].isin(["D", "E"])
        assert 0 <= novelty[~alone].min() < novelty[~alone].max() < 0.1
        assert 0.8 < novelty[alone].min() <= novelty[alone].max() <= 1


def test_novelty_grows_with_the_distance_from_the_nearest_counterpart():
    first, novelties = clouds(CENTRES[:5], [100] * 5, 1), []
    for distance in (0, 4, 8, 16):
        centres = CENTRES[:5].copy()
        centres[0] += distance * np.linalg.svd(centres)[2][-1]
        second = clouds(centres, [100] * 5, 2)
        runs = [sgw.tl.align(first, second, joint_rep="X_joint", copy=True, rng=rng)[1] for rng in range(4)]
        novelty = sum(run.obs["sgw_novelty"] for run in runs) / len(runs)  # one run's varies by 0.01
        novelties.append(novelty[second.obs["kind"] == "A"].mean())
    assert novelties == sorted(novelties)
    others = novelty[second.obs["kind"] != "A"].mean()
    assert novelties[0] == pytest.approx(others, abs=0.04)
    assert novelties[0] < 0.15 < 0.9 < novelties[-1]


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.floats(0, 1.5))
def test_any_mixture_of_distinct_types_is_sorted_out(seed, batch_effect):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(25, 150, (2, 8))
    sizes[0, rng.integers(4)] = sizes[1, 4 + rng.integers(4)] = 0
    first = clouds(CENTRES, sizes[0], seed)
    second = clouds(CENTRES, sizes[1], seed + 1, batch_effect * rng.normal(size=20))
    sgw.tl.align(first, second, joint_rep="X_joint")
    assert min(accuracy(first, second), accuracy(second, first)) > 0.99
    for adata in (first, second):
        np.testing.assert_array_equal(adata.obs["sgw_novelty"] < 0.5, adata.obs["sgw_matched"])


def test_a_type_that_is_thirty_times_commoner_on_one_side_is_matched():
    first, second = cells({"A": 750, "B": 25, "C": 60}, 1), cells({"A": 25, "B": 750, "C": 60}, 2)
    sgw.tl.align(first, second)
    assert accuracy(first, second) == accuracy(second, first) == 1


def test_thirty_cells_among_sixty_thousand_are_judged_on_their_own():
    first = clouds(CENTRES, [30_000, 20_000, 9_000, 1_000, 30, 30], 1)
    second = clouds(CENTRES, [20_000, 30_000, 9_000, 1_000, 30, 0, 30], 2, shift=0.5)
    sgw.tl.align(first, second, joint_rep="X_joint")
    assert min(least_accuracy_of_a_type(first, second), least_accuracy_of_a_type(second, first)) > 0.9


@pytest.mark.parametrize(("sample_effect", "extra"), [(12, ([50], [])), (6, ([], [50]))])
def test_every_sample_of_a_query_is_matched_and_a_type_of_its_own_is_not(sample_effect, extra):
    offset = sample_effect * np.linalg.svd(CENTRES)[2][-1]
    first = clouds(CENTRES, [80] * 5, 1)
    second = ad.concat(
        [clouds(CENTRES, [60] * 5 + extra[0], 2), clouds(CENTRES, [60] * 5 + extra[1], 3, offset)]
    )
    sgw.tl.align(first, second, joint_rep="X_joint")
    assert least_accuracy_of_a_type(first, second) > 0.97


def test_ambient_droplets_get_no_confident_label():
    first, second = cells(dict.fromkeys("ABCD", 80), 1), cells(dict.fromkeys("ABCD", 80), 2)
    droplets = cells({"H": 60}, 3)
    droplets.X = (
        np.random.default_rng(0).poisson(second.X.mean(axis=0) / 2, droplets.shape).astype(np.float32)
    )
    second = ad.concat([second, droplets])
    sgw.tl.align(first, second)
    assert accuracy(first, second[:-60].copy()) == 1
    sgw.tl.transfer(first, second, obs="kind")
    assert not (second.obs["kind_sgw_confidence"][-60:] > 0.9).any()


def test_sisters_are_told_apart_though_each_type_has_a_batch_effect_of_its_own():
    centres = np.zeros((8, 12))
    centres[:, :4] = 14 * np.repeat(np.eye(4), 2, axis=0)
    centres[::2, 4] = 7
    moved = centres.copy()
    moved[:, 5] = [4, -4, -4, 4, 4, -4, -4, 4]
    first, second = clouds(centres, [80] * 8, 1), clouds(moved, [80] * 8, 2)
    sgw.tl.align(first, second, joint_rep="X_joint")
    assert least_accuracy_of_a_type(first, second) > 0.95
    assert first.uns["sgw"]["frame"]["scatter"].diagonal().argmax() == 5


@pytest.mark.parametrize("options", [{}, {"search": "gvc"}, {"shared_features": False}])
def test_full_overlap_leaves_no_cell_out(options):
    first, second = align_quietly(*pair(), overlap="full", copy=True, **options)
    assert first.obs["sgw_matched"].all()
    assert second.obs["sgw_matched"].all()
    if "shared_features" not in options:
        assert accuracy(first, second[second.obs["kind"] != "E"].copy()) == 1


@pytest.mark.parametrize("labels", [("kind", None), (None, "kind"), "only_here"])
def test_labels_on_one_side_are_its_populations(labels):
    first, second = pair()
    first.obs["only_here"] = first.obs["kind"]
    sgw.tl.align(first, second, labels=labels)
    assert accuracy(first, second) == accuracy(second, first) == 1
    labelled = second if labels == (None, "kind") else first
    assert labelled.obs.groupby("kind", observed=True)["sgw_novelty"].std().max() < 1e-6


def test_one_sided_labels_show_a_population_too_small_to_be_seen_otherwise():
    first, second = cells({"A": 300, "B": 300, "C": 300, "D": 4}, 1), cells(dict.fromkeys("ABC", 200), 2)
    sgw.tl.align(first, second, labels=("kind", None))
    np.testing.assert_array_equal(plan(first, second).any(axis=1), first.obs["kind"] != "D")
