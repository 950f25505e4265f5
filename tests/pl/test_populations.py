"""The figure of what differs draws the table, and the other plots say what they draw."""

import numpy as np
import pytest
from matplotlib.colors import to_hex

import sgw


def drawn(ax, name):
    return next(artist for artist in ax.get_children() if artist.get_gid() == name)


def test_types_are_drawn_at_their_shares_with_their_markers(cuts):
    table = sgw.get.populations(*cuts, groupby="cell_type")
    ax, gene = sgw.pl.populations(*cuts, groupby="cell_type", genes="LYZ")
    for name, column in (("query", "share"), ("reference", "reference_share")):
        np.testing.assert_allclose(drawn(ax, name).get_offsets()[:, 0], 100 * table[column])
    colours = list(map(to_hex, drawn(ax, "query").get_facecolors()))
    assert (
        len(set(zip(colours, table["verdict"], strict=True)))
        == len(set(colours))
        == table["verdict"].nunique()
    )
    assert "CD79A" in " ".join(text.get_text() for text in gene.texts)
    means = drawn(gene, "reference").get_offsets()[:, 0]
    assert table["label"][means.argmax()] in ("Dendritic", "CD14+ Monocyte")


def test_a_course_is_drawn_stretch_by_stretch(cuts):
    table = sgw.get.populations(*cuts, groupby="score").query("verdict != 'new'")
    ax, gene = sgw.pl.populations(*cuts, groupby="score", genes="LYZ")
    np.testing.assert_allclose([bar.get_height() for bar in ax.containers[0]], 100 * table["share"])
    np.testing.assert_allclose(drawn(gene, "query").get_xdata(), (table["start"] + table["end"]) / 2)


def test_a_caption_tells_own_labels_from_transferred_ones(cuts):
    def caption():
        ax = sgw.pl.alignment(*cuts, color="cell_type")
        assert {"reference", "query"} <= {text.get_text() for text in ax.texts}
        return [text.get_text() for text in ax.texts if text.get_gid() == "caption"][1]

    assert "own" in caption()
    del cuts[1].obs["cell_type"]
    assert "transferred" in caption()


def test_a_transfer_is_drawn_without_true_labels(cuts):
    obs = cuts[1].obs
    del obs["cell_type"]
    ax = sgw.pl.transfer(*cuts, obs="cell_type")
    row = [tick.get_text() for tick in ax.get_yticklabels()].index(
        f"T ({(obs['cell_type_sgw'] == 'T').sum()})"
    )
    sure = (obs["cell_type_sgw_confidence"][obs["cell_type_sgw"] == "T"] > 0.9).mean()
    assert ax.containers[0][row].get_width() == pytest.approx(100 * sure)
