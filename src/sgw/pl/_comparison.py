"""Groups against groups, and transferred values against known ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from sgw import _store, get
from sgw._input import checks
from sgw._input.labels import as_labels
from sgw._input.sides import Queries, Side
from sgw._workflows.transfer.fields import transferred_name
from sgw._workflows.transfer.routes import givers
from sgw.get._cells import UNMATCHED
from sgw.pl import _axes, _colours, _panels
from sgw.pl._heatmap import heatmap

MOST_GROUPS = 200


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
    sums to 100%. The last column gives the unmatched share of each group of the first side.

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
    pairings, columns = _store.load(adata1, adata2, key), checks.one_a_side(groupby, 2, "groupby")
    if len({id(own.first.side.adata) for own in pairings} | {own.first.side.batch for own in pairings}) > 2:
        raise ValueError("`adata1` holds several samples. Pass the reference first, and them as `adata2`.")
    for pairing in pairings:
        for end, column in zip((pairing.first, pairing.second), columns, strict=True):
            _check_few(end.side.column(column, "groupby"), "groupby")
    table = get.group_mass(adata1, adata2, groupby=groupby, key=key)
    table["share"] = table["share2"].where(table["group2"] != UNMATCHED, table["share1"])
    blocks = [
        own.pivot(index="group1", columns="group2", values="share").loc[
            own["group1"].unique(), own["group2"].unique()
        ]
        for _, own in table.groupby("batch", sort=False)
    ]
    shares, edges = pd.concat(blocks, axis=1), np.cumsum([0, *(own.shape[1] for own in blocks)])
    palette = _colours.label_palette([pairings[0].first.side, pairings[0].second.side], columns, palette)
    first, *others = _panels.titles_of(pairings, titles)
    ax = heatmap(shares, palette, ([len(shares) - 1], [*(edges[1:] - 1), *edges[1:-1]]), ax)
    ax.set_ylabel(f"{first}: {columns[0]}")
    ax.set_xlabel(f"{others[0]}: {columns[1]}" if len(pairings) == 1 else columns[1])
    if len(pairings) > 1:
        for name, middle in zip(others, (edges[:-1] + edges[1:] - 1) / 2, strict=True):
            ax.text(middle, 1.02, name, transform=ax.get_xaxis_transform(), ha="center")
    return _axes.finish(ax, show, save, "group_mass")


def transfer(
    source: AnnData,
    target: Queries | None = None,
    *,
    obs: str,
    known: str | None = None,
    palette: Any = None,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | None:
    """Compare what :func:`sgw.tl.transfer` gave the target's cells with what is known of them.

    Labels give a heatmap in which each known label's row sums to 100%. Numbers give a scatter plot, with the
    cells that got none as grey ticks on its lower edge. A cell whose matches all lack a value counts as
    unmatched here. Cells without a known value are left out.

    Parameters
    ----------
    source, target
        The objects, as they were passed to :func:`sgw.tl.transfer`. Of one object aligned by `batch_key`,
        the cells that received values are drawn.
    obs
        The column or the feature that was transferred.
    known
        The column or feature of the target that holds the truth. By default it has the name `obs`.
    palette, key, ax, show, save
        As in :func:`alignment`.

    Returns
    -------
    The axes, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.tl.transfer(reference, query, obs="cell_type")
    >>> ax = sgw.pl.transfer(reference, query, obs="cell_type", show=False)
    """
    pairings, known = _store.load(source, target, key, ("source", "target")), obs if known is None else known
    sides, added = [], transferred_name(obs, key)
    for argument, adata in _store.objects_of(own.second for own in pairings).items():
        rows = np.concatenate(
            [own.second.side.rows for own in pairings if own.second.side.argument == argument]
        )
        if target is None and pairings[0].first.is_pooled:
            values = checks.column(adata, obs, "obs", argument) if obs in adata.obs.columns else None
            rows = rows[~givers(pairings, values)[rows]]
        sides.append(Side(adata, np.unique(rows), argument))
    given, truth = (
        _stacked(own) for own in zip(*(_read_both(side, added, obs, known) for side in sides), strict=True)
    )
    if given.dtype == "category":
        palette = _colours.label_palette(sides * 2, [added] * len(sides) + [known] * len(sides), palette)
        ax = _confusion(as_labels(_check_few(truth, "known")), given, palette, ax)
        ax.set(xlabel=f"transferred {obs}", ylabel=f"known {known}")
    else:
        ax = _scatter(truth.to_numpy(float), given.to_numpy(float), ax)
        ax.set(xlabel=f"known {known}", ylabel=f"transferred {obs}")
    return _axes.finish(ax, show, save, "transfer")


def _stacked(columns: tuple[pd.Series, ...]) -> pd.Series:
    stacked = pd.concat(columns, ignore_index=True)
    return stacked.astype("category") if columns[0].dtype == "category" else stacked


def _read_both(side: Side, added: str, obs: str, known: str) -> tuple[pd.Series, pd.Series]:
    """Return the transferred and the known values of the cells that have a known one."""
    if added not in side.adata.obs.columns:
        raise checks.MissingKeyError(
            f"`obs`: `{side.argument}.obs` has no column {added!r}. Call `sgw.tl.transfer` with "
            f"`obs={obs!r}` first."
        )
    given = side.column(added, "obs").reset_index(drop=True)
    truth = None if known in side.adata.obs.columns else _colours.read_values(side, known, "known")
    truth = side.column(known, "known").reset_index(drop=True) if truth is None else truth
    if truth.isna().all():
        raise ValueError(f"`known`: the target has only missing values in {known!r}. Pass another column.")
    if given.dtype != "category" and not pd.api.types.is_numeric_dtype(truth):
        raise TypeError(f"`known` names labels, but {obs!r} was transferred as numbers. Pass numbers.")
    return given[truth.notna()], truth.dropna()


def _check_few(groups: pd.Series, argument: str) -> pd.Series:
    if (n_groups := groups.nunique()) > MOST_GROUPS:
        raise ValueError(
            f"`{argument}` has {n_groups:,} different values; a heatmap can show {MOST_GROUPS}. Pass a "
            "column of groups, or bin it with `pandas.cut(column, 10).astype(str)`."
        )
    return groups


def _confusion(truth: pd.Series, given: pd.Series, palette: dict[str, str], ax: Axes | None) -> Any:
    known = truth.cat.remove_unused_categories().cat
    offered = as_labels(_check_few(given, "obs")).cat.remove_unused_categories().cat
    counts = np.zeros((len(known.categories), len(offered.categories) + 1))
    np.add.at(counts, (known.codes, offered.codes), 1)  # the code -1 of a missing label is the last column
    # Labels that both have come first and in one order, so that right answers form the diagonal.
    rows = np.argsort(~known.categories.isin(offered.categories), kind="stable")
    places = known.categories.get_indexer(offered.categories)
    columns = [*np.argsort(np.where(places < 0, len(rows), places), kind="stable"), -1]
    shares = pd.DataFrame(
        counts / counts.sum(axis=1, keepdims=True), known.categories, [*offered.categories, UNMATCHED]
    )
    return heatmap(shares.iloc[rows, columns], palette, ([], [len(columns) - 1]), ax)


def _scatter(truth: np.ndarray, given: np.ndarray, ax: Axes | None) -> Any:
    ax, has_value = _axes.prepare(ax, (4.6, 4.2)), np.isfinite(given)
    dots = _axes.dots(len(truth))
    ax.scatter(truth[has_value], given[has_value], color=_colours.MATCHED, alpha=0.6, gid="cells", **dots)
    if not has_value.all():
        ticks = {"marker": "|", "linestyle": "", "color": "0.6", "rasterized": dots["rasterized"]}
        edge = np.full((~has_value).sum(), 0.02)
        ax.plot(truth[~has_value], edge, transform=ax.get_xaxis_transform(), label=UNMATCHED, **ticks)
    if has_value.any():
        ends = [truth[has_value].min(), truth[has_value].max()]
        ax.plot(ends, ends, color="0.2", linestyle="--", linewidth=1, label="equal")
    else:
        _axes.note(ax, "nothing matched")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
