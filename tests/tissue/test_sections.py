"""Sections whose true places are known."""

import re
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.stats import ortho_group
from simulated import align_quietly, assert_same_plan, plan, round_trip, save

import sgw
from sgw.datasets import tissue_sections

NEAR = 75  # microns: about the distance between neighbours, in a section 3,000 wide


def error(first, second, warp=True, among=None):
    """Return the mean distance of the second section's cells in the overlap from their true places."""
    sgw.tl.register(first, second, warp=warp)
    misses = np.linalg.norm(second.obsm["spatial_registered"] - second.obsm["true_spatial"], axis=1)
    return misses[second.obs["has_counterpart"] if among is None else among].mean()


def test_the_overlap_is_found_and_labels_follow(aligned):
    first, second = aligned
    for section, other in (aligned, aligned[::-1]):
        gaps = KDTree(other.obsm["true_spatial"]).query(section.obsm["true_spatial"])[0]
        assert section.obs["sgw_matched"][gaps < NEAR].mean() > 0.97
        assert not section.obs["sgw_matched"][gaps > 4 * NEAR].any()
        assert (section.obs["sgw_matched"] == (section.obs["sgw_novelty"] < 0.5)).all()
    sgw.tl.transfer(first, second, obs="layer")
    given = second.obs.dropna()
    assert (given["layer_sgw"] == given["layer"]).mean() > 0.95
    assert not second.uns["sgw"]["ambiguous"]


def test_a_rigid_registration_keeps_distances_and_a_warp_does_better(aligned):
    first, second = aligned
    assert error(first, second) < error(first, second, warp=False) < NEAR
    np.testing.assert_allclose(pdist(second.obsm["spatial_registered"]), pdist(second.obsm["spatial"]))
    np.testing.assert_array_equal(first.obsm["spatial_registered"], first.obsm["spatial"])


@pytest.mark.parametrize("mirror", [1, -1])
def test_any_pose_and_unit_will_do(sections, mirror):
    turn = ortho_group.rvs(2, random_state=3) * [1, mirror]
    sections[1].obsm["spatial"] = sections[1].obsm["spatial"] @ turn + 1e7
    for section in sections:
        section.obsm["spatial"] = section.obsm["spatial"] * 1e-6
    sgw.tl.align(*sections, spatial_key="spatial")
    sgw.tl.register(*sections, warp=True)
    misses = 1e6 * sections[1].obsm["spatial_registered"] - sections[1].obsm["true_spatial"]
    assert np.linalg.norm(misses, axis=1)[sections[1].obs["has_counterpart"]].mean() < NEAR


def test_volumes_are_registered():
    first, second = tissue_sections(3000, n_dimensions=3)
    sgw.tl.align(first, second, spatial_key="spatial")
    assert error(first, second) < 1.5 * NEAR


def test_a_small_piece_is_found_in_a_large_section():
    first, second = tissue_sections(4000, overlap=1, patchiness=1)
    piece = second[np.linalg.norm(second.obsm["true_spatial"] - 1200, axis=1) < 700].copy()
    sgw.tl.align(first, piece, spatial_key="spatial")
    assert error(first, piece) < NEAR
    assert piece.obs["sgw_matched"].mean() > 0.97
    assert first.obs["sgw_matched"].mean() < 0.25


def test_a_tear_is_closed_unless_rho_in_microns_forbids_it():
    first, second = tissue_sections(2500, overlap=1, stretch=0, patchiness=1)
    is_loose = second.obsm["true_spatial"][:, 0] > 2100
    second.obsm["spatial"] = second.obsm["true_spatial"] + np.outer(is_loose, [300, 0])
    sgw.tl.align(first, second, spatial_key="spatial")
    assert error(first, second, among=is_loose) < NEAR
    assert second.obs["sgw_matched"].mean() > 0.95
    path = sgw.tl.rho_path(first, second, rhos=[150, 600])["mass"]
    assert 0.5 * path[1] < path[0] < 0.85 * path[1]

    sgw.tl.align(first, second, spatial_key="spatial", rho=150)
    assert sgw.get.summary(first, second)["rho"].item() == 150
    assert 1 < sgw.metrics.distortion(first, second) <= 150
    assert second.obs["sgw_matched"][~is_loose].mean() > 0.9
    assert second.obs["sgw_matched"][is_loose].mean() < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_tissue_that_only_one_section_has_is_unmatched(seed):
    first, second = tissue_sections(2000, overlap=1)
    gaps, counts = np.linalg.norm(second.obsm["true_spatial"] - 1500, axis=1), second.X.toarray()
    rng = np.random.default_rng(0)
    counts[gaps < 500] = rng.poisson(2 * rng.lognormal(size=60), ((gaps < 500).sum(), 60))
    second.X = counts
    sgw.tl.align(first, second, spatial_key="spatial", rng=seed)
    assert second.obs["sgw_matched"][gaps < 400].mean() < 0.1
    assert second.obs["sgw_matched"][gaps > 700].mean() > 0.97


def test_other_units_are_remarked_or_found(sections):
    first, second = sections
    second.obsm["spatial"] = second.obsm["spatial"] / 7
    with pytest.warns(sgw.SgwWarning) as caught:
        sgw.tl.align(first, second, spatial_key="spatial")
    assert "units seem to differ" in str(caught[0].message)
    sgw.tl.align(first, second, spatial_key="spatial", free_scale=True)
    assert sgw.get.summary(first, second)["scale"].item() == pytest.approx(7, rel=0.05)
    assert error(first, second) < NEAR


def test_a_section_that_can_slide_is_flagged_and_pairs_settle_it():
    first, second = tissue_sections(1000, patchiness=0, stretch=0)
    with pytest.warns(sgw.AmbiguityWarning, match="slid, turned or mirrored"):
        sgw.tl.align(first, second, spatial_key="spatial")
    solutions = sgw.get.solutions(first, second)
    assert solutions["loss_ratio"][1] < 1.25
    sgw.tl.transfer(first, second, obs="layer")
    assert second.obs["layer_sgw_confidence"].max() < 0.7
    sgw.tl.register(first, second)
    best = second.obsm["spatial_registered"]
    sgw.tl.align(first, second, spatial_key="spatial", solution=1)
    sgw.tl.register(first, second)
    assert np.linalg.norm(second.obsm["spatial_registered"] - best, axis=1).mean() > 2 * NEAR

    spots = [[1100, 300], [2800, 600], [2000, 2700]]
    pairs = zip(
        *(KDTree(section.obsm["true_spatial"]).query(spots)[1] for section in (first, second)), strict=True
    )
    sgw.tl.align(first, second, spatial_key="spatial", pairs=list(pairs))
    assert error(first, second) < 2 * NEAR


def test_unrelated_sections_are_called_a_guess(sections):
    other = tissue_sections(1000, rng=1)[1]
    other.obsm["spatial"] = np.random.default_rng(0).permutation(other.obsm["spatial"])
    with pytest.warns(sgw.AmbiguityWarning, match="is a guess.*patterns of expression"):
        sgw.tl.align(sections[0], other, spatial_key="spatial")


def test_a_small_panel_of_spots_finds_its_place_among_cells():
    cells, other = tissue_sections(4000, patchiness=1)
    spots = np.unique(other.obsm["true_spatial"] // 150, axis=0, return_inverse=True)[1].ravel()
    means = pd.get_dummies(spots).to_numpy(float).T / np.bincount(spots)[:, None]
    panel = ad.AnnData(
        (means > 0) @ other.X[:, :15].toarray(),
        {"has_counterpart": means @ other.obs["has_counterpart"] > 0.5},
        other.var[:15],
        obsm={name: means @ other.obsm[name] for name in ("spatial", "true_spatial")},
    )
    sgw.tl.align(cells, panel, spatial_key="spatial")
    assert error(cells, panel) < NEAR


def test_a_series_is_stacked_through_neighbours_in_natural_order():
    parts = tissue_sections(1000, n_sections=4, overlap=0.65, patchiness=1)
    series = ad.concat(parts)
    series.obs["section"] = np.repeat(["s8", "s9", "s10", "s11"], 1000)
    series.obsm["spatial"] = np.column_stack([series.obsm["spatial"], np.repeat([0, 5, 10, 15], 1000)])
    series = series[np.random.default_rng(0).permutation(4000)].copy()
    worst = []
    for seed in range(3):
        with pytest.warns(sgw.SgwWarning) as caught:
            sgw.tl.align(series, batch_key="section", reference="s8", spatial_key="spatial", rng=seed)
        assert any(re.search("Next to nothing matched.*'s11'", str(warning.message)) for warning in caught)
        sgw.tl.register(series, warp=True)
        stacked = series.obsm["spatial_registered"]
        misses = pd.Series(np.linalg.norm(stacked[:, :2] - series.obsm["true_spatial"], axis=1))
        worst.append(misses.groupby(series.obs["section"].to_numpy()).mean().max())
    assert np.median(worst) < 3 * NEAR
    assert max(worst) < 4 * NEAR
    np.testing.assert_array_equal(stacked[:, 2], series.obsm["spatial"][:, 2])


def test_spacing_counts_from_the_reference():
    series = ad.concat(tissue_sections(600, n_sections=3, overlap=0.9), label="section")
    sgw.tl.align(series, batch_key="section", reference="1", spatial_key="spatial")
    sgw.tl.register(series, spacing=10, key_added="stack")
    np.testing.assert_array_equal(series.obsm["stack"][:, 2], np.repeat([-10, 0, 10], 600))


@pytest.mark.parametrize("form", ["h5ad", "zarr", "lazy"])
def test_a_stored_result_follows_subsetting(aligned, form, tmp_path):
    expected = plan(*aligned)
    sgw.tl.register(*aligned, warp=True)
    places, kept = aligned[1].obsm.pop("spatial_registered"), slice(None, None, -3)
    first, second = (
        ad.experimental.read_lazy(save(section, tmp_path / f"{index}.zarr"))
        if form == "lazy"
        else round_trip(section, tmp_path / f"{index}.{form}")
        for index, section in enumerate((aligned[0], aligned[1][kept].copy()))
    )
    sgw.tl.register(second, first, warp=True)
    np.testing.assert_array_equal(second.obsm["spatial_registered"], places[kept])
    assert_same_plan(plan(first, second), expected[:, kept])
    assert sgw.tl.rho_path(first, second, rhos=[1000])["mass"].item() > 0.5


def test_a_stored_sample_of_the_format_still_opens():
    stack = ad.read_h5ad(Path(__file__).parents[1] / "store" / "version1" / "sections.h5ad")
    sgw.tl.register(stack, warp=True)
    np.testing.assert_array_equal(stack.obsm["spatial_registered"], stack.obsm["expected"])
    assert_same_plan(plan(stack), stack.obsp["sgw_coupling"].toarray())
    assert sgw.metrics.label_accuracy(stack, labels="layer") > 0.7


def test_the_joint_embedding_is_by_expression_whatever_the_overlap(aligned):
    first, second = aligned
    sgw.tl.integrate(first, second)
    nearest = KDTree(first.obsm["X_sgw"]).query(second.obsm["X_sgw"])[1]
    assert (first.obs["layer"].to_numpy()[nearest] == second.obs["layer"].to_numpy()).mean() > 0.9
    assert not second.obsm["X_sgw"][:, -2:].any()


def test_stacked_objects_keep_their_coordinates(aligned):
    sgw.tl.register(*aligned)
    both = sgw.tl.concat(*aligned)
    sgw.tl.register(both, key_added="again")
    np.testing.assert_array_equal(both.obsm["again"], both.obsm["spatial_registered"])
    np.testing.assert_array_equal(both.obsm["spatial"][1000:], aligned[1].obsm["spatial"])


def test_strays_copies_and_empty_cells_do_no_harm(sections):
    first, second = sections
    second.X = second.X.toarray()
    second.X[0] = 0
    first.obsm["spatial"][0] = 1e8
    first = ad.concat([first, first[1:300]], index_unique="-")
    with pytest.warns(sgw.SgwWarning, match="1 cells of `adata2` are all zero"):
        sgw.tl.align(first, second, spatial_key="spatial")
    assert error(first, second) < NEAR
    assert error(first, second, among=[0]) < 3 * NEAR
    assert not first.obs["sgw_matched"].iloc[0]


@pytest.mark.filterwarnings("ignore::sgw.SgwWarning")
@pytest.mark.parametrize(
    ("sizes", "n_dimensions"), [((4, 4), 2), ((5, 300), 3), ((300, 6), 2), ((30, 30), 3)]
)
def test_tiny_sections_give_a_feasible_coupling(sizes, n_dimensions):
    whole = tissue_sections(300, n_dimensions=n_dimensions)
    first, second = (section[:size].copy() for section, size in zip(whole, sizes, strict=True))
    align_quietly(first, second, spatial_key="spatial")
    coupling = plan(first, second)
    assert coupling.sum() > 0.5 / max(sizes)
    assert coupling.sum(axis=1).max() <= 1.001 / sizes[0]
    assert coupling.sum(axis=0).max() <= 1.001 / sizes[1]
    assert np.isfinite(second.uns["sgw"]["registered"]["warped"]).all()
