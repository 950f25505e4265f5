"""What novelty means, the limit on it, and sides of awkward make-up."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import accuracy, cells, clouds, pair, plan, snapshot

import sgw

CENTRES = 3 * np.random.default_rng(0).normal(size=(8, 20))
AWAY = np.linalg.svd(CENTRES)[2][-1]  # a direction in which no two of them differ


def joined(first, second, **options):
    return sgw.tl.align(first, second, joint_rep="X_joint", copy=True, **options)


def matched(adata):
    return adata.obs.groupby("kind", observed=True)["sgw_matched"].mean()


@pytest.fixture(scope="module")
def graded_pair():
    """Each further type of the second side lies further from its counterpart."""
    moved = CENTRES + np.outer([0, 0, 0, 0, 2, 4, 6, 12], AWAY)
    return clouds(CENTRES, [80] * 8, 1), clouds(moved * np.where(np.arange(20) % 2, 1.02, 1), [80] * 8, 2)


@pytest.mark.parametrize("limit", [0.2, 0.5, 0.9])
def test_cells_are_matched_just_where_novelty_is_under_the_limit(graded_pair, limit):
    for adata in joined(*graded_pair, max_novelty=limit):
        np.testing.assert_array_equal(adata.obs["sgw_matched"], adata.obs["sgw_novelty"] < limit)
        assert adata.uns["sgw"]["params"]["max_novelty"] == limit


def test_a_higher_limit_matches_more_and_changes_no_probability():
    strict, lenient = (
        sgw.tl.align(*pair(), max_novelty=limit, rho=np.inf, copy=True)[1] for limit in (0.5, 1)
    )
    assert matched(strict).to_dict() == {"A": 1, "B": 1, "C": 1, "E": 0}
    assert lenient.obs["sgw_matched"].all()
    np.testing.assert_allclose(strict.obs["sgw_novelty"], lenient.obs["sgw_novelty"], atol=1e-6)


def test_the_limit_reaches_mapped_queries():
    reference, query = pair()
    sgw.tl.align(reference, [query], max_novelty=1, rho=np.inf)
    assert query.obs["sgw_matched"].all()


def test_a_limit_that_nothing_passes_is_named_as_the_cause():
    with pytest.warns(sgw.SgwWarning, match="`max_novelty` = 0.001 may be too low"):
        sgw.tl.align(*pair(), max_novelty=0.001)


@pytest.mark.parametrize("limit", [0, -0.1, 1.5, np.nan, "0.5", None, True])
def test_a_limit_that_is_no_probability_is_refused(limit):
    first, second = pair(10)
    before = snapshot(first), snapshot(second)
    with pytest.raises((TypeError, ValueError), match="`max_novelty`"):
        sgw.tl.align(first, second, max_novelty=limit)
    assert (snapshot(first), snapshot(second)) == before


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.floats(0, 1), st.booleans())
def test_a_sister_type_is_found_on_either_side_whatever_the_batch_effect(seed, batch_effect, is_turned):
    rng = np.random.default_rng(seed)
    centres = np.vstack([CENTRES[:5], CENTRES[0] + 8 * AWAY])  # half as far as other types lie apart
    shift = batch_effect * rng.normal(size=20)
    sides = clouds(centres, rng.integers(60, 150, 5), seed), clouds(centres, [100] * 6, seed + 1, shift)
    richer = joined(*sides[::-1])[0] if is_turned else joined(*sides)[1]
    assert matched(richer)["F"] < 0.05
    assert matched(richer).drop("F").min() > 0.95


def test_a_response_that_all_types_share_is_no_new_type():
    response = np.outer(np.linspace(8, 14, 6), AWAY)
    first, second = joined(clouds(CENTRES[:6], [80] * 6, 1), clouds(CENTRES[:6] + response, [80] * 6, 2))
    assert accuracy(first, second) == accuracy(second, first) == 1


def test_a_type_that_rose_from_2_to_65_percent_is_matched():
    first, second = joined(clouds(CENTRES, [20, 700, 140, 140], 1), clouds(CENTRES, [650, 150, 100, 100], 2))
    assert accuracy(first, second) == accuracy(second, first) == 1


def test_three_stray_cells_are_no_counterpart():
    first, second = clouds(CENTRES, [3, 300, 300, 300], 1), clouds(CENTRES, [300] * 4, 2)
    assert matched(joined(first, second)[1]).to_dict() == {"A": 0, "B": 1, "C": 1, "D": 1}


@pytest.mark.parametrize("others", [0, 8])
def test_a_sorted_query_is_not_dragged_onto_the_middle_of_the_reference(others):
    first = cells(dict.fromkeys("ABCDE", 80), 1)
    second = cells({"B": 300} | dict.fromkeys("ACD", others), 2, batch_effect=0.5)
    sgw.tl.align(first, second)
    assert accuracy(first, second[second.obs["kind"] == "B"].copy()) == 1


def test_a_query_of_a_dozen_cells_is_labelled_cell_by_cell():
    first, second = cells(dict.fromkeys("ABCDE", 80), 1), cells({"A": 6, "B": 3, "C": 2, "D": 1}, 2)
    sgw.tl.align(first, second)
    assert accuracy(first, second) == 1


def test_a_reference_of_one_profile_a_type_labels_cells():
    counts, second = cells(dict.fromkeys("ABCDE", 80), 1), cells(dict.fromkeys("ABCD", 60), 2)
    sums = counts.to_df().groupby(counts.obs["kind"].astype(str).to_numpy()).sum()
    first = ad.AnnData(sums.to_numpy(), pd.DataFrame({"kind": sums.index}, sums.index), counts.var)
    sgw.tl.align(first, second)
    assert accuracy(first, second) == 1


def test_a_few_known_cells_are_found_among_foreign_ones():
    first, second = cells(dict.fromkeys("ABCD", 80), 1), cells({"A": 15, "B": 15, "G": 500}, 2)
    sgw.tl.align(first, second)
    assert accuracy(first, second) > 0.99


def test_a_small_deep_pair_is_matched_across_a_shift_larger_than_its_course():
    stages = 12 * np.cumsum(np.eye(6, 20), axis=0)
    first, second = joined(clouds(stages, [17] * 6, 1), clouds(stages, [17] * 6, 2, 30 * np.eye(20)[-1]))
    assert accuracy(first, second) == accuracy(second, first) == 1


def test_two_tiny_sides_are_matched():
    first, second = joined(clouds(CENTRES, [4] * 3, 1), clouds(CENTRES, [4] * 3, 2))
    assert accuracy(first, second) == 1
    assert plan(first, second).any(axis=1).all()


def test_confidence_is_the_vote_times_the_chance_of_a_counterpart_on_the_stored_slope(graded_pair):
    first, second = joined(*graded_pair)
    sgw.tl.transfer(first, second, obs="kind", probabilities=True)
    plain = second.obsm["kind_sgw_probabilities"].max(axis=1) * (1 - second.obs["sgw_novelty"])
    slope = second.uns["sgw"]["confidence_slope"]
    expected = plain**slope / (plain**slope + (1 - plain) ** slope)
    np.testing.assert_allclose(second.obs["kind_sgw_confidence"], expected, rtol=1e-5)
    for adata in (first, second):  # as in a file of an earlier release
        adata.uns["sgw"].pop("confidence_slope", None)
    sgw.tl.transfer(first, second, obs="kind")
    np.testing.assert_allclose(second.obs["kind_sgw_confidence"], plain, rtol=1e-5)
