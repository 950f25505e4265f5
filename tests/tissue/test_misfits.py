"""Sections that are not as their coordinates say must be put right, or pointed out."""

import anndata as ad
import numpy as np
import pytest
from scipy.stats import ortho_group

import sgw
from sgw.datasets import tissue_sections

NEAR = 75  # microns: about the distance between neighbours


def misses(first, second, warp=True):
    sgw.tl.register(first, second, warp=warp)
    return np.linalg.norm(second.obsm["spatial_registered"] - second.obsm["true_spatial"], axis=1)


@pytest.mark.parametrize(
    ("factors", "free_scale", "message"),
    [
        (0.72, False, r"made 1\.[34]. times as large.*free_scale"),
        (1.3, False, r"made 0\.[78]. times as large.*free_scale"),
        ([10, 17], True, r"stretched 1\.[678] times as much one way"),
    ],
)
def test_units_that_differ_a_little_or_by_axis_are_named(factors, free_scale, message):
    first, second = tissue_sections(1500, overlap=0.9, stretch=0, patchiness=1)
    second.obsm["spatial"] = second.obsm["spatial"] * factors
    with pytest.warns(sgw.SgwWarning, match=message):
        sgw.tl.align(first, second, spatial_key="spatial", free_scale=free_scale)
    assert np.median(misses(first, second)) < NEAR


def in_two_pieces():
    """Return sections that lack the same strip, and which cells of each lie beyond it."""
    pair = tissue_sections(2500, overlap=1, stretch=0, patchiness=1)
    pair = [section[np.abs(section.obsm["true_spatial"][:, 0] - 1500) > 300].copy() for section in pair]
    return pair, [section.obsm["true_spatial"][:, 0] > 1500 for section in pair]


def lay_elsewhere(section, piece):
    places = section.obsm["true_spatial"].copy()
    places[piece] = (places[piece] - [2400, 1500]) @ ortho_group.rvs(2, random_state=1) + [4500, 500]
    section.obsm["spatial"] = places


def test_each_loose_piece_is_placed():
    (first, second), pieces = in_two_pieces()
    lay_elsewhere(second, pieces[1])
    sgw.tl.align(first, second, spatial_key="spatial")
    for warp in (False, True):
        assert np.quantile(misses(first, second, warp), 0.95) < NEAR
    assert second.obs["sgw_matched"].mean() > 0.95


def test_a_piece_that_cannot_be_placed_is_pointed_out():
    (first, second), pieces = in_two_pieces()
    lay_elsewhere(second, pieces[1])
    second.obsm["spatial"][pieces[1]] = np.random.default_rng(0).permutation(
        second.obsm["spatial"][pieces[1]]
    )
    with pytest.warns(sgw.SgwWarning) as caught:
        sgw.tl.align(first, second, spatial_key="spatial")
    assert f"loose pieces, and {pieces[1].mean():.0%}" in str(caught[0].message)
    assert np.median(misses(first, second)[~pieces[1]]) < NEAR


def test_a_loose_piece_of_the_fixed_section_is_pointed_out():
    (first, _), pieces = in_two_pieces()
    lay_elsewhere(first, pieces[0])
    second = tissue_sections(2500, overlap=1, stretch=0, patchiness=1)[1]
    with pytest.warns(sgw.SgwWarning) as caught:
        sgw.tl.align(first, second, spatial_key="spatial")
    assert any("loose pieces" in str(warning.message) for warning in caught)


def test_the_warp_keeps_the_size_of_a_series():
    stack = ad.concat(tissue_sections(500, n_sections=6, overlap=1, stretch=0, rng=1), label="section")
    sgw.tl.align(stack, batch_key="section", spatial_key="spatial")
    sgw.tl.register(stack, warp=True)
    found, true = (
        stack.obsm[name][-500:].var(axis=0).sum() for name in ("spatial_registered", "true_spatial")
    )
    assert np.sqrt(found / true) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "names", [["-0.14", "-0.04", "0.06"], ["z=0.06", "z=0.1", "z=0.16"], ["s-2", "s-9", "s-10"]]
)
def test_sections_named_by_depth_are_in_its_order(names):
    stack = ad.concat(tissue_sections(300, n_sections=3, overlap=0.9, patchiness=1))
    stack.obs["depth"] = np.repeat(names, 300)
    sgw.tl.align(stack, batch_key="depth", reference=names[0], spatial_key="spatial")
    sgw.tl.register(stack, spacing=1)
    assert stack.obsm["spatial_registered"][::300, 2].tolist() == [0, 1, 2]
