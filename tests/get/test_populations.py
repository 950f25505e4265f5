"""What differs, on counts in which it is known."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import cells, clouds, logged, snapshot

import sgw

RESPONSE = ["Gene70", "Gene71", "Gene72"]  # markers of no type that is drawn here


def table_of(*objects, **options):
    table = sgw.get.populations(*objects, **{"groupby": "kind"} | options)
    return table.set_index(table["label"].where(table["verdict"] != "new", "new"))


def responding(adata, kinds):
    rows = np.flatnonzero(adata.obs["kind"].isin(list(kinds)))
    adata.X[np.ix_(rows, [70, 71, 72])] += np.random.default_rng(0).poisson(8, (len(rows), 3))
    return adata


@pytest.fixture(scope="module")
def conditions():
    """A rose, B responds, D is gone and E has come. Each side is three mice."""
    first = cells({"A": 30, "B": 90, "C": 90, "D": 90}, 1, 0)
    second = responding(cells({"A": 240, "B": 60, "C": 60, "E": 60}, 2, 0), "B")
    for adata, name in ((first, "well"), (second, "ill")):
        adata.obs["mouse"] = [f"{name}{row % 3}" for row in range(adata.n_obs)]
    return sgw.tl.align(first, second, copy=True)


def test_each_verdict_is_given_with_the_true_sizes(conditions):
    table = table_of(*conditions)
    verdicts = {"A": "shared", "B": "changed", "C": "shared", "D": "lost", "new": "new"}
    assert table["verdict"].to_dict() == verdicts
    assert table["n_cells"].tolist() == [240, 60, 60, 0, 60]
    assert table["n_reference"].tolist() == [30, 90, 90, 90, 0]
    assert table.loc["A", "log2_abundance"] == pytest.approx(np.log2(240 / 420 / (30 / 300)))
    assert set(table.loc["B", "higher"][:3]) == set(RESPONSE)
    assert {int(gene[4:]) // 10 for gene in table.loc["new", "higher"]} == {4}
    assert table.loc["A", "confidence"] > 0.8
    assert table.loc["A", "novelty"] < 0.5 < table.loc[["D", "new"], "novelty"].min()


def test_new_rows_are_those_of_unmatched(conditions):
    new, unmatched = table_of(*conditions).loc["new"], sgw.get.unmatched(*conditions, groupby="kind").iloc[0]
    assert (
        new[["label", "n_cells", "higher"]].tolist() == unmatched[["nearest", "n_cells", "higher"]].tolist()
    )


def test_a_response_of_all_types_is_not_taken_for_a_batch_effect():
    sizes = dict.fromkeys("ABC", 80)
    table = table_of(*sgw.tl.align(cells(sizes, 1, 0), responding(cells(sizes, 2, 0), "ABC"), copy=True))
    assert table["verdict"].tolist() == ["changed"] * 3
    assert all(set(own[:3]) == set(RESPONSE) for own in table["higher"])


@pytest.mark.parametrize("seed", range(4))
def test_two_halves_of_one_sample_are_only_shared(seed):
    whole = cells({"A": 300, "B": 100, "C": 30, "D": 8}, seed)
    table = table_of(*sgw.tl.align(whole[::2], whole[1::2], copy=True))
    assert set(table["verdict"]) == {"shared"}


def test_replicates_give_the_spread_of_their_shares(conditions):
    table = table_of(*conditions, sample_key="mouse")
    for adata, side in zip(conditions, ("reference_", ""), strict=True):
        shares = pd.crosstab(adata.obs["mouse"], adata.obs["kind"], normalize="index")
        np.testing.assert_allclose(table.loc[list("ABC"), f"{side}share_sd"], shares[list("ABC")].std())
        assert (table[f"n_{side}samples"] == 3).all()


def test_queries_of_one_sample_each_are_replicates(conditions):
    first, second = conditions
    mice = {name: second[rows].copy() for name, rows in second.obs.groupby("mouse").indices.items()}
    objects = sgw.tl.align(first, mice, copy=True)
    assert table_of(*objects)["batch"].unique().tolist() == list(mice)
    joined, whole = (table_of(*own, sample_key="mouse") for own in (objects, conditions))
    columns = ["verdict", "n_cells", "n_reference", "share_sd", "n_samples"]
    pd.testing.assert_frame_equal(joined[columns], whole[columns])


def test_pseudobulk_is_the_sum_of_the_counts(conditions):
    bulk = sgw.get.pseudobulk(*conditions, groupby="kind", sample_key="mouse")
    assert bulk.n_obs == 2 * 3 * 4
    for row, sums in zip(bulk.obs.itertuples(), bulk.X, strict=True):
        adata, kind = conditions[row.side == "query"], "E" if "new" in row.population else row.population
        own = adata[(adata.obs["mouse"] == row.sample) & (adata.obs["kind"] == kind)]
        np.testing.assert_array_equal(sums, own.X.sum(axis=0))
        assert row.n_cells == own.n_obs


def test_each_of_many_batches_is_compared_with_the_others():
    kinds = {"x": "ABC", "y": "ABC", "z": "ABE"}
    parts = {name: cells(dict.fromkeys(own, 60), seed, 0) for seed, (name, own) in enumerate(kinds.items())}
    adata = sgw.tl.align(ad.concat(parts, label="batch"), batch_key="batch", copy=True)
    table = table_of(adata).query("batch == 'z'")
    assert table["verdict"].to_dict() == {"A": "shared", "B": "shared", "C": "lost", "new": "new"}
    assert table["n_reference"].tolist() == [120, 120, 120, 0]


def test_a_large_prepared_reference_counts_all_its_cells():
    atlas, query = (
        clouds(12 * np.eye(3, 6), own, seed) for seed, own in enumerate(([9000, 4000, 2000], [90] * 2))
    )
    sgw.pp.prepare_reference(atlas, joint_rep="X_joint")
    sgw.tl.align(atlas, query)
    table = table_of(atlas, query)
    assert table["n_reference"].tolist() == [9000, 4000, 2000]
    assert table["verdict"].tolist() == ["shared", "shared", "lost"]
    assert sgw.get.unmatched(query, atlas)["n_cells"].tolist() == [2000]


def test_a_missing_end_a_stall_and_a_branch_can_be_read_off():
    rng = np.random.default_rng(0)

    def course(times, asides):
        points = np.column_stack([40 * times, asides, np.zeros((len(times), 4))])
        obs = pd.DataFrame({"time": times}).rename(index=str)
        return ad.AnnData(obs=obs, obsm={"X_joint": points + rng.normal(size=points.shape)})

    times = np.r_[np.linspace(0, 0.7, 700), np.linspace(0.52, 0.58, 300), np.full(200, 0.25)]
    first = course(np.linspace(0, 1, 1000), np.zeros(1000))
    second = course(times, np.r_[np.zeros(1000), np.linspace(0, 20, 200)])
    sgw.tl.align(first, second, joint_rep="X_joint")
    table = sgw.get.populations(first, second, groupby="time")
    stretches, (branch,) = table.query("verdict != 'new'"), table.query("verdict == 'new'").itertuples()
    np.testing.assert_allclose(stretches["start"], np.arange(10) / 10, atol=1e-3)
    assert stretches["verdict"].iloc[-2:].tolist() == ["lost"] * 2
    assert "lost" not in stretches["verdict"].iloc[:7].tolist()
    assert stretches["log2_abundance"].argmax() == 5
    assert branch.start < 0.25 < branch.end


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "Kind"}, "`groupby`.*'kind'"),
        ({"groupby": "empty"}, "only missing values"),
        ({"sample_key": "Mouse"}, "`sample_key`.*'mouse'"),
        ({"sample_key": "empty"}, "have no sample"),
        ({"n_features": -1}, "`n_features`"),
        ({"min_cells": 0.5}, "`min_cells`"),
        ({"key": "other"}, "no alignment"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(conditions, options, message):
    objects = [own.copy() for own in conditions]
    for adata in objects:
        adata.obs["empty"] = np.nan
    before = list(map(snapshot, objects))
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        table_of(*objects, **options)
    assert list(map(snapshot, objects)) == before


def test_pseudobulk_refuses_what_is_not_counts(conditions):
    with pytest.raises(ValueError, match="does not hold counts"):
        sgw.get.pseudobulk(*map(logged, conditions), groupby="kind", sample_key="mouse")
