"""Registered tissue sections, drawn on each other."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sgw import _store
from sgw._input.scalars import positive
from sgw.pl import _axes, _colours, _panels

FAINT = 0.25  # the opacity of a cell outside the overlap
SIZE = 7.0, 4.6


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
    _axes.choice(projection, ("2d", "3d"), "projection")
    pairings = _panels.load(adata1, adata2, key)
    n_columns, ends = int(projection[0]), _store.sides_of(pairings)
    if _store.sections_of(pairings, key)[0].registered(warp).shape[1] < n_columns:
        raise ValueError('`projection="3d"` needs coordinates with three columns. Leave it out.')
    places = np.vstack([end.registered(warp)[:, :n_columns] for end in ends])
    names, sides = _panels.titles_of(pairings, titles), [end.side for end in ends]
    colouring = (
        _colours.colour_sides(sides, names, palette)
        if color is None
        else _colours.colour_cells(ends, color, key, palette)
    )
    has_match = np.concatenate(_panels.have_matches([pairing.plan for pairing in pairings], len(ends)))
    colours = np.vstack(colouring.cells)
    colours[~has_match, 3] = FAINT
    dots = _axes.dots(len(places) // 2, None if size is None else positive(size, "size"))

    canvas, order = _axes.prepare(ax, SIZE, projection), _axes.evenly_drawn(len(places), len(places))
    _panels.scatter(canvas, places[order], c=colours[order], gid="cells", **dots)
    canvas.set_aspect("equal")
    canvas.set_title("registered" + " and warped" * warp)
    entries: dict[str, Any] = dict(colouring.palette)
    if colouring.scale is not None:
        _axes.as_typed(
            canvas.figure.colorbar(colouring.scale, ax=canvas, shrink=0.6, label=color).ax.yaxis.label
        )
    if not has_match.all():
        entries["faint: unmatched"] = ("black", FAINT)
    _axes.legend(canvas, entries, place="right" if colouring.scale is None else "below")
    return _axes.finish(canvas, show, save, "overlay")
