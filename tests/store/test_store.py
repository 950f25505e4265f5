"""Results last, and are never given for the wrong cells."""

import subprocess
import sys
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from simulated import accuracy, align_quietly, cells, pair, plan, round_trip, save

import sgw

VERSION_1 = Path(__file__).parent / "version1"

READ_AND_REPORT = """
import sys, anndata as ad, numpy as np, matplotlib; matplotlib.use("Agg")
import sgw
read = ad.read_h5ad if sys.argv[1].endswith("h5ad") else ad.read_zarr
first, second = map(read, sys.argv[1:3])
sgw.tl.transfer(first, second, obs="kind")
sgw.tl.integrate(first, second)
sgw.pl.alignment(first, second, basis="X_sgw", color="kind", show=False)
np.savez(sys.argv[3], plan=sgw.get.coupling(first, second).toarray(), joint=second.obsm["X_sgw"],
         confidence=second.obs["kind_sgw_confidence"], summary=sgw.get.summary(first, second).to_csv())
"""


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_new_process_reads_the_same_values(aligned_pair, expected_plan, suffix, tmp_path):
    first, second = aligned_pair
    paths = [save(adata, tmp_path / f"{side}.{suffix}") for side, adata in enumerate(aligned_pair)]
    subprocess.run([sys.executable, "-c", READ_AND_REPORT, *paths, tmp_path / "out.npz"], check=True)
    sgw.tl.transfer(first, second, obs="kind")
    sgw.tl.integrate(first, second)
    with np.load(tmp_path / "out.npz") as read:
        np.testing.assert_array_equal(read["plan"], expected_plan)
        np.testing.assert_array_equal(read["joint"], second.obsm["X_sgw"])
        np.testing.assert_array_equal(read["confidence"], second.obs["kind_sgw_confidence"])
        assert read["summary"] == sgw.get.summary(first, second).to_csv()


@pytest.mark.filterwarnings("ignore:Next to nothing", "ignore:`labels` has 'E'")
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize(
    "options",
    [
        {"use_rep": ("X", None), "labels": ["kind", "kind"], "roots": (0, 0), "downsample": None},
        {"rho": 1e-12, "rng": np.random.default_rng(0), "n_pcs": np.int64(5)},
        {"rho": np.inf, "rng": None, "layer": (None, None)},
        {"use_raw": False, "gene_symbols": (None, None), "labels": "kind", "missing_labels": [7, "x"]},
    ],
)
def test_any_arguments_can_be_saved(options, suffix, tmp_path):
    first, second = align_quietly(*pair(12), copy=True, **options)
    read = round_trip(first, tmp_path / f"first.{suffix}")
    np.testing.assert_array_equal(plan(read, second), plan(first, second))
    assert read.uns["sgw"]["params"].keys() == first.uns["sgw"]["params"].keys()


def test_subsetting_sorting_and_renaming_keep_the_right_values(aligned_pair, expected_plan):
    rng = np.random.default_rng(0)
    rows, columns = rng.permutation(200)[:150], rng.permutation(200)[:90]
    first, second = aligned_pair[0][rows].copy(), aligned_pair[1][columns].copy()
    first.obs_names = first.obs_names[::-1]
    second.obs_names = [f"new{row}" for row in range(90)]
    np.testing.assert_array_equal(plan(first, second), expected_plan[np.ix_(rows, columns)])
    np.testing.assert_array_equal(plan(second, first), expected_plan[np.ix_(rows, columns)].T)
    assert accuracy(first, second) == 1


def test_only_the_partner_is_accepted(aligned_pair):
    first, second = aligned_pair
    stranger = sgw.tl.align(first, cells({"A": 100, "B": 100}, 5), copy=True)[1]
    stranger.obs_names = second.obs_names
    realigned = sgw.tl.align(first, second, rng=1, copy=True)[1]
    grown = ad.concat([second, cells({"A": 5}, 7)], join="outer", uns_merge="first")
    for other in (stranger, realigned, grown, first.copy()):
        with pytest.raises(ValueError, match="not the two partners"):
            sgw.get.coupling(first, other)
    with pytest.raises(KeyError, match="`adata2` has no alignment"):
        sgw.get.coupling(first, pair()[1])
    with pytest.raises(ValueError, match="Pass its partner"):
        sgw.get.coupling(first)
    del second.obs["sgw_id"]
    with pytest.raises(ValueError, match="sgw_id"):
        sgw.get.coupling(first, second)


def test_alignments_live_side_by_side(aligned_pair, expected_plan):
    first, second = aligned_pair
    third = cells({"A": 50, "D": 50}, 3)
    sgw.tl.align(first, third, key_added="third")
    np.testing.assert_array_equal(plan(first, second), expected_plan)
    assert accuracy(first, third, key="third") == 1


@pytest.mark.parametrize("options", [{}, {"uns_merge": "same", "pairwise": True, "join": "outer"}])
def test_anndata_can_still_concatenate(aligned_pair, options, tmp_path):
    sgw.tl.transfer(*aligned_pair, obs="kind")
    both = round_trip(ad.concat(aligned_pair, **options), tmp_path / "both.h5ad")
    assert both.obs["sgw_matched"].sum() == 320


def test_repeated_cells_are_refused(aligned_pair):
    with warnings.catch_warnings(action="ignore"):
        grown = aligned_pair[1][[0, 1, 2, 1]].copy()
    with pytest.raises(ValueError, match="`adata2` repeats cells"):
        sgw.get.summary(aligned_pair[0], grown)


def test_what_is_left_of_two_merged_alignments_is_refused_and_can_be_replaced(aligned_pair):
    third = sgw.tl.align(aligned_pair[0], cells({"A": 50, "B": 50}, 5), copy=True)[1]
    both = ad.concat([aligned_pair[1], third], uns_merge="same", label="batch")
    with pytest.raises(ValueError, match="has lost entries"):
        sgw.get.summary(both)
    sgw.tl.align(both, batch_key="batch")
    assert sgw.get.summary(both)["overlap2"].item() == 1


def test_a_newer_format_is_refused(aligned_pair):
    aligned_pair[1].uns["sgw"]["version"] += 1
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade sgw"):
        sgw.get.coupling(*aligned_pair)


def test_files_of_format_version_1_open():
    """These files and values are fixed for good: a new format adds files beside them."""
    (first, second), with_frame, calibrated = (
        [ad.read_h5ad(VERSION_1 / f"{name}{ending}.h5ad") for name in ("first", "second")]
        for ending in ("", "_with_frame", "_calibrated")
    )
    batches = ad.read_h5ad(VERSION_1 / "batches.h5ad")
    assert first.uns["sgw"]["version"] == batches.uns["sgw"]["version"] == 1
    for objects in ((first, second), (batches,), with_frame, calibrated):
        target = objects[-1]
        stored, joint = target.obs[["kind_sgw", "kind_sgw_confidence"]].copy(), target.obsm["X_sgw"].copy()
        sgw.tl.transfer(*objects, obs="kind")
        sgw.tl.integrate(*objects)
        stored["kind_sgw"] = stored["kind_sgw"].cat.remove_unused_categories()
        pd.testing.assert_frame_equal(target.obs[stored.columns], stored)
        np.testing.assert_allclose(target.obsm["X_sgw"], joint, atol=1e-5)
        records = target.uns["sgw"].get("pairs", {"0": target.uns["sgw"]}).values()
        proposed = [record["landmark_proposal"].sum() for record in records]
        np.testing.assert_allclose(sgw.tl.rho_path(*objects, rhos=[np.inf])["mass"], proposed, rtol=0.01)
        assert sgw.get.solutions(*objects)["chosen"].any()
    np.testing.assert_allclose(plan(first, second).sum(axis=0), second.obs["sgw_mass"])
    np.testing.assert_array_equal(plan(batches), batches.obsp["sgw_coupling"].toarray())


def test_a_file_of_batches_without_a_reference_opens():
    adata = ad.read_h5ad(VERSION_1 / "pooled.h5ad")
    joint, labels = adata.obsm.pop("X_sgw"), adata.obs.pop("label_sgw")
    sgw.tl.integrate(adata)
    sgw.tl.transfer(adata, obs="label")
    np.testing.assert_array_equal(adata.obsm["X_sgw"], joint)
    np.testing.assert_array_equal(plan(adata), adata.obsp["sgw_coupling"].toarray())
    assert adata.obs["label_sgw"].tolist() == labels.tolist() == adata.obs["kind"].tolist()


@pytest.mark.parametrize(
    ("names", "column"),
    [
        (["first_merged", "second_merged"], "kind"),
        (["pooled_seeded"], "label"),
        (["prepared_batches", "mapped_samples"], "kind"),
    ],
)
def test_files_that_name_no_kind_and_no_features_give_what_they_gave(names, column):
    """Commit b52a4bc wrote these."""
    objects = [ad.read_h5ad(VERSION_1 / f"{name}.h5ad") for name in names]
    target = objects[-1]
    stored, joint = target.obs.copy(), target.obsm.pop("X_sgw")
    sgw.tl.transfer(*objects, obs=column)
    sgw.tl.integrate(*objects)
    assert target.obs[f"{column}_sgw"].equals(stored[f"{column}_sgw"])
    np.testing.assert_allclose(target.obsm["X_sgw"], joint, atol=1e-5)
    if len(objects) == 2:  # merged batches are matched again, by today's evidence
        pd.testing.assert_frame_equal(target.obs, stored)
    table = sgw.get.populations(*objects, groupby=column)
    assert set(table.loc[table["verdict"] != "new", "label"]) >= set("ABC")


def test_a_stacked_old_result_keeps_its_vote(tmp_path):
    first, second = (ad.read_h5ad(VERSION_1 / f"{name}_with_frame.h5ad") for name in ("first", "second"))
    both = round_trip(sgw.tl.concat(first, second), tmp_path / "both.h5ad")
    sgw.tl.transfer(both, obs="kind")
    np.testing.assert_allclose(
        both.obs["kind_sgw_confidence"][first.n_obs :], second.obs["kind_sgw_confidence"]
    )


def test_a_query_can_be_mapped_onto_batches_that_an_earlier_release_prepared():
    reference, query = ad.read_h5ad(VERSION_1 / "prepared_batches.h5ad"), cells({"A": 40, "B": 40}, 9)
    align_quietly(reference, query)
    assert accuracy(reference, query) == 1
