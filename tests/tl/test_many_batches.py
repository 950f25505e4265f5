"""Batches of which none is the reference."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr
from simulated import cells, clouds, plan, round_trip
from sklearn.neighbors import NearestNeighbors

import sgw
from sgw._method.geometry.layout import Layout, choose_landmarks
from sgw._settings import DEFAULTS

KINDS = {"w": "ABC", "x": "ABD", "y": "BCD", "z": "ADE"}  # the first lacks D, and only the last has E


def stacked(parts):
    return ad.concat(parts, label="batch")


def merged(adata, **options):
    sgw.tl.align(adata, batch_key="batch", **options)
    sgw.tl.integrate(adata)
    return adata


def neighbours_with_own(adata, column, basis="X_sgw"):
    """Return, for each type, the share of neighbours that agree in a column."""
    near, values = NearestNeighbors(n_neighbors=10).fit(adata.obsm[basis]).kneighbors()[1], adata.obs[column]
    agree = (values.to_numpy()[near] == values.to_numpy()[:, None]).mean(axis=1)
    return pd.Series(agree).groupby(adata.obs["kind"].to_numpy()).mean()


def cohort():
    return stacked(
        {name: cells(dict.fromkeys(kinds, 50), seed) for seed, (name, kinds) in enumerate(KINDS.items())}
    )


@pytest.fixture(scope="module")
def _pooled():
    return merged(cohort())


@pytest.fixture
def pooled(_pooled):
    return _pooled.copy()


def test_a_type_is_matched_and_comes_together_if_any_other_batch_has_it(pooled):
    assert pooled.obs["sgw_matched"].equals(pooled.obs["kind"] != "E")
    assert neighbours_with_own(pooled, "kind").min() == 1
    assert neighbours_with_own(pooled, "batch").drop("E").max() < 0.7
    rows, columns = plan(pooled).nonzero()
    kinds, batches = (pooled.obs[name].to_numpy() for name in ("kind", "batch"))
    assert (kinds[rows] == kinds[columns]).all()
    assert (batches[rows] != batches[columns]).all()


def test_the_names_and_the_order_of_the_batches_have_no_say(pooled):
    turned = cohort()
    turned.obs["batch"] = turned.obs["batch"].cat.reorder_categories(list("zyxw"))
    np.testing.assert_allclose(merged(turned).obsm["X_sgw"], pooled.obsm["X_sgw"], atol=1e-4)


def test_some_labelled_batches_label_the_rest_together(pooled):
    pooled.obs["label"] = pooled.obs["kind"].where(pooled.obs["batch"].isin(["w", "x"]))
    sgw.tl.transfer(pooled, obs="label")
    assert pooled.obs["label_sgw"].astype(object).fillna("E").tolist() == pooled.obs["kind"].tolist()


def test_a_type_that_only_unlabelled_batches_share_gets_no_label(pooled):
    pooled.obs["label"] = pooled.obs["kind"].where(pooled.obs["batch"] == "w")
    sgw.tl.transfer(pooled, obs="label")
    assert pooled.obs["label_sgw"].isna().equals(pooled.obs["kind"].isin(["D", "E"]))


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_the_result_survives_saving_and_subsetting(pooled, suffix, tmp_path):
    rows = np.random.default_rng(0).permutation(pooled.n_obs)[:400]
    part = round_trip(pooled, tmp_path / f"all.{suffix}")[rows].copy()
    sgw.tl.integrate(part)
    np.testing.assert_array_equal(part.obsm["X_sgw"], pooled.obsm["X_sgw"][rows])
    np.testing.assert_array_equal(plan(part), plan(pooled)[np.ix_(rows, rows)])


def test_an_empty_subset_is_refused_as_a_partner(pooled):
    with pytest.raises(ValueError, match="not the two partners"):
        sgw.get.coupling(pooled, pooled[:0].copy())


def test_a_prepared_reference_is_the_same_frame(pooled):
    atlas = cohort()
    sgw.pp.prepare_reference(atlas, batch_key="batch")
    np.testing.assert_allclose(atlas.obsm["X_sgw_prepared"][:, :-1], pooled.obsm["X_sgw"], atol=1e-4)


def test_a_gradient_within_a_type_survives():
    rng, parts = np.random.default_rng(0), []
    for seed in range(3):
        parts.append(clouds(15 * np.eye(3, 8), [150] * 3, seed, shift=rng.normal(size=8)))
        parts[-1].obs["state"] = rng.random(450) * (parts[-1].obs["kind"] == "A")
        parts[-1].obsm["X_joint"][:, -1] += 15 * parts[-1].obs["state"]
    adata = merged(stacked(parts), joint_rep="X_joint")
    a_cells = adata[adata.obs["kind"] == "A"]
    axis = np.linalg.svd(a_cells.obsm["X_sgw"] - a_cells.obsm["X_sgw"].mean(axis=0), full_matrices=False)[0][
        :, 0
    ]
    assert abs(spearmanr(axis, a_cells.obs["state"])[0]) > 0.95


@pytest.mark.parametrize("sizes", [[80, 80, 80, 80, 0, 0, 0, 0], [0, 0, 0, 0, 80, 80, 80, 80]])
def test_two_studies_of_three_donors_meet_only_if_they_hold_the_same_types(sizes):
    centres = 12 * np.eye(8, 12)
    far = centres + 15 * np.eye(12)[-1] + np.random.default_rng(0).normal(0, 0.7, centres.shape)
    parts = [clouds(centres, [80] * 4, seed) for seed in range(3)] + [
        clouds(far, sizes, seed) for seed in (3, 4, 5)
    ]
    adata = merged(stacked(parts), joint_rep="X_joint")
    adata.obs["study"] = adata.obs["batch"].astype(int) // 3
    assert neighbours_with_own(adata, "kind").min() > 0.99
    assert (neighbours_with_own(adata, "study") < 0.8).all() == (sizes[0] > 0)


def test_forty_donors_of_one_cell_and_more_all_get_a_place():
    sizes = [{"A": 1, "B": 1}, {"C": 1}] + [dict.fromkeys("ABC"[seed % 3 :] + "D", 24) for seed in range(38)]
    adata = merged(stacked([cells(type_sizes, seed, 0.2) for seed, type_sizes in enumerate(sizes)]))
    assert len(sgw.get.summary(adata)) == 40
    assert adata.obs["sgw_matched"].mean() > 0.99
    assert adata.obs["sgw_matched"].iloc[:3].all()
    assert neighbours_with_own(adata, "kind").min() > 0.99


def test_a_sorted_batch_is_not_laid_on_another_type():
    parts = [
        cells(type_sizes, seed, 0.1)
        for seed, type_sizes in enumerate([dict.fromkeys("ABC", 60)] * 2 + [{"E": 90}])
    ]
    with pytest.warns(sgw.SgwWarning, match="1 of 3 batches, such as '2', so they stay apart"):
        adata = merged(stacked(parts))
    assert adata.obs["sgw_matched"].equals(adata.obs["kind"] != "E")
    assert neighbours_with_own(adata, "kind").min() == 1


def test_an_outer_join_of_panels_is_aligned_on_what_all_measured():
    adata = cohort()
    adata.X[np.ix_(adata.obs["batch"] == "x", np.arange(0, 80, 3))] = 0
    assert merged(adata).obs["sgw_matched"].equals(adata.obs["kind"] != "E")
    assert neighbours_with_own(adata, "batch").drop("E").max() < 0.7


def test_the_tables_of_landmarks_do_not_grow_with_the_number_of_batches():
    def n_entries(count):
        layout = Layout(style="adaptive").among_batches(count)
        return count * len(choose_landmarks(points, layout, DEFAULTS, np.random.default_rng(0)).centres) ** 2

    points = np.random.default_rng(0).random((6000, 2), np.float32)
    assert n_entries(100) == pytest.approx(n_entries(10), rel=0.2)


def test_transfer_honours_the_options_and_the_seed_of_the_alignment():
    def transferred(**options):
        adata = sgw.tl.align(cohort(), batch_key="batch", copy=True, **options)
        adata.obs["known"] = adata.obs["kind"].where(adata.obs["batch"] == "w")
        sgw.tl.transfer(adata, obs="known")
        return adata.obs[adata.obs["kind"] == "D"]

    assert transferred()["known_sgw"].isna().all()
    assert transferred(overlap="full")["known_sgw"].notna().all()
    first, again, other = (
        transferred(overlap="full", rng=seed)["known_sgw_confidence"] for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
