import numpy as np
import pytest

import sgw


def test_matches_are_the_largest_entries_of_each_row(aligned_pair, expected_plan):
    first, second = aligned_pair
    table = sgw.get.matches(second, first, n=3)
    matched = expected_plan.T[expected_plan.any(axis=0)]
    assert table["cell"].unique().tolist() == second.obs_names[second.obs["sgw_matched"]].tolist()
    assert (
        table["match"].tolist()
        == first.obs_names[np.argsort(-matched, axis=1, kind="stable")[:, :3].ravel()].tolist()
    )
    assert table["rank"].tolist() == [1, 2, 3] * len(matched)
    np.testing.assert_allclose(table["share"][::3], matched.max(axis=1) / matched.sum(axis=1))


def test_group_mass_sums_the_coupling_and_accounts_for_every_cell(aligned_pair, expected_plan):
    first, second = aligned_pair
    table = sgw.get.group_mass(first, second, groupby="kind").set_index(["group1", "group2"])
    block = expected_plan[first.obs["kind"] == "A"][:, second.obs["kind"] == "A"]
    assert table["mass"]["A", "A"] == pytest.approx(block.sum())
    assert table["mass"]["A", "B"] == 0
    assert table["mass"]["D", "unmatched"] == table["mass"]["unmatched", "E"] == pytest.approx(0.2)
    np.testing.assert_allclose(table["share1"].drop("unmatched").groupby("group1").sum(), 1)
    np.testing.assert_allclose(table["share2"].drop("unmatched", level=1).groupby("group2").sum(), 1)


def test_a_group_called_na_is_kept_apart_from_cells_without_a_group(aligned_pair):
    first, second = aligned_pair
    first.obs["group"] = first.obs["kind"].astype(str).map({"A": "NA", "C": "C", "D": "D"})
    table = sgw.get.group_mass(first, second, groupby=("group", "kind")).set_index(["group1", "group2"])
    assert table["share1"]["NA (group)", "A"] == pytest.approx(1)
    assert table["share1"]["NA", "B"] == pytest.approx(1)


def test_summary_describes_the_cells_that_remain(aligned_pair, expected_plan):
    first, second = aligned_pair
    kept = (first.obs["kind"] != "D").to_numpy()
    row = sgw.get.summary(first[kept], second).iloc[0]
    assert (row["n_cells1"], row["overlap1"], row["overlap2"]) == (160, 1, 0.8)
    assert row["mass"] == pytest.approx(expected_plan.sum())


def test_changing_the_returned_coupling_does_not_change_the_stored_one(aligned_pair, expected_plan):
    sgw.get.coupling(*aligned_pair).data[:] = 0
    np.testing.assert_array_equal(sgw.get.coupling(*aligned_pair).toarray(), expected_plan)
