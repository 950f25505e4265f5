"""A heatmap of the mass transported between groups of cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from sgw import _store, get
from sgw._input import checks
from sgw._input.sides import Queries
from sgw.get._cells import UNMATCHED, groups_of
from sgw.pl import _axes, _colours, _panels
from sgw.pl._heatmap import AxisMarks, check_few, heatmap


def group_mass(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str | Sequence[str],
    palette: Any = None,
    titles: Sequence[str] | None = None,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | None:
    """Draw :func:`sgw.get.group_mass` as a heatmap: where the cells of each group go.

    Each column is a group of the second side, divided among the first side's groups and `"unmatched"`, so it
    sums to 100%. The last column gives the unmatched share of each group of the first side. The numbers of
    cells stand along the edges.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`. Each batch then has a block of columns.
    groupby
        A column of `.obs`, or one for each side.
    palette, titles, key, ax, show, save
        As in :func:`alignment`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> ax = sgw.pl.group_mass(reference, query, groupby="cell_type", show=False)
    """
    pairings = _store.load(adata1, adata2, key)
    columns = checks.one_a_side(groupby, 2, "groupby")
    first_sides = [pairing.first.side for pairing in pairings]
    n_objects = len({id(side.adata) for side in first_sides})
    if n_objects > 1 or len({side.batch for side in first_sides}) > 1:
        raise ValueError("`adata1` holds several samples. Pass the reference first, and them as `adata2`.")
    for pairing in pairings:
        for end, column in zip((pairing.first, pairing.second), columns, strict=True):
            check_few(end.side.column(column, "groupby"), "groupby")
    table = get.group_mass(adata1, adata2, groupby=groupby, key=key)
    table["share"] = table["share2"].where(table["group2"] != UNMATCHED, table["share1"])
    blocks = [
        rows.pivot(index="group1", columns="group2", values="share").loc[
            rows["group1"].unique(), rows["group2"].unique()
        ]
        for _, rows in table.groupby("batch", sort=False)
    ]
    shares = pd.concat(blocks, axis=1)
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    ends = pairings[0].first, pairings[0].second
    palette = _colours.label_palette(
        [end.side for end in ends], columns, palette, _colours.reference_index(ends)
    )
    have_one_first_side = all(np.array_equal(ends[0].cells, pairing.first.cells) for pairing in pairings)
    row_sizes = (
        _group_sizes(ends[0], columns[0]).reindex(shares.index).tolist() if have_one_first_side else []
    )
    column_sizes = [
        size
        for pairing, block in zip(pairings, blocks, strict=True)
        for size in _group_sizes(pairing.second, columns[1]).reindex(block.columns)
    ]
    first_title, *other_titles = _panels.titles_of(pairings, titles)
    # Lines set off the last row and each block's last column, which are "unmatched", and the blocks.
    row_marks = AxisMarks(dividers=[len(shares) - 1], sizes=row_sizes)
    column_marks = AxisMarks(dividers=[*(edges[1:] - 1), *edges[1:-1]], sizes=column_sizes)
    ax = heatmap(shares, palette, row_marks, column_marks, ax)
    ax.set_ylabel(f"{first_title}: {columns[0]}")
    ax.set_xlabel(f"{other_titles[0]}: {columns[1]}" if len(pairings) == 1 else columns[1])
    if len(pairings) > 1:
        for name, middle in zip(other_titles, (edges[:-1] + edges[1:] - 1) / 2, strict=True):
            ax.annotate(name, (middle, 1), (0, 42), ax.get_xaxis_transform(), "offset points", ha="center")
    return _axes.finish(ax, show, save, "group_mass")


def _group_sizes(end: _store.End, column: str) -> pd.Series:
    names, members = groups_of(end, column)
    return pd.Series(members.getnnz(axis=0), names, float)
