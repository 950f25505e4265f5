import numpy as np
import pytest
from scipy.spatial.distance import pdist
from simulated import snapshot

import sgw


def _with(value):
    def change(places):
        places[3, 1] = value
        return places

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (_with(np.nan), "missing or not finite for 1 cells of `adata2`"),
        (_with(np.inf), "missing or not finite"),
        (lambda places: places[:, :1] * [1, 0.3] + 5, "all lie on one line"),
        (lambda places: (places[:, :1] * [1, 0.3, 2]).astype("f4"), "all lie on one line"),
        (lambda places: 0 * places, "at one point"),
        (lambda places: places[:, :1], "has 1 columns"),
        (lambda places: np.tile(places, 2), "has 4 columns"),
        (lambda places: np.column_stack([places, places[::-1, 0]]), "two columns on one side and three"),
    ],
)
def test_bad_coordinates_are_refused_and_change_nothing(sections, change, message):
    sections[1].obsm["spatial"] = change(sections[1].obsm["spatial"])
    for section in sections:
        section.X = section.X.toarray()
    before = list(map(snapshot, sections))
    with pytest.raises(ValueError, match=message):
        sgw.tl.align(*sections, spatial_key="spatial")
    assert list(map(snapshot, sections)) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spatial_key": "absent"}, "`spatial_key` names 'absent'"),
        ({"spatial_key": ("spatial", None)}, "`spatial_key` names None"),
        ({"spatial_key": None, "free_scale": True}, "Pass `spatial_key` too"),
        ({"free_scale": "yes"}, "Pass True or False"),
        ({"search": "gvc"}, "brings its own landmarks and search"),
        ({"shared_features": False}, "needs features that the sections share"),
        ({"batch_key": "layer"}, "as the batches of one"),
        ({"solution": 9}, "`solution` is 9"),
    ],
)
def test_arguments_that_cannot_apply_are_refused(sections, options, message):
    with pytest.raises((ValueError, KeyError, TypeError), match=message):
        sgw.tl.align(*sections, **{"spatial_key": "spatial"} | options)


@pytest.mark.parametrize("function", [sgw.tl.register, sgw.pl.overlay])
def test_cells_aligned_without_coordinates_cannot_be_registered(sections, function):
    sgw.tl.align(*sections)
    with pytest.raises(ValueError, match="not of tissue sections"):
        function(*sections)


def _drawn(ax):
    return [collection for collection in ax.collections if collection.get_gid() == "cells"]


def test_sections_are_drawn_to_one_scale(aligned):
    first, second = aligned[0], aligned[1][aligned[1].obsm["true_spatial"][:, 1] < 1000][:100]
    for basis in (None, "spatial"):
        ax = sgw.pl.alignment(first, second, basis=basis, show=False)
        factors = [
            np.sort(pdist(dots.get_offsets())) / np.sort(pdist(section.obsm["spatial"]))
            for dots, section in zip(_drawn(ax), (first, second), strict=True)
        ]
        np.testing.assert_allclose(np.concatenate(factors), factors[0][0])
        assert ax.get_aspect() == 1


@pytest.mark.parametrize("color", [None, "layer", "gene3"])
def test_the_overlay_draws_registered_places_and_fades_the_unmatched(aligned, color):
    (dots,) = _drawn(ax := sgw.pl.overlay(*aligned, color=color, show=False))
    ax.figure.draw_without_rendering()
    sgw.tl.register(*aligned, warp=True)
    expected = np.vstack(
        [section.obsm["spatial_registered"][section.obs["sgw_matched"]] for section in aligned]
    )
    solid = np.asarray(dots.get_offsets())[dots.get_facecolors()[:, 3] == 1]
    np.testing.assert_array_equal(np.unique(solid, axis=0), np.unique(expected, axis=0))
