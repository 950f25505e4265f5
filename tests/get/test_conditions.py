"""A condition within a cohort."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import RESPONSE, cells, responding

import sgw

DESIGN = {"groupby": "kind", "condition_key": "state", "control": "well", "sample_key": "donor"}


def of_condition(table, name):
    return table[table["condition"] == name].set_index("label")


def test_each_condition_gets_a_row_for_each_type_with_its_true_sizes(cohort):
    table = sgw.get.populations(cohort, **DESIGN)
    ill, cured = of_condition(table, "ill"), of_condition(table, "cured")
    assert ill["verdict"].to_dict() == {"A": "shared", "B": "changed", "C": "shared", "D": "lost", "E": "new"}
    assert cured["verdict"].to_dict() == dict.fromkeys("ABCD", "shared")
    assert (ill["n_cells"].tolist(), ill["n_reference"].tolist()) == (
        [360, 120, 120, 0, 120],
        [120] * 4 + [0],
    )
    assert ill.loc["A", "log2_abundance"] == pytest.approx(1)
    assert set(ill.loc["B", "higher"][:3]) == set(RESPONSE)
    assert table[["n_samples", "n_reference_samples"]].drop_duplicates().to_numpy().tolist() == [
        [2, 3],
        [3, 3],
    ]
    assert not table["confounded"].any()


def test_labels_of_the_controls_alone_are_enough(cohort):
    cohort.obs["kind"] = cohort.obs["kind"].astype(object).where(cohort.obs["state"] == "well", "Unknown")
    ill = sgw.get.populations(cohort, **DESIGN).query("condition == 'ill' and verdict != 'uncertain'")
    assert ill["verdict"].tolist() == ["shared", "changed", "shared", "lost", "new"]
    np.testing.assert_allclose(ill["n_cells"], [360, 120, 120, 0, 120], atol=3)


def test_a_cohort_mapped_onto_an_atlas_is_compared_within_itself(cohort):
    atlas = cells(dict.fromkeys("ABCDE", 80), 20)
    del cohort.obs["kind"]
    sgw.tl.align(atlas, cohort, batch_key="donor")
    ill = of_condition(sgw.get.populations(atlas, cohort, **DESIGN).query("population.isna()"), "ill")
    assert ill["verdict"].tolist() == ["shared", "changed", "shared", "lost", "new"]


@pytest.mark.parametrize("seed", range(3))
def test_what_one_donor_has_is_not_the_condition(seed):
    sizes = dict.fromkeys("ABC", 80)
    donors = [cells(sizes, 10 * seed + number, 0.3) for number in range(8)]
    donors[7] = responding(cells(sizes, 10 * seed + 7, 0.3), "ABC")
    adata = ad.concat(donors, label="donor")
    adata.obs["state"] = np.where(adata.obs["donor"].astype(int) < 4, "well", "ill")
    sgw.tl.align(adata, batch_key="donor")
    assert sgw.get.populations(adata, **DESIGN)["verdict"].tolist() == ["shared"] * 3


@pytest.mark.parametrize("batch_key", ["state", "donor"])
def test_a_condition_that_is_one_batch_or_one_donor_is_said_to_be_confounded(cohort, batch_key):
    donors = ["donor0", "donor1", "donor3"] + ["donor4"] * (batch_key == "state")
    adata = cohort[cohort.obs["donor"].isin(donors)].copy()
    sgw.tl.align(adata, batch_key=batch_key)
    with pytest.warns(sgw.SgwWarning, match="cannot be told apart for 'ill' against 'well'"):
        assert sgw.get.populations(adata, **DESIGN)["confounded"].all()
    with pytest.warns(sgw.SgwWarning, match="cannot be told apart"):
        ax = sgw.pl.populations(adata, **DESIGN, show=False)
    assert "cannot be told apart" in ax.figure.get_supxlabel()


def test_donors_that_hold_both_conditions_are_not_confounded():
    sizes, parts = dict.fromkeys("ABC", 50), {}
    for number in range(3):
        parts[f"{number} well"] = cells(sizes, number, 0)
        parts[f"{number} ill"] = responding(cells(sizes, 10 + number, 0), "B")
    adata = ad.concat(parts, label="part")
    adata.obs[["donor", "state"]] = adata.obs["part"].astype(str).str.split(expand=True)
    sgw.tl.align(adata, batch_key="donor")
    table = sgw.get.populations(adata, **DESIGN)
    assert table["verdict"].tolist() == ["shared", "changed", "shared"]
    assert sgw.get.pseudobulk(adata, **DESIGN).n_obs == 3 * 2 * 3


def test_the_plot_draws_the_table(cohort):
    table, ax = sgw.get.populations(cohort, **DESIGN), sgw.pl.populations(cohort, **DESIGN, show=False)
    (dots,) = (artist for artist in ax.get_children() if artist.get_gid() == "query")
    np.testing.assert_allclose(dots.get_offsets()[:, 0], 100 * table["share"])
    names = pd.Series([label.get_text() for label in ax.get_yticklabels()])
    assert names.str.split(":").str[0].tolist() == table["condition"].tolist()


@pytest.mark.parametrize("options", [{}, {"reference": "donor0"}])
@pytest.mark.parametrize("share_unlabelled", [0.002, 0.3])
def test_cells_without_a_label_change_no_verdict(cohort, options, share_unlabelled):
    sgw.tl.align(cohort, batch_key="donor", **options)
    is_unlabelled = np.random.default_rng(0).random(cohort.n_obs) < share_unlabelled
    cohort.obs["kind"] = cohort.obs["kind"].mask(is_unlabelled & (cohort.obs["kind"] != "E"))
    ill = sgw.get.populations(cohort, **DESIGN).query("condition == 'ill'")
    assert ill["verdict"].tolist() == ["shared", "changed", "shared", "lost", "new"]
    np.testing.assert_allclose(ill["share"], [1 / 2, 1 / 6, 1 / 6, 0, 1 / 6], atol=0.03)


def test_a_type_that_one_donor_has_is_not_changed_by_the_condition(cohort):
    is_gone = (cohort.obs["kind"] == "B") & cohort.obs["donor"].isin(["donor3", "donor4"])
    table = sgw.get.populations(cohort[~is_gone], **DESIGN)
    assert of_condition(table, "ill").loc["B", "verdict"] == "undetermined"


def test_times_that_the_first_batch_lacks_get_a_row(cohort):
    adata = cohort[cohort.obs["donor"].isin(["donor0", "donor3"])].copy()
    adata.obs["day"] = adata.obs["kind"].map({"A": 0, "B": 7, "C": 14, "D": 21, "E": 28}).astype(int)
    sgw.tl.align(adata, batch_key="donor")
    with pytest.warns(sgw.SgwWarning, match="cannot be told apart"):
        table = sgw.get.populations(adata, **DESIGN | {"groupby": "day"})
    assert table[["start", "n_cells"]].to_numpy().tolist() == [[0, 120], [7, 40], [14, 40], [21, 0], [28, 40]]


def test_a_placeholder_among_the_labels_is_pointed_out(cohort):
    cohort.obs["kind"] = cohort.obs["kind"].astype(object).where(np.arange(cohort.n_obs) % 2 == 0, "Unknown")
    with pytest.warns(sgw.SgwWarning, match="50% of the cells are 'Unknown'"):
        sgw.get.populations(cohort, **DESIGN)
