import anndata as ad
import numpy as np
import pytest
from simulated import clouds

import sgw
from sgw._workflows.transfer import classify

CENTRES = np.pad([[0, 0], [3, 0], [0, 15], [15, 15]], [(0, 0), (0, 8)])  # B is a rare sister of A


@pytest.fixture(scope="module")
def sisters():
    sides = (clouds(CENTRES, [1000, 50, 200, 200], seed) for seed in (1, 2))
    return sgw.tl.align(*sides, joint_rep="X_joint", copy=True)


def recalls(source, target, **options):
    target = target.copy()
    sgw.tl.transfer(source, target, obs="kind", **options)
    return (target.obs["kind_sgw"] == target.obs["kind"]).groupby(target.obs["kind"], observed=True).mean()


def test_a_rare_sister_type_is_found_more_often_than_by_a_plain_vote(sisters):
    fair, plain = recalls(*sisters), recalls(*sisters, method="vote")
    assert fair["B"] > plain["B"] + 0.1
    assert fair["A"] > 0.96


def test_the_label_is_the_likeliest_and_confidence_sorts_right_from_wrong(sisters):
    source, target = sisters[0], sisters[1].copy()
    sgw.tl.transfer(source, target, obs="kind", probabilities=True)
    shares, confidence = target.obsm["kind_sgw_probabilities"], target.obs["kind_sgw_confidence"]
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    np.testing.assert_array_equal(shares.idxmax(axis=1), target.obs["kind_sgw"])
    right = target.obs["kind_sgw"] == target.obs["kind"]
    assert sgw.metrics.label_accuracy(source, target, labels="kind") == right.mean()
    assert right[confidence > 0.9].mean() > 0.98 > 0.8 > right[confidence < 0.7].mean()


def test_subsetting_the_target_changes_no_label(sisters):
    source, whole, part = sisters[0], sisters[1].copy(), sisters[1][::-3].copy()
    for target in (whole, part):
        sgw.tl.transfer(source, target, obs="kind")
    np.testing.assert_allclose(part.obs["kind_sgw_confidence"], whole.obs["kind_sgw_confidence"][::-3])
    assert part.obs["kind_sgw"].equals(whole.obs["kind_sgw"][::-3])


def test_the_votes_are_the_same_in_chunks_of_any_size(sisters, monkeypatch):
    source, whole, chunked = sisters[0], sisters[1].copy(), sisters[1].copy()
    sgw.tl.transfer(source, whole, obs="kind", probabilities=True)
    monkeypatch.setattr(classify, "CELLS_PER_CHUNK", 99)
    monkeypatch.setattr(classify, "ENTRIES_PER_CHUNK", 770)
    sgw.tl.transfer(source, chunked, obs="kind", probabilities=True)
    np.testing.assert_allclose(
        *(target.obsm["kind_sgw_probabilities"] for target in (whole, chunked)), atol=1e-6
    )


def test_batches_of_one_object_get_the_labels_of_two_objects(sisters):
    both = ad.concat(sisters, label="batch")
    sgw.tl.align(both, batch_key="batch", joint_rep="X_joint")
    sgw.tl.transfer(both, obs="kind")
    source, target = sisters[0], sisters[1].copy()
    sgw.tl.transfer(source, target, obs="kind")
    assert both.obs["kind_sgw"].tolist() == [*source.obs["kind"], *target.obs["kind_sgw"]]


def test_a_class_in_two_places_is_not_lost_to_the_class_between_them():
    centres = np.pad([[-9.0], [0], [9]], [(0, 0), (0, 5)])
    source, target = (clouds(centres, [100] * 3, seed) for seed in (1, 2))
    for adata in (source, target):
        adata.obs["kind"] = adata.obs["kind"].astype(str).replace("C", "A").astype("category")
    sgw.tl.align(source, target, joint_rep="X_joint")
    assert recalls(source, target).min() == 1
