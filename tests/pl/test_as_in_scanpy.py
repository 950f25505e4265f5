"""What users of scanpy expect of a plot."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
from matplotlib.colors import to_hex

import sgw


def legend_of(ax):
    legend = ax.get_legend()
    return {
        text.get_text(): to_hex(handle.get_color())
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }


def drawn(ax, gid):
    return [collection for collection in ax.collections if collection.get_gid() == gid]


@pytest.mark.parametrize(
    "keys", [["NKG7", "LYZ"], ["cell_type", "NKG7"], ["cell_type", "score", "NKG7", "sgw_novelty"]]
)
def test_a_list_of_colours_draws_a_panel_for_each(cuts, keys):
    axes = sgw.pl.alignment(*cuts, color=keys)
    assert [ax.get_title() for ax in axes] == keys
    for ax, key in zip(axes, keys, strict=True):
        alone = sgw.pl.alignment(*cuts, color=key)
        np.testing.assert_array_equal(*(drawn(panel, "cells")[1].get_facecolors() for panel in (ax, alone)))


def test_a_list_that_can_only_be_one_key_a_side_still_is(cuts):
    cuts[1].obs["truth"] = cuts[1].obs.pop("cell_type")
    listed, paired = (sgw.pl.alignment(*cuts, color=kind(["cell_type", "truth"])) for kind in (list, tuple))
    assert legend_of(listed) == legend_of(paired)


def test_a_side_without_the_column_shows_what_was_transferred(cuts):
    del cuts[1].obs["cell_type"]
    ax, expected = (
        sgw.pl.alignment(*cuts, color=color) for color in ("cell_type", ("cell_type", "cell_type_sgw"))
    )
    np.testing.assert_array_equal(*(drawn(panel, "cells")[1].get_facecolors() for panel in (ax, expected)))
    assert "no value" not in legend_of(ax)


@pytest.mark.parametrize(
    ("palette", "first"), [("Set1", "#e41a1c"), (["red", "blue"], "#ff0000"), ({"T": "gold2"}, "#eec900")]
)
def test_a_palette_overrules_the_stored_colours(cuts, palette, first):
    assert legend_of(sgw.pl.alignment(*cuts, color="cell_type", palette=palette))["T"] == first


def test_unmatched_cells_can_keep_their_colour_and_their_entry(cuts):
    cuts[1].obs["cell_type"] = cuts[1].obs["cell_type"].mask(cuts[1].obs["sgw_matched"])
    assert "CD19+ B" not in legend_of(sgw.pl.alignment(*cuts, color="cell_type"))
    ax = sgw.pl.alignment(*cuts, color="cell_type", unmatched="color")
    assert {"CD19+ B": "#d55e00", "unmatched": "#000000"}.items() <= legend_of(ax).items()
    crosses = drawn(sgw.pl.alignment(*cuts, color="CD79A", unmatched="color"), "unmatched")[1]
    assert len(crosses.get_offsets()) == (~cuts[1].obs["sgw_matched"]).sum()
    assert len(np.unique(crosses.get_edgecolors(), axis=0)) > 10


def test_sides_take_titles_in_charts(cuts):
    titles = {"titles": ("atlas", "patient")}
    assert sgw.pl.group_mass(*cuts, groupby="cell_type", **titles).get_xlabel() == "patient: cell_type"
    assert sgw.pl.distances(*cuts, **titles).get_xlabel() == "distance in atlas"
    assert "in patient" in sgw.pl.unmatched(*cuts, **titles).get_yticklabels()[0].get_text()


def test_the_heatmap_of_the_unmatched_shows_their_markers(cuts):
    ax = sgw.pl.unmatched(*cuts, groupby="cell_type")
    values = dict(
        zip((tick.get_text() for tick in ax.get_xticklabels()), ax.images[0].get_array()[0], strict=True)
    )
    assert values["CD79A"] > 1


def test_objects_without_any_embedding_are_drawn_and_saved_to_a_path(aligned_pair, tmp_path):
    ax = sgw.pl.alignment(*aligned_pair, color="kind", save=tmp_path / "picture.pdf")
    assert [np.isfinite(dots.get_offsets()).all(axis=1).sum() for dots in drawn(ax, "cells")] == [200, 200]
    assert (tmp_path / "picture.pdf").read_bytes().startswith(b"%PDF")


@pytest.fixture
def figdir(tmp_path):
    """An empty folder for figures. scanpy's settings are put back afterwards."""
    before = sc.settings.figdir, sc.settings.autosave
    sc.settings.figdir = tmp_path
    yield tmp_path
    sc.settings.figdir, sc.settings.autosave = before


@pytest.mark.parametrize(
    ("autosave", "save", "files"),
    [
        (True, None, ["sgw_matched.pdf"]),
        (True, False, []),
        (True, "_mine.png", ["sgw_matched_mine.png"]),
        (False, None, []),
    ],
)
def test_autosave_decides_unless_save_is_given(cuts, figdir, autosave, save, files):
    sc.settings.autosave = autosave
    assert sgw.pl.matched(*cuts, save=save).has_data()
    assert [path.name for path in figdir.iterdir()] == files


def test_an_autosaved_figure_is_shown_and_then_closed(cuts, figdir, monkeypatch):
    open_when_shown = []
    sc.settings.autosave = True
    monkeypatch.setattr(plt, "show", lambda: open_when_shown.append(len(plt.get_fignums())))
    sgw.pl.alignment(*cuts, color=["NKG7", "LYZ"], show=True)
    assert (open_when_shown, plt.get_fignums()) == ([1], [])
    assert {path.name for path in figdir.iterdir()} == {"sgw_alignment.pdf"}
