"""Where on each embedding the matched cells and the landmarks lie."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from sgw import _store
from sgw._input import checks
from sgw._input.colours import UNMATCHED_COLOUR
from sgw._input.sides import Queries, Side
from sgw.pl import _axes, _colours, _panels

Landmarks = tuple[np.ndarray, np.ndarray]  # positions among a side's rows, and weights


def matched(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    basis: str | Sequence[str] | None = None,
    projection: Literal["2d", "3d"] = "2d",
    titles: Sequence[str] | None = None,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | None:
    """Show which regions of each side have a counterpart, and which have none.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`. A cell of its reference counts as matched
        if it has a counterpart in any batch.
    basis, projection, titles, key, ax, show, save
        As in :func:`alignment`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> ax = sgw.pl.matched(reference, query, show=False)
    """
    pairings = _panels.load(adata1, adata2, key)
    panels = _panels.lay_out(pairings, basis, projection, titles)
    masks = _panels.have_matches([pairing.coupling for pairing in pairings], len(panels))
    ax = _panels.canvas(panels, ax, [f"{has_match.mean():.0%} matched" for has_match in masks])
    colours = {"matched": _colours.MATCHED, "unmatched": _colours.HIGHLIGHT}
    rgba = to_rgba_array(list(colours.values()))
    dots = _axes.dot_style(max(map(len, masks)))
    for panel, has_match in zip(panels, masks, strict=True):
        order = _axes.fixed_shuffle(len(has_match))
        _panels.scatter(ax, panel.points[order], c=rgba[1 - has_match[order]], gid="cells", **dots)
        _panels.outline_unmatched(ax, panel.points, has_match, _colours.HIGHLIGHT, dots)
    _axes.legend(ax, colours, position="below", markers={"unmatched": _axes.OUTLINED})
    return _axes.finish(ax, show, save, "matched")


def landmarks(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    basis: str | Sequence[str] | None = None,
    projection: Literal["2d", "3d"] = "2d",
    titles: Sequence[str] | None = None,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | None:
    """Show the landmarks among the cells. Their areas grow with the cells that they stand for.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, one object aligned by `batch_key`, or one after :func:`sgw.pp.landmarks`.
    key
        The `key_added` of the alignment or of :func:`sgw.pp.landmarks`. For one object that is not aligned,
        the default finds `.obs["sgw_landmark"]`.
    basis, projection, titles, ax, show, save
        As in :func:`alignment`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> adata, _ = sgw.datasets.pbmc_pair()
    >>> sgw.pp.landmarks(adata, n_landmarks=30)
    >>> ax = sgw.pl.landmarks(adata, show=False)
    """
    pairings_or_side, side_landmarks = _find_landmarks(checks.annotated_data(adata1, "adata1"), adata2, key)
    panels = _panels.lay_out(pairings_or_side, basis, projection, titles)
    ax = _panels.canvas(panels, ax, [f"{len(cells)} landmarks" for cells, _ in side_landmarks])
    dots = _axes.dot_style(max(len(panel.points) for panel in panels))
    rings = {"facecolors": "none", "edgecolors": _colours.HIGHLIGHT, "linewidths": 1, "gid": "landmarks"}
    for panel, (cells, weights) in zip(panels, side_landmarks, strict=True):
        _panels.scatter(ax, panel.points, color=UNMATCHED_COLOUR, gid="cells", **dots)
        _panels.scatter(ax, panel.points[cells], s=_panels.landmark_areas(weights), **rings)
    _axes.legend(ax, {"cells": UNMATCHED_COLOUR, "landmarks": _colours.HIGHLIGHT}, position="below")
    return _axes.finish(ax, show, save, "landmarks")


def _find_landmarks(
    adata1: AnnData, adata2: Queries | None, key: str
) -> tuple[list[_store.Pairing] | Side, list[Landmarks]]:
    """Return what to lay out and each side's landmarks: an alignment's, or those of `pp.landmarks`."""
    if adata2 is None and not _store.is_aligned(adata1, key):
        for column in (key, f"{key}_landmark"):
            if column in adata1.obs.columns:
                side = Side(adata1, np.arange(adata1.n_obs), "adata1")
                return side, [_from_column(side, column)]
    pairings = _panels.load(adata1, adata2, key)
    return pairings, [
        (end.landmarks[end.landmarks >= 0], end.landmark_weights[end.landmarks >= 0])
        for end in _store.sides_of(pairings)
    ]


def _from_column(side: Side, column: str) -> Landmarks:
    is_landmark = side.column(column, "key")
    if not pd.api.types.is_bool_dtype(is_landmark):
        raise TypeError(f"`key` names {column!r}, which is not boolean. Call `sgw.pp.landmarks` first.")
    cells = np.flatnonzero(is_landmark.fillna(False).to_numpy(bool))
    if f"{column}_weight" in side.adata.obs.columns:
        return cells, side.column(f"{column}_weight", "key").to_numpy(float)[cells]
    return cells, np.ones(len(cells)) / len(cells)
