"""Embeddings side by side, joined by their matches."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from scipy import sparse

from sgw import _store
from sgw._input.colours import UNMATCHED_COLOUR
from sgw._input.scalars import positive
from sgw._input.sides import Queries
from sgw.pl import _axes, _colours, _panels
from sgw.pl._colours import Colouring
from sgw.pl._names import label_on_data
from sgw.pl._panels import Panel

MIN_LABEL_AREA = 400  # a rare label's dots grow until they cover this many square points
LARGEST_RARE_DOT = 8  # but each to at most this area


def alignment(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    basis: str | Sequence[str] | None = None,
    color: str | Sequence[str | None] | None = None,
    palette: Any = None,
    unmatched: Literal["grey", "color"] = "grey",
    level: Literal["cells", "landmarks"] = "cells",
    projection: Literal["2d", "3d"] = "2d",
    n_lines: int = 150,
    size: float | None = None,
    titles: Sequence[str] | None = None,
    legend_loc: Literal["right margin", "on data"] | None = "right margin",
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | list[Axes] | None:
    """Draw the embeddings side by side, with lines between matched cells and unmatched cells in grey.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`. Several queries or batches surround the
        reference.
    basis
        A key of `.obsm`, with or without `X_`, or one for each side. A cell without a position is left out.
        By default the UMAP or, for a side that has none, a quick t-SNE in which matches lie alike. Its
        distances between populations mean little. Points that were aligned in two or three dimensions keep
        their shape. Tissue sections are drawn by their coordinates, to one scale.
    color
        A column of `.obs` or a feature, from `.raw` if it is there. A side that lacks it shows what
        :func:`sgw.tl.transfer` gave it, or else is dark; a caption says which is drawn. A list draws a panel
        for each key. A tuple gives one key a side, as does a list of that length with `ax`, or with keys that
        not every side has.
    palette
        A colour map or its name, a list of colours, or a dictionary from labels to colours. By default a
        label has the colour that the reference gives it, or else a query.
    unmatched
        Unmatched cells lie over the others, within a black outline; of many that are scattered among matched
        cells, only a sample does. `"color"` draws them as crosses in their own colours, and keeps their
        labels in the legend.
    level
        Draw the coupling of the cells, or that of the landmarks, whose areas show their weights.
    projection
        With `"3d"`, a side whose embedding has two columns is a plane that faces the viewer.
    n_lines
        The most lines to draw. They join a fixed random sample of the second side's matched cells to their
        strongest matches, and take the colour of the first side's end if it has a value.
    size
        The area of a cell's dot. By default it falls with the number of cells, but less for a rare label and
        for unmatched cells.
    titles
        A title for each side. By default the batch, or "reference" and "query".
    legend_loc
        Where labels are named. `"on data"` also names the populations that are unmatched.
    key
        The `key_added` of the alignment.
    ax
        The one axes to draw all sides in. By default those of a new figure.
    show
        Show the figure. By default `scanpy.settings.autoshow` decides.
    save
        As in scanpy, `True` or the end of a file's name, such as `"_mine.png"`, saves the figure in
        `scanpy.settings.figdir`. A path saves it there. By default `scanpy.settings.autosave` decides.

    Returns
    -------
    The axes, or a list of them for several panels, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> ax = sgw.pl.alignment(reference, query, color="cell_type", show=False)
    """
    _check_options(level, legend_loc, n_lines, size)
    _axes.check_choice(unmatched, ("grey", "color"), "unmatched")
    pairings = _panels.load(adata1, adata2, key)
    ends = _store.sides_of(pairings)
    panels = _panels.lay_out(pairings, basis, projection, titles)
    keys = _colours.keys_by_panel([end.side for end in ends], color, key, has_axes=ax is not None)
    if len(keys) > 1 and ax is not None:
        raise ValueError("`color` asks for several panels, and `ax` is one. Leave `ax` out, or pass one key.")
    colourings = [_colours.colour_cells(ends, color_key, key, palette) for color_key in keys]
    couplings = [
        pairing.coupling if level == "cells" else _landmarks_as_cells(pairing) for pairing in pairings
    ]
    matched = _panels.have_matches(couplings, len(ends))
    dots = _axes.dot_style(max(len(panel.points) for panel in panels), size)

    is_grey = unmatched == "grey"
    may_grow = size is None
    axes = [ax] if len(keys) == 1 else _axes.grid(len(keys), _panels.figure_size(panels), projection)
    for position, (color_key, colouring) in enumerate(zip(keys, colourings, strict=True)):
        axes[position] = canvas = _panels.canvas(panels, axes[position], origins=colouring.origins)
        any_unmatched = False
        for end, panel, colours, has_match in zip(ends, panels, colouring.cells, matched, strict=True):
            if is_grey:
                colours = np.where(has_match[:, None], colours, to_rgba(UNMATCHED_COLOUR))
            if level == "cells":
                enlarge_rare = may_grow and bool(colouring.palette)
                is_dot = has_match | is_grey  # the others are crosses
                _draw_cells(canvas, panel.points[is_dot], colours[is_dot], dots, enlarge_rare)
                fill = UNMATCHED_COLOUR if is_grey else "white"
                areas = _panels.outline_unmatched(canvas, panel.points, has_match, fill, dots, may_grow)
                _draw_crosses(canvas, panel.points[~is_dot], colours[~is_dot], areas[~is_dot], dots)
                any_unmatched |= not has_match.all()
            else:
                any_unmatched |= _draw_landmarks(canvas, panel, end, colours, has_match, dots)
        for index, (pairing, plan) in enumerate(zip(pairings, couplings, strict=True)):
            first_rows = _rows_in_panels(pairing.first, ends)
            second_rows = _rows_in_panels(pairing.second, ends)
            n_pairing_lines = len(range(index, n_lines, len(couplings)))  # the pairings share them evenly
            _draw_lines(canvas, panels, colouring, first_rows, second_rows, plan, n_pairing_lines)
        if legend_loc is not None:
            coloured = [has_match | (unmatched == "color") for has_match in matched]
            marker: str | None = None
            if any_unmatched and is_grey:
                marker = "o"
            elif any_unmatched and level == "cells":
                marker = "x"
            _draw_legend(canvas, panels, colouring, coloured, marker, color_key, legend_loc)
        if len(keys) > 1:
            canvas.set_title(color_key if isinstance(color_key, str) else None)
    return _axes.finish(axes if len(keys) > 1 else axes[0], show, save, "alignment")


def _check_options(level: Any, legend_loc: Any, n_lines: Any, size: Any) -> None:
    _axes.check_choice(level, ("cells", "landmarks"), "level")
    _axes.check_choice(legend_loc, ("right margin", "on data", None), "legend_loc")
    if not isinstance(n_lines, Integral) or n_lines < 0:
        raise ValueError(f"`n_lines` is {n_lines!r}. Pass a whole number, or 0 for no lines.")
    if size is not None:
        positive(size, "size")


def _landmarks_as_cells(pairing: _store.Pairing) -> sparse.csr_matrix:
    """Put the coupling of the remaining landmarks at the rows and columns of their cells."""
    first, second = pairing.first.landmarks, pairing.second.landmarks
    plan = pairing.remaining_landmark_coupling
    rows, columns = np.nonzero(plan)
    shape = len(pairing.first.cells), len(pairing.second.cells)
    return sparse.csr_matrix((plan[rows, columns], (first[rows], second[columns])), shape)


def _draw_cells(
    ax: Axes, points: np.ndarray, colours: np.ndarray, dots: dict[str, Any], enlarge_rare: bool
) -> None:
    """Draw in random order, so that no label hides another."""
    order = _axes.fixed_shuffle(len(colours))
    # A rare colour among many cells would vanish, so its dots are larger and go on top.
    # The irrational weights give each RGB colour a number of its own.
    codes = np.unique(colours @ np.sqrt([2, 3, 5, 0]), return_inverse=True)[1]
    areas = np.full(len(codes), dots["s"])
    if enlarge_rare:
        areas = np.maximum(areas, np.minimum(MIN_LABEL_AREA / np.bincount(codes)[codes], LARGEST_RARE_DOT))
    order = order[np.argsort(areas[order], kind="stable")]
    _panels.scatter(ax, points[order], c=colours[order], zorder=3, gid="cells", **dots | {"s": areas[order]})


def _draw_crosses(
    ax: Axes, points: np.ndarray, colours: np.ndarray, areas: np.ndarray, dots: dict[str, Any]
) -> None:
    order = _axes.fixed_shuffle(len(points))
    order = order[np.isfinite(points[order, 0])]  # Matplotlib warns of a line width without a position
    # Half the area, so that a cross ends within its outline.
    style = dots | {"marker": "x", "s": areas[order] / 2, "linewidths": 0.25 * np.sqrt(areas[order])}
    _panels.scatter(ax, points[order], c=colours[order], zorder=3.5, gid="unmatched", **style)


def _draw_landmarks(
    ax: Axes, panel: Panel, end: _store.End, colours: np.ndarray, has_match: np.ndarray, dots: dict[str, Any]
) -> bool:
    """Draw the landmarks over faint cells. Tell whether any landmark is unmatched."""
    remains = end.landmarks >= 0
    cells = end.landmarks[remains]
    areas = _panels.landmark_areas(end.landmark_weights[remains])
    _panels.scatter(ax, panel.points, color="#ececec", zorder=1, gid="cells", **dots)
    edges = np.where(has_match[cells], "white", "black")
    outline = {"edgecolors": edges, "linewidths": np.where(has_match[cells], 0.4, _panels.OUTLINE_WIDTH)}
    _panels.scatter(ax, panel.points[cells], c=colours[cells], s=areas, zorder=3, gid="landmarks", **outline)
    return not has_match[cells].all()


def _rows_in_panels(end: _store.End, panel_ends: list[_store.End]) -> np.ndarray:
    """Return each cell's index in the concatenated panels, or -1. Pooled batches span several panels."""
    stacked_rows = np.full(end.side.adata.n_obs, -1)
    start = 0
    for panel_end in panel_ends:
        if panel_end.side.argument == end.side.argument:
            stacked_rows[panel_end.side.rows] = start + np.arange(len(panel_end.cells))
        start += len(panel_end.cells)
    return stacked_rows[end.side.rows]


def _draw_lines(
    ax: Any,
    panels: list[Panel],
    colouring: Colouring,
    first_rows: np.ndarray,
    second_rows: np.ndarray,
    plan: sparse.csr_matrix,
    n_lines: int,
) -> None:
    """Join a sample of the second side's cells to their strongest matches, if both ends are drawn."""
    points = np.vstack([panel.points for panel in panels])
    is_first_drawn = (first_rows >= 0) & np.isfinite(points[first_rows, 0])
    is_second_drawn = (second_rows >= 0) & np.isfinite(points[second_rows, 0])
    plan = (sparse.diags(1.0 * is_first_drawn) @ plan).tocsc()
    plan.eliminate_zeros()
    candidates = np.flatnonzero((plan.getnnz(axis=0) > 0) & is_second_drawn)
    columns = candidates[_axes.fixed_sample(len(candidates), n_lines)]
    if not len(columns):
        return
    strongest_matches = np.asarray(plan[:, columns].argmax(axis=0)).ravel()
    starts, stops = first_rows[strongest_matches], second_rows[columns]
    has_value = np.concatenate([values.notna() for values in colouring.values])
    colours = np.vstack(colouring.cells)
    colours = np.where(has_value[starts, None], colours[starts], colours[stops])
    segments = np.stack([points[starts], points[stops]], axis=1)
    style = {"colors": colours, "alpha": 0.3, "linewidths": 0.6, "zorder": 2}
    if ax.name == "3d":
        ax.add_collection(Line3DCollection(segments, gid="matches", **style), autolim=False)
    else:
        ax.add_collection(LineCollection(list(segments), gid="matches", **style), autolim=False)


def _draw_legend(
    ax: Any,
    panels: list[Panel],
    colouring: Colouring,
    coloured: list[np.ndarray],
    unmatched_marker: str | None,
    color: Any,
    legend_loc: str,
) -> None:
    """Add the legend, colour bar or on-data labels, for only the colours that were drawn."""
    drawn_values = [values[mask] for values, mask in zip(colouring.values, coloured, strict=True)]
    entries = {}
    names: dict[Any, None] = {}  # the distinct keys of `color`
    if color is not None:
        names = dict.fromkeys([color] if isinstance(color, str) else filter(None, color))
    if colouring.scale is not None:
        bar = ax.figure.colorbar(colouring.scale, ax=ax, shrink=0.6, fraction=0.04, pad=0.04)
        bar.set_label(", ".join(names))
        _axes.disable_math(bar.ax.yaxis.label)
    elif colouring.palette and legend_loc == "on data":
        for panel, labels in zip(panels, colouring.values, strict=True):
            label_on_data(ax, panel.points, labels)
    elif colouring.palette:
        drawn_labels = {label for labels in drawn_values for label in labels.dropna().unique()}
        entries = {label: colour for label, colour in colouring.palette.items() if label in drawn_labels}
    if not names:
        entries |= {"matched": _colours.MATCHED} if any(map(len, drawn_values)) else {}
    elif any(values.isna().any() for values in drawn_values):
        entries["no value"] = _colours.NO_VALUE
    if unmatched_marker is not None:
        entries["unmatched"] = UNMATCHED_COLOUR if unmatched_marker == "o" else "black"
    _axes.legend(
        ax,
        entries,
        position="below" if not colouring.palette or legend_loc == "on data" else "right",
        markers={"unmatched": _axes.OUTLINED if unmatched_marker == "o" else {"marker": unmatched_marker}},
    )
