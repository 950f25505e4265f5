"""What is said of, and given to, the cells without a counterpart."""

import numpy as np
import pandas as pd
import pytest
from simulated import N_GENES, align_quietly, blobs, cells, clouds, logged, round_trip, save, uneven_blobs
from sklearn.neighbors import NearestNeighbors

import sgw


def markers(kind):
    return {f"Gene{10 * (ord(kind) - 65) + offset}" for offset in range(10)}


def test_each_population_is_found_with_its_markers_and_one_number_across_samples(mapped):
    table = sgw.get.unmatched(*mapped, groupby="kind")
    kinds = pd.concat([query.obs["kind"].astype(str) for query in mapped[1]])
    table["kind"] = [kinds[cell_names].unique().item() for cell_names in table["cells"]]
    assert sorted(zip(table["kind"], table["n_cells"], strict=True)) == [("E", 30), ("E", 40), ("F", 30)]
    assert table.groupby("kind")["population"].nunique().tolist() == [1, 1]
    assert table["population"].nunique() == 2
    assert (table["novelty"] > 0.5).all()
    for row in table.itertuples():
        assert (set(row.higher), set(row.lower)) == (markers(row.kind), markers(row.nearest))


def test_swapping_the_objects_describes_the_other_side(aligned_pair):
    (row,) = sgw.get.unmatched(*aligned_pair[::-1]).itertuples()
    assert (row.n_cells, row.share, set(row.higher)) == (40, 0.2, markers("D"))
    assert pd.isna(row.nearest)


@pytest.mark.parametrize("n_alike", [0, 40])
def test_the_batch_effect_is_no_marker(n_alike):
    first = logged(cells({"A": 60, "B": 60, "C": 60, "D": 60}, 1, 0))
    second = logged(cells({"A": 60, "B": 60, "C": 60, "D": 60 + n_alike}, 2, 0))
    is_new = (second.obs["kind"] == "D") & (second.obs.groupby("kind", observed=True).cumcount() < 60)
    second.X[np.ix_(is_new, range(50, 60))] += 7  # a state of D
    second.X[:, 70:N_GENES] += 8  # a stronger effect, but in every cell
    sgw.tl.align(first, second)
    (row,) = sgw.get.unmatched(first, second, groupby="kind").itertuples()
    assert (row.nearest, set(row.higher)) == ("D", markers("F"))


def test_without_features_the_populations_are_still_listed():
    centres = [(0, 0, 0), (12, 0, 0), (0, 12, 0), (24, 0, 6)]
    first, second = clouds(centres, [60, 60, 60, 0], 0), clouds(centres, [60, 60, 60, 30], 1)
    sgw.tl.align(first, second, joint_rep="X_joint")
    (row,) = sgw.get.unmatched(first, second, groupby="kind").itertuples()
    assert (row.n_cells, row.nearest, row.higher) == (30, "B", [])
    assert sgw.get.unmatched(second, first).empty

    first.obs["x"] = first.obsm["X_joint"][:, 0]
    sgw.tl.transfer(first, second, obs=["kind", "x"], unmatched="guess")
    new = second.obs[second.obs["kind"] == "D"]
    assert set(new["kind_sgw"]) == {"B"}
    assert new["x_sgw"].between(11, 16).all()
    assert new["kind_sgw_confidence"].max() <= 0.5


def test_by_shape_a_guess_follows_the_nearest_matched_cell():
    first, second = (
        uneven_blobs(0),
        blobs([(0, 0), (4, 0), (0, 7), (11, 9), (-8, -6)], [90, 60, 40, 30, 40], 1),
    )
    align_quietly(first, second, use_rep="X_emb")
    sgw.tl.transfer(first, second, obs="kind", unmatched="guess")
    assert set(second.obs["kind_sgw"][second.obs["kind"] == "E"]) == {"A"}


def test_a_label_for_the_unmatched_changes_no_other_and_they_get_a_place(aligned_pair, tmp_path):
    first, second = aligned_pair
    first.uns["kind_colors"], first.obsm["X_umap"] = ["red", "green", "blue", "black"], first.X[:, ::40]
    sgw.tl.transfer(first, second, obs="kind", obsm="X_umap")
    plain, matched = second.copy(), second.obs["sgw_matched"].to_numpy()
    sgw.tl.transfer(first, second, obs="kind", obsm="X_umap", unmatched="Unknown")
    second = round_trip(second, tmp_path / "second.h5ad")
    assert second.obs["kind_sgw"].tolist() == plain.obs["kind_sgw"].astype(object).fillna("Unknown").tolist()
    assert list(second.uns["kind_sgw_colors"]) == ["red", "green", "blue", "#c8c8c8"]
    np.testing.assert_allclose(second.obsm["X_umap_sgw"][matched], plain.obsm["X_umap_sgw"][matched])
    assert np.isnan(plain.obsm["X_umap_sgw"][~matched]).all()
    assert np.isfinite(second.obsm["X_umap_sgw"]).all()


def test_stripping_keeps_the_cells_results_and_drops_the_partner(aligned_pair, tmp_path):
    first, second = aligned_pair
    sgw.tl.transfer(first, second, obs="kind")
    sgw.pp.prepare_reference(second)
    before, size = second.obs.copy(), save(second, tmp_path / "whole.h5ad").stat().st_size
    sgw.tl.strip(second)
    assert save(second, tmp_path / "stripped.h5ad").stat().st_size < size / 3
    pd.testing.assert_frame_equal(second.obs, before)
    assert (list(second.uns), list(second.obsp), list(second.obsm)) == (["sgw"], [], [])
    assert second.uns["sgw"]["params"]["n_shared_features"] == N_GENES
    with pytest.raises(ValueError, match="strip"):
        sgw.get.coupling(first, second)
    sgw.tl.align(first, second)
    assert sgw.get.coupling(first, second).sum() > 0.3


@pytest.mark.parametrize("seed", range(3))
def test_what_the_reference_lacks_comes_together_across_queries_and_apart_from_other_types(seed):
    reference = cells(dict.fromkeys("ABC", 80), 10 * seed)
    queries = [
        cells(dict.fromkeys("ABC" + new, 50), 10 * seed + 1 + index, 0.5)
        for index, new in enumerate(["E", "EF", "EG"])
    ]
    sgw.tl.align(reference, queries)
    sgw.tl.integrate(reference, queries)
    kinds = np.concatenate([query.obs["kind"].astype(str) for query in queries])
    samples = np.repeat(range(3), [query.n_obs for query in queries])
    points = np.vstack([query.obsm["X_sgw"] for query in queries])
    neighbors = NearestNeighbors(n_neighbors=10).fit(points).kneighbors()[1][kinds == "E"]
    assert (samples[neighbors] != samples[kinds == "E", None]).mean() > 0.6
    assert sgw.get.unmatched(reference, queries).query("verdict == 'new'")["population"].nunique() == 3
