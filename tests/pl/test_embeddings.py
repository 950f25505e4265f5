"""The plots on embeddings, read back from what they drew."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.stats import zscore
from simulated import clouds, snapshot
from sklearn.decomposition import PCA

import sgw
from sgw import _store
from sgw._input.colours import UNMATCHED_COLOUR
from sgw.pl import _components, _panels
from sgw.pl._colours import HIGHLIGHT, MATCHED, NO_VALUE
from sgw.pl._tsne import tsne


def drawn(ax, gid):
    return [artist for artist in ax.collections if artist.get_gid() == gid]


def rows_at(positions, cells, adata):
    """Return the rows of the object that lie at positions in the panel of a scatter of all its cells."""
    offsets, umap = np.asarray(cells.get_offsets()), adata.obsm["X_umap"]
    scale = np.ptp(umap[:, 0]) / np.ptp(offsets[:, 0])
    gaps, rows = KDTree(umap).query((positions - offsets.min(axis=0)) * scale + umap.min(axis=0))
    assert gaps.max() < 1e-4
    return rows


def colours_by_row(ax, objects):
    colours = []
    for cells, adata in zip(drawn(ax, "cells"), objects, strict=True):
        order = np.argsort(rows_at(np.asarray(cells.get_offsets()), cells, adata))
        colours.append(np.array([to_hex(colour) for colour in cells.get_facecolors()[order]]))
    return colours


def line_ends(ax, objects):
    segments = np.array(drawn(ax, "matches")[0].get_segments())
    return [rows_at(segments[:, side], drawn(ax, "cells")[side], objects[side]) for side in (0, 1)]


def legend_of(ax):
    legend = ax.get_legend()
    return {
        t.get_text(): to_hex(h.get_color()) for t, h in zip(legend.texts, legend.legend_handles, strict=True)
    }


def test_cells_have_their_own_colours_or_grey(cuts):
    ax = sgw.pl.alignment(*cuts, color="cell_type")
    for adata, colours in zip(cuts, colours_by_row(ax, cuts), strict=True):
        type_colours = adata.uns["cell_type_colors"][adata.obs["cell_type"].cat.codes]
        assert (colours == np.where(adata.obs["sgw_matched"], type_colours, UNMATCHED_COLOUR)).all()
    left, right = (cells.get_offsets()[:, 0] for cells in drawn(ax, "cells"))
    assert left.max() < right.min()
    assert (legend_of(ax)["T"], legend_of(ax)["unmatched"]) == (
        cuts[0].uns["cell_type_colors"][0],
        UNMATCHED_COLOUR,
    )


def test_lines_join_strongest_matches_after_sorting_and_subsetting(cuts):
    objects = cuts[1][::-1], cuts[0][::2]
    rows, columns = line_ends(sgw.pl.alignment(*objects, n_lines=40), objects)
    assert len(set(columns)) == 40
    assert (sgw.get.coupling(*objects).toarray().argmax(axis=0)[columns] == rows).all()
    assert not drawn(sgw.pl.alignment(*objects, n_lines=0), "matches")


def test_landmark_lines_are_in_the_landmark_coupling(cuts):
    objects = cuts[0][::-2], cuts[1]
    (pairing,) = _store.load(*objects, "sgw")
    ax = sgw.pl.alignment(*objects, level="landmarks")
    rows, columns = line_ends(ax, objects)
    first, second = pairing.first.landmarks.tolist(), pairing.second.landmarks.tolist()
    assert len(rows) > 10
    assert (
        pairing.landmark_coupling[list(map(first.index, rows)), list(map(second.index, columns))] > 0
    ).all()
    assert len(drawn(ax, "landmarks")[0].get_offsets()) == (pairing.first.landmarks >= 0).sum()


@pytest.mark.parametrize("palettes", ["clashing", "none"])
def test_a_label_has_one_colour_and_a_colour_one_label(cuts, palettes):
    for adata, order in zip(cuts, (1, -1), strict=True):
        labels = adata.obs["cell_type"].astype(str).replace("NK", f"NK{order}")
        adata.obs["kind"] = pd.Categorical(labels, sorted(set(labels))[::order])
        if palettes == "clashing":
            adata.uns["kind_colors"] = ["red", "green", "blue", "cyan", "magenta"]
    colours = colours_by_row(sgw.pl.alignment(*cuts, color="kind"), cuts)
    seen = {
        pair
        for side_colours, adata in zip(colours, cuts, strict=True)
        for pair in zip(adata.obs["kind"], side_colours, strict=True)
    }
    seen = [pair for pair in seen if pair[1] != UNMATCHED_COLOUR]
    assert len(seen) == len(dict(seen)) == len({colour for _, colour in seen}) >= 5


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("column", ["cell_type", "score"])
def test_the_colour_may_be_on_one_side_only(cuts, side, column):
    cuts[side].obs = cuts[side].obs.drop(columns=[column, f"{column}_sgw"], errors="ignore")
    ax = sgw.pl.alignment(*cuts, color=column)
    colours = colours_by_row(ax, cuts)
    assert set(colours[side]) == {NO_VALUE, UNMATCHED_COLOUR}
    assert len(set(colours[1 - side]) - {NO_VALUE, UNMATCHED_COLOUR}) >= 4
    assert NO_VALUE not in map(to_hex, drawn(ax, "matches")[0].get_colors())


def test_the_legend_names_what_is_drawn_without_values(cuts):
    cuts[0].obs["empty"] = np.nan
    assert legend_of(sgw.pl.alignment(*cuts, color="empty")) == {
        "no value": NO_VALUE,
        "unmatched": UNMATCHED_COLOUR,
    }
    assert legend_of(sgw.pl.alignment(*cuts)) == {"matched": MATCHED, "unmatched": UNMATCHED_COLOUR}


def test_a_gene_has_one_scale_on_both_sides(cuts):
    cuts[1].X = cuts[1].X * 2
    ax = sgw.pl.alignment(*cuts, color="LYZ")
    values = [adata[:, "LYZ"].X.toarray().ravel() for adata in cuts]
    assert ax.figure.axes[1].get_ylim() == pytest.approx((0, values[1].max()))
    brightest = [
        colours[expression.argmax()]
        for colours, expression in zip(colours_by_row(ax, cuts), values, strict=True)
    ]
    assert brightest[0] != brightest[1] == "#fde725"


def test_labels_on_the_data_name_unmatched_populations(cuts):
    ax = sgw.pl.alignment(*cuts, color="cell_type", legend_loc="on data", titles=("left", "right"))
    assert {"left", "right", "CD19+ B", "CD34+"} <= {text.get_text() for text in ax.texts}


def test_cells_without_a_position_get_no_line(cuts):
    sgw.tl.transfer(*cuts, obsm="X_umap")
    cuts[0].obsm["X_umap"][::2] = np.nan
    ax = sgw.pl.alignment(*cuts, basis=("umap", "umap_sgw"))
    segments = np.array(drawn(ax, "matches")[0].get_segments())
    assert segments.shape == (150, 2, 2)
    assert np.ma.count(drawn(ax, "cells")[1].get_offsets()[:, 0]) == cuts[1].obs["sgw_matched"].sum()


def test_a_plane_faces_a_solid_in_3d(cuts):
    ax = sgw.pl.alignment(*cuts, basis=("umap", "pca"), projection="3d")
    flat, solid = (np.ptp(np.array(cells._offsets3d), axis=1) for cells in drawn(ax, "cells"))
    assert flat[1] == 0
    extents = np.ptp(cuts[1].obsm["X_pca"][:, [0, 2, 1]], axis=0)
    np.testing.assert_allclose(solid, extents / extents.max(), rtol=1e-5)


def test_each_batch_has_a_panel_of_its_own(three_batches):
    ax = sgw.pl.alignment(three_batches, n_lines=31)
    assert [text.get_text() for text in ax.texts] == ["r", "a", "b"]
    assert [len(cells.get_offsets()) for cells in drawn(ax, "cells")] == [308, 196, 196]
    assert [len(lines.get_segments()) for lines in drawn(ax, "matches")] == [16, 15]
    assert not any(
        one.get_bbox().overlaps(two.get_bbox()) for one, two in zip(ax.patches, ax.patches[1:], strict=False)
    )


def test_a_concatenation_draws_on_its_joint_embedding(cuts):
    sgw.tl.integrate(*cuts)
    ax = sgw.pl.matched(sgw.tl.concat(*cuts, keys=("x", "y")), basis="sgw")
    shares = [adata.obs["sgw_matched"].mean() for adata in cuts]
    assert [text.get_text() for text in ax.texts] == [
        f"x: {shares[0]:.0%} matched",
        f"y: {shares[1]:.0%} matched",
    ]


def test_all_is_grey_when_nothing_matched(strangers):
    ax = sgw.pl.alignment(*strangers, color="cell_type")
    assert set(np.concatenate(colours_by_row(ax, strangers))) == {UNMATCHED_COLOUR}
    assert (drawn(ax, "matches"), legend_of(ax)) == ([], {"unmatched": UNMATCHED_COLOUR})


def test_matched_highlights_the_unmatched(cuts):
    for adata, colours in zip(cuts, colours_by_row(sgw.pl.matched(*cuts), cuts), strict=True):
        assert (colours == np.where(adata.obs["sgw_matched"], MATCHED, HIGHLIGHT)).all()


def test_landmarks_ring_their_cells(cuts):
    adata, _ = sgw.datasets.pbmc_pair()
    sgw.pp.landmarks(adata, n_landmarks=20)
    stored = _store.load(*cuts, "sgw")[0].first.landmarks
    for objects, expected in (([adata], np.flatnonzero(adata.obs["sgw_landmark"])), (cuts, stored)):
        ax = sgw.pl.landmarks(*objects)
        rings = np.asarray(drawn(ax, "landmarks")[0].get_offsets())
        assert np.array_equal(rows_at(rings, drawn(ax, "cells")[0], objects[0]), expected)


def test_many_cells_get_small_rasterised_dots(cuts):
    with _store.quietly():
        many = sgw.tl.align(*(adata[np.tile(np.arange(adata.n_obs), 20)] for adata in cuts), copy=True)
    few, crowded = (drawn(sgw.pl.alignment(*objects), "cells")[0] for objects in (cuts, many))
    assert crowded.get_sizes()[0] < few.get_sizes()[0] / 10
    assert (crowded.get_rasterized(), few.get_rasterized()) == (True, False)


def places_of(*objects, projection="2d"):
    """Return where the default basis puts each side's cells, in their order, and its captions."""
    panels = _panels.lay_out(_panels.load(*objects, "sgw"), None, projection, None)
    return [panel.points for panel in panels], [panel.basis for panel in panels]


def share_among_their_kind(places, kinds):
    neighbors = KDTree(places).query(places, 6)[1][:, 1:]
    return (kinds[neighbors] == kinds[:, None]).mean()


@pytest.fixture(scope="module")
def many_types():
    """Twenty types at equal distances, of which no plane shows all. The first side lacks the last."""
    centres = 10 * np.eye(20)
    objects = clouds(centres, [60] * 19, 1), clouds(centres, [60] * 20, 2, shift=0.3)
    return sgw.tl.align(*objects, joint_rep="X_joint", copy=True)


@pytest.mark.parametrize("projection", ["2d", "3d"])
def test_types_lie_apart_by_default_and_alike_on_both_sides(many_types, projection):
    places, names = places_of(*many_types, projection=projection)
    places[1][:, 0] -= _panels.SPACING
    kinds = np.concatenate([adata.obs["kind"].astype(str) for adata in many_types])
    points = np.vstack([adata.obsm["X_joint"] for adata in many_types])
    assert share_among_their_kind(PCA(2).fit_transform(points), kinds) < 0.7
    assert share_among_their_kind(np.vstack(places), kinds) > 0.98
    assert names == ["joint t-SNE"] * 2


def test_the_default_is_the_same_on_every_call_and_changes_nothing(many_types):
    def state():
        return list(map(snapshot, many_types)), repr(np.random.get_state())  # noqa: NPY002

    before = state()
    np.testing.assert_array_equal(*(np.vstack(places_of(*many_types)[0]) for _ in range(2)))
    assert state() == before


def test_a_side_without_a_umap_is_turned_like_the_other(cuts):
    del cuts[1].obsm["X_umap"]
    places, names = places_of(*cuts)
    assert names == [None, "t-SNE"]
    assert np.corrcoef(pdist(places[0]), pdist(cuts[0].obsm["X_umap"]))[0, 1] == pytest.approx(1)
    rows, columns = sgw.get.coupling(*cuts).nonzero()
    for axis in (0, 1):
        assert np.corrcoef(places[0][rows, axis], places[1][columns, axis])[0, 1] > 0.5


def test_a_trajectory_stays_in_one_piece():
    rng = np.random.default_rng(0)
    times = np.sort(rng.random(3000))
    points = 5 * np.cos(np.outer(times, np.arange(1, 11))) + rng.normal(size=(3000, 10))
    places = tsne(points, np.arange(0), 800, 2)
    course = np.median(places.reshape(30, 100, 2), axis=1)
    steps = np.linalg.norm(np.diff(course, axis=0), axis=1)
    assert steps.max() < 3 * np.median(steps)
    neighbors = KDTree(places).query(places, 2)[1][:, 1]
    assert np.quantile(np.abs(times[neighbors] - times), 0.99) < 0.1


def test_a_rare_new_population_gets_a_place_of_its_own(monkeypatch):
    monkeypatch.setattr(_components, "MAX_CENTROIDS", 100)
    centres = 12 * np.eye(8)
    objects = clouds(centres, [2000] * 4, 1), clouds(centres, [2000] * 4 + [30], 2)
    sgw.tl.align(*objects, joint_rep="X_joint")
    places, is_new = places_of(*objects)[0][1], (objects[1].obs["kind"] == "E").to_numpy()
    assert np.median(KDTree(places[~is_new]).query(places[is_new])[0]) > 0.05


@pytest.mark.parametrize(("n_columns", "projection"), [(2, "2d"), (3, "3d"), (3, "2d")])
def test_points_in_few_dimensions_keep_their_shape(n_columns, projection):
    centres = np.array([[0, 0, 0], [9, 0, 3], [0, 14, 6]])[:, :n_columns]
    objects = [clouds(centres, [50] * 3, seed) for seed in (1, 2)]
    sgw.tl.align(*objects, joint_rep="X_joint")
    (places, _), (name, _) = places_of(*objects, projection=projection)
    points = objects[0].obsm["X_joint"]
    if places.shape == points.shape:
        drawn_as = points[:, [0, 2, 1]] if n_columns == 3 else points
        np.testing.assert_allclose(zscore(places), zscore(drawn_as), atol=1e-4)
    assert np.corrcoef(pdist(places), pdist(points))[0, 1] > 0.99
    assert name == (None if places.shape == points.shape else "joint principal components")


@pytest.mark.parametrize("n_cells", [1, 5, 30])
def test_a_few_cells_are_drawn_by_default(aligned_pair, n_cells):
    places, _ = places_of(*(adata[:n_cells] for adata in aligned_pair))
    assert np.isfinite(places).all()


@pytest.mark.parametrize(
    ("plot", "colour"), [(sgw.pl.alignment, UNMATCHED_COLOUR), (sgw.pl.matched, HIGHLIGHT)]
)
def test_unmatched_cells_are_outlined_over_the_others(cuts, plot, colour):
    ax = plot(*cuts)
    layers = (drawn(ax, gid) for gid in ("cells", "outline", "outlined"))
    for adata, cells, rims, fills in zip(cuts, *layers, strict=True):
        for layer in (rims, fills):
            rows = rows_at(np.asarray(layer.get_offsets()), cells, adata)
            assert sorted(rows) == np.flatnonzero(~adata.obs["sgw_matched"]).tolist()
        assert [to_hex(layer.get_facecolor()[0]) for layer in (rims, fills)] == ["#000000", colour]
        assert rims.get_sizes()[0] > fills.get_sizes()[0] >= cells.get_sizes().max()
        assert fills.get_zorder() >= rims.get_zorder() > cells.get_zorder()


def test_among_many_cells_an_unmatched_island_is_large_and_strays_hide_little():
    points = np.random.default_rng(0).random((200_000, 2)) / 2
    points[:5_000] = 0.9 + points[:5_000] / 20
    has_match = np.arange(len(points)) >= 10_000
    ax = plt.figure().add_subplot()
    areas = _panels.outline_unmatched(ax, points, has_match, UNMATCHED_COLOUR, {"s": 0.4})
    assert areas[:5_000].min() > 10
    assert 100 <= (areas[5_000:] > 0.4).sum() < 110
    assert (areas[has_match] == 0.4).all()


def test_a_given_size_holds_for_unmatched_cells(cuts):
    assert drawn(sgw.pl.alignment(*cuts, size=2), "outlined")[1].get_sizes().tolist() == [2]


def test_unmatched_cells_without_a_position_get_no_mark(cuts):
    sgw.tl.transfer(*cuts, obsm="X_umap")
    ax = sgw.pl.alignment(*cuts, basis=("umap", "umap_sgw"), unmatched="color")
    ax.figure.canvas.draw()
    assert len(drawn(ax, "unmatched")) == len(drawn(ax, "outline")) == 1  # the reference's
