"""Registered tissue sections, drawn on each other."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sgw import _store
from sgw._input.scalars import positive
from sgw.pl import _axes, _colours, _panels

FAINT_OPACITY = 0.25  # of a cell outside the overlap
FIGURE_SIZE = 7.0, 4.6  # inches


def overlay(
    adata1: AnnData,
    adata2: AnnData | None = None,
    *,
    color: str | None = None,
    palette: Any = None,
    warp: bool = True,
    projection: Literal["2d", "3d"] = "2d",
    size: float | None = None,
    titles: Sequence[str] | None = None,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | None:
    """Draw sections that were aligned with `spatial_key` in one frame. Cells with no counterpart are faint.

    Parameters
    ----------
    adata1, adata2
        The aligned sections, or one object aligned by `batch_key`.
    color, palette
        As in :func:`alignment`. By default each section has a colour.
    warp
        `False` draws the rigid registration.
    projection
        `"3d"` draws coordinates that have three columns in depth. By default the third is left out.
    size, titles, key, ax, show, save
        As in :func:`alignment`. The titles go into the legend.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> first, second = sgw.datasets.tissue_sections(800)
    >>> sgw.tl.align(first, second, spatial_key="spatial")
    >>> ax = sgw.pl.overlay(first, second, color="layer", show=False)
    """
    _axes.check_choice(projection, ("2d", "3d"), "projection")
    pairings = _panels.load(adata1, adata2, key)
    n_dimensions = int(projection[0])
    ends = _store.sides_of(pairings)
    if _store.sections_of(pairings, key)[0].registered(warp).shape[1] < n_dimensions:
        raise ValueError('`projection="3d"` needs coordinates with three columns. Leave it out.')
    positions = np.vstack([end.registered(warp)[:, :n_dimensions] for end in ends])
    names = _panels.titles_of(pairings, titles)
    sides = [end.side for end in ends]
    colouring = (
        _colours.colour_sides(sides, names, palette)
        if color is None
        else _colours.colour_cells(ends, color, key, palette)
    )
    has_match = np.concatenate(_panels.have_matches([pairing.plan for pairing in pairings], len(ends)))
    colours = np.vstack(colouring.cells)
    colours[~has_match, 3] = FAINT_OPACITY
    dots = _axes.dot_style(len(positions) // 2, None if size is None else positive(size, "size"))

    canvas = _axes.prepare(ax, FIGURE_SIZE, projection)
    order = _axes.fixed_shuffle(len(positions))
    _panels.scatter(canvas, positions[order], c=colours[order], gid="cells", **dots)
    canvas.set_aspect("equal")
    canvas.set_title("registered" + " and warped" * warp)
    entries: dict[str, Any] = dict(colouring.palette)
    if colouring.scale is not None:
        bar = canvas.figure.colorbar(colouring.scale, ax=canvas, shrink=0.6, label=color)
        _axes.disable_math(bar.ax.yaxis.label)
    if not has_match.all():
        entries["faint: unmatched"] = ("black", FAINT_OPACITY)
    _axes.legend(canvas, entries, position="right" if colouring.scale is None else "below")
    return _axes.finish(canvas, show, save, "overlay")
