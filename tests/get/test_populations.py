"""What differs, on counts in which it is known."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import RESPONSE, cells, clouds, responding, snapshot

import sgw


def table_of(*objects, **options):
    table = sgw.get.populations(*objects, **{"groupby": "kind"} | options)
    return table.set_index(table["label"].where(table["verdict"] != "new", "new"))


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
    assert all(set(genes[:3]) == set(RESPONSE) for genes in table["higher"])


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
    joined, whole = (table_of(*sides, sample_key="mouse") for sides in (objects, conditions))
    columns = ["verdict", "n_cells", "n_reference", "share_sd", "n_samples"]
    pd.testing.assert_frame_equal(joined[columns], whole[columns])


def test_each_of_many_batches_is_compared_with_the_others():
    kinds = {"x": "ABC", "y": "ABC", "z": "ABE"}
    parts = {
        name: cells(dict.fromkeys(types, 60), seed, 0) for seed, (name, types) in enumerate(kinds.items())
    }
    adata = sgw.tl.align(ad.concat(parts, label="batch"), batch_key="batch", copy=True)
    table = table_of(adata).query("batch == 'z'")
    assert table["verdict"].to_dict() == {"A": "shared", "B": "shared", "C": "lost", "new": "new"}
    assert table["n_reference"].tolist() == [120, 120, 120, 0]


def test_a_large_prepared_reference_counts_all_its_cells():
    atlas, query = (
        clouds(12 * np.eye(3, 6), sizes, seed) for seed, sizes in enumerate(([9000, 4000, 2000], [90] * 2))
    )
    atlas, query = (ad.AnnData(side.obsm["X_joint"] + 8, side.obs, obsm=side.obsm) for side in (atlas, query))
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
        ({"groupby": "endless"}, "`groupby`.*infinite"),
        ({"condition_key": "mouse"}, "`condition_key` and `control`"),
        ({"control": "well0"}, "`condition_key` and `control`"),
        ({"condition_key": "Mouse", "control": "well0"}, "`condition_key`.*'mouse'"),
        ({"condition_key": "mouse", "control": "healthy"}, "`control`.*'well0'"),
        ({"condition_key": "empty", "control": "healthy"}, "have no condition"),
        ({"condition_key": "endless", "control": np.inf}, "two conditions or more"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(conditions, options, message):
    objects = [adata.copy() for adata in conditions]
    for adata in objects:
        adata.obs["empty"], adata.obs["endless"] = np.nan, np.inf
    before = list(map(snapshot, objects))
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        table_of(*objects, **options)
    assert list(map(snapshot, objects)) == before


def test_a_vote_that_moves_cells_between_sisters_changes_no_abundance():
    centres, rows = np.array([[0, 0, 0, 0], [0.8, 0, 0, 0], [0, 15, 0, 0], [0, 0, 15, 0]], float), []
    for seed in range(4):
        sides = (clouds(centres, [1500, 400, 300, 300], 2 * seed + side) for side in (0, 1))
        rows.append(table_of(*sgw.tl.align(*sides, joint_rep="X_joint", copy=True)).loc["B"])
    smaller_sister = pd.DataFrame(rows)
    assert np.log2(smaller_sister["n_cells"] / smaller_sister["n_reference"]).mean() < -0.5
    assert abs(smaller_sister["log2_abundance"].mean()) < 0.15


@pytest.mark.parametrize("labelled", ["a fifth", "as many of each type", "not one type"])
def test_unlabelled_cells_of_the_reference_change_no_abundance(labelled):
    sizes = {"A": 400, "B": 200, "C": 100}
    first, second = sgw.tl.align(cells(sizes, 1, 0), cells(sizes, 2, 0), copy=True)
    kinds, ranks = first.obs["kind"], first.obs.groupby("kind", observed=True).cumcount()
    keeps = {"a fifth": ranks % 5 == 0, "as many of each type": ranks < 60, "not one type": kinds != "A"}
    first.obs["kind"] = kinds.where(keeps[labelled])
    table = table_of(first, second)
    assert table["log2_abundance"].abs().max() < 0.35
    assert table["share"].sum() == pytest.approx(1) == table["reference_share"].sum()


def test_a_small_query_has_neither_lost_nor_gained_a_rare_type():
    first, second = cells({"A": 900, "B": 900, "C": 12}, 1, 0), cells({"A": 30, "B": 30}, 2, 0)
    row = table_of(*sgw.tl.align(first, second, copy=True)).loc["C"]
    assert (row["verdict"], row["n_cells"]) == ("undetermined", 0)
    assert row["log2_abundance"] <= 0


def test_a_type_that_has_shrunk_is_not_lost():
    first, second = cells(dict.fromkeys("ABC", 300), 1, 0), cells({"A": 300, "B": 300, "C": 15}, 2, 0)
    row = table_of(*sgw.tl.align(first, second, copy=True)).loc["C"]
    assert row["verdict"] == "shared"
    assert row["log2_abundance"] == pytest.approx(np.log2(15 / 615 * 3), abs=0.1)


def test_without_features_to_compare_nothing_is_called_shared():
    first, second = (clouds(12 * np.eye(3, 6), [60] * 3, seed) for seed in (0, 1))
    table = table_of(*sgw.tl.align(first, second, joint_rep="X_joint", copy=True))
    assert table["verdict"].tolist() == ["undetermined"] * 3


def test_a_few_cells_are_not_called_shared_where_other_types_have_changed():
    second = responding(cells({"A": 150, "B": 150, "C": 10}, 2, 0), "AB")
    table = table_of(*sgw.tl.align(cells({"A": 150, "B": 150, "C": 30}, 1, 0), second, copy=True))
    assert table["verdict"].tolist() == ["changed", "changed", "undetermined"]


@pytest.mark.parametrize("form", ["lanes", "files"])
def test_a_sample_is_one_replicate_however_it_came(conditions, form):
    first, second = (adata.copy() for adata in conditions)
    whole = table_of(first, second, sample_key="mouse")
    second.obs["lane"] = np.arange(second.n_obs) % 2
    if form == "lanes":
        sgw.tl.align(first, second, batch_key="lane")
    else:
        second = [second[rows].copy() for rows in second.obs.groupby(["mouse", "lane"]).indices.values()]
        sgw.tl.align(first, second)
    columns = ["verdict", "n_samples", "n_reference_samples"]
    table = table_of(first, second, sample_key="mouse").query("verdict != 'uncertain'")
    pd.testing.assert_frame_equal(table[columns], whole[columns])
    bulk = sgw.get.pseudobulk(first, second, groupby="kind", sample_key="mouse")
    assert not bulk.obs.duplicated(["population", "sample"]).any()
    assert bulk.obs.query("population == 'B'")["n_cells"].tolist() == [
        *pd.crosstab(first.obs["mouse"], first.obs["kind"])["B"],
        *pd.crosstab(conditions[1].obs["mouse"], conditions[1].obs["kind"])["B"],
    ]


def test_of_two_batches_either_may_have_the_labels(conditions):
    adata = ad.concat([conditions[1], conditions[0]], label="batch")
    adata.obs["kind"] = adata.obs["kind"].where(adata.obs["batch"] == "1")
    table = table_of(sgw.tl.align(adata, batch_key="batch", copy=True))
    assert table["n_cells"].tolist() == [240, 60, 60, 0, 60]


def test_what_each_of_several_queries_lacks_is_told_apart():
    reference = cells(dict.fromkeys("ABCD", 60), 0)
    queries = {"no C": cells(dict.fromkeys("ABD", 60), 1), "no D": cells(dict.fromkeys("ABC", 60), 2)}
    sgw.tl.align(reference, queries)
    unmatched, table = sgw.get.unmatched(queries, reference), table_of(queries, reference).loc["new"]
    assert unmatched["batch"].tolist() == ["adata2 against no C", "adata2 against no D"]
    assert table[["batch", "population"]].to_numpy().tolist() == unmatched.iloc[:, :2].to_numpy().tolist()


def test_the_shift_that_all_types_share_is_named_once_and_ribosomal_genes_fill_no_list():
    sizes = dict.fromkeys("ABC", 100)
    first, second = cells(sizes, 1, 0), responding(cells(sizes, 2, 0), "ABC")
    second.X[:, 60:66] += np.random.default_rng(0).poisson(20, (300, 6))
    second.X[second.obs["kind"] == "B", 50] += 8
    first.var_names = second.var_names = [
        f"RPL{number}" if 60 <= number < 66 else f"Gene{number}" for number in range(80)
    ]
    table = table_of(*sgw.tl.align(first, second, copy=True))
    assert table["specific_higher"].tolist() == [[], ["Gene50"], []]
    assert set(table.loc["A", "higher"]) == set(RESPONSE)
    shared = table.attrs["shared_shift"]["adata2"]["higher"]
    assert (shared[0], set(shared[1:])) == ("ribosomal genes", set(RESPONSE))
