"""Transferred values: how sure they are, or how they compare with known ones."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from sgw import _store
from sgw._input import checks
from sgw._input.colours import UNMATCHED_COLOUR
from sgw._input.labels import as_labels
from sgw._input.sides import Queries, Side
from sgw._workflows.transfer.fields import transferred_name
from sgw._workflows.transfer.routes import receiving_rows
from sgw.get._cells import UNMATCHED
from sgw.pl import _axes, _colours
from sgw.pl._heatmap import AxisMarks, check_few, heatmap

# The colour of each band of confidence.
BAND_COLOURS = {
    "over 0.9": "#08519c",
    "0.7 to 0.9": "#6baed6",
    "under 0.7": "#e69f00",
    "none": UNMATCHED_COLOUR,
}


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
    """Show what :func:`sgw.tl.transfer` gave the target's cells, and how sure or how right it is.

    Without known values, labels give a bar each, divided by confidence, and numbers are drawn against theirs.
    With them, labels give a heatmap in which each known label's row sums to 100%. Numbers give a scatter
    plot, with the cells that got none as grey ticks on its lower edge. A cell whose matches all lack a value
    counts as unmatched here. Unmatched cells come last, under the label that they were given, if any. Cells
    without a known value are left out.

    Parameters
    ----------
    source, target
        The objects, as they were passed to :func:`sgw.tl.transfer`. Of one object aligned by `batch_key`,
        the cells that received values are drawn.
    obs
        The column or the feature that was transferred.
    known
        The column or feature of the target that holds the truth. By default `obs`, if it has that.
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
    pairings = _store.load(source, target, key, ("source", "target"))
    transferred_column = transferred_name(obs, key)
    sides = [
        Side(adata, receiving_rows(pairings, argument, obs, target is None), argument)
        for argument, adata in _store.objects_of(pairing.second for pairing in pairings).items()
    ]
    transferred = _stacked([_read_transferred(side, transferred_column, obs) for side in sides])
    confidences = np.concatenate(
        [_read_confidences(side, f"{transferred_column}_confidence") for side in sides]
    )
    stored_truths = (_colours.read_values(side, obs, "obs") for side in sides)
    if known is None and all(values is None or values.isna().all() for values in stored_truths):
        draw = _draw_label_confidences if transferred.dtype == "category" else _draw_number_confidences
        ax = draw(transferred, confidences, f"transferred {obs}", ax)
        return _axes.finish(ax, show, save, "transfer")

    known = obs if known is None else known
    truth = _stacked([_read_known(side, known) for side in sides])
    is_known = truth.notna().to_numpy()
    transferred, confidences, truth = transferred[is_known], confidences[is_known], truth[is_known]
    if transferred.dtype == "category":
        columns = [obs, *[transferred_column] * len(sides), *[known] * len(sides)]
        palette = _colours.label_palette([pairings[0].first.side, *sides, *sides], columns, palette)
        ax = _draw_confusion(as_labels(check_few(truth, "known")), transferred, confidences, palette, ax)
        ax.set(xlabel=f"transferred {obs}", ylabel=f"known {known}")
    elif not pd.api.types.is_numeric_dtype(truth):
        raise TypeError(f"`known` names labels, but {obs!r} was transferred as numbers. Pass numbers.")
    else:
        ax = _draw_against_truth(truth.to_numpy(float), transferred.to_numpy(float), ax)
        ax.set(xlabel=f"known {known}", ylabel=f"transferred {obs}")
    return _axes.finish(ax, show, save, "transfer")


def _stacked(columns: list[pd.Series]) -> pd.Series:
    stacked = pd.concat(columns, ignore_index=True)
    return stacked.astype("category") if columns[0].dtype == "category" else stacked


def _read_transferred(side: Side, column: str, obs: str) -> pd.Series:
    if column not in side.adata.obs.columns:
        raise checks.MissingKeyError(
            f"`obs`: `{side.argument}.obs` has no column {column!r}. Call `sgw.tl.transfer` with "
            f"`obs={obs!r}` first."
        )
    return side.column(column, "obs")


def _read_confidences(side: Side, column: str) -> np.ndarray:
    if column not in side.adata.obs.columns:
        return np.full(len(side.rows), np.nan)
    return side.column(column, "obs").to_numpy(float)


def _read_known(side: Side, known: str) -> pd.Series:
    truth = None if known in side.adata.obs.columns else _colours.read_values(side, known, "known")
    truth = side.column(known, "known").reset_index(drop=True) if truth is None else truth
    if truth.isna().all():
        raise ValueError(f"`known`: the target has only missing values in {known!r}. Pass another column.")
    return truth


def _with_unmatched_last(transferred: pd.Series, confidences: np.ndarray) -> tuple[pd.Categorical, int]:
    """Return a label for every cell, and how many of the labels come before those of unmatched cells."""
    labels = as_labels(check_few(transferred, "obs")).array.remove_unused_categories()
    # The label that `transfer` gives unmatched cells is the one that comes without a confidence.
    is_voted = labels.categories.isin(labels[np.isfinite(confidences)].unique())
    if not is_voted.any() and len(is_voted) > 1:  # the confidences were deleted
        is_voted[:] = True
    names = [*labels.categories[is_voted], *labels.categories[~is_voted]]
    if labels.isna().any():
        missing = UNMATCHED if is_voted.all() else "no value"
        names = list(dict.fromkeys([*names, missing]))
        labels = labels.set_categories(names).fillna(missing)
    return labels.set_categories(names), int(is_voted.sum())


def _draw_label_confidences(
    transferred: pd.Series, confidences: np.ndarray, name: str, ax: Axes | None
) -> Any:
    labels, _ = _with_unmatched_last(transferred, confidences)
    names, rows = labels.categories, labels.codes
    counts = np.zeros((len(names), len(BAND_COLOURS)))
    bands = np.select([confidences > 0.9, confidences > 0.7, confidences >= 0], [0, 1, 2], 3)
    np.add.at(counts, (rows, bands), 1)
    ax = _axes.prepare(ax, (7, 0.3 * len(names) + 1.2))
    sizes = counts.sum(axis=1)
    shares = 100 * counts / np.maximum(sizes, 1)[:, None]
    starts = shares.cumsum(axis=1) - shares
    for widths, lefts, colour in zip(shares.T, starts.T, BAND_COLOURS.values(), strict=True):
        ax.barh(range(len(names)), widths, left=lefts, color=colour)
    texts = [f"{label} ({size:,.0f})" for label, size in zip(names, sizes, strict=True)]
    for tick in ax.set_yticks(range(len(names)), texts):
        _axes.disable_math(tick.label1)
    ax.set(
        xlabel="% of the label's cells, by confidence",
        ylabel=f"{name} (cells)",
        ylim=(len(names) - 0.5, -0.5),
        xlim=(0, 100),
    )
    _axes.legend(ax, BAND_COLOURS, position="above")
    return ax


def _draw_number_confidences(
    transferred: pd.Series, confidences: np.ndarray, name: str, ax: Axes | None
) -> Any:
    ax = _axes.prepare(ax, (4.6, 4.2))
    if np.isnan(confidences).all():  # a transferred feature has no confidences
        ax.hist(transferred.dropna(), 30, color=_colours.MATCHED)
        ax.set_ylabel("cells")
    else:
        ax.scatter(
            transferred,
            confidences,
            color=_colours.MATCHED,
            alpha=0.6,
            gid="cells",
            **_axes.dot_style(len(transferred)),
        )
        ax.set(ylabel="confidence", ylim=(0, 1.02))
    ax.set(xlabel=name, title=f"{transferred.isna().mean():.0%} of the cells are unmatched")
    return ax


def _draw_confusion(
    truth: pd.Series,
    transferred: pd.Series,
    confidences: np.ndarray,
    palette: dict[str, str],
    ax: Axes | None,
) -> Any:
    """Draw the confusion matrix: the true labels in rows that sum to 1, the transferred ones in columns."""
    true = truth.cat.remove_unused_categories().cat
    predicted, n_voted = _with_unmatched_last(transferred, confidences)
    counts = np.zeros((len(true.categories), len(predicted.categories)))
    np.add.at(counts, (true.codes, predicted.codes), 1)
    # Labels that both have come first and in one order, so that right answers form the diagonal.
    voted_labels = predicted.categories[:n_voted]
    unmatched_columns = range(n_voted, len(predicted.categories))
    rows = np.argsort(~true.categories.isin(voted_labels), kind="stable")
    true_codes = true.categories.get_indexer(voted_labels)
    voted_columns = np.argsort(np.where(true_codes < 0, len(rows), true_codes), kind="stable")
    columns = [*voted_columns, *unmatched_columns]
    shares = pd.DataFrame(counts / counts.sum(axis=1, keepdims=True), true.categories, predicted.categories)
    row_marks = AxisMarks(dividers=[], sizes=counts.sum(axis=1)[rows].tolist())
    column_marks = AxisMarks(dividers=unmatched_columns[:1], sizes=[])
    return heatmap(shares.iloc[rows, columns], palette, row_marks, column_marks, ax)


def _draw_against_truth(truth: np.ndarray, transferred: np.ndarray, ax: Axes | None) -> Any:
    ax = _axes.prepare(ax, (4.6, 4.2))
    has_value = np.isfinite(transferred)
    dots = _axes.dot_style(len(truth))
    ax.scatter(
        truth[has_value], transferred[has_value], color=_colours.MATCHED, alpha=0.6, gid="cells", **dots
    )
    if not has_value.all():
        ticks = {"marker": "|", "linestyle": "", "color": "0.6", "rasterized": dots["rasterized"]}
        edge = np.full((~has_value).sum(), 0.02)
        ax.plot(truth[~has_value], edge, transform=ax.get_xaxis_transform(), label=UNMATCHED, **ticks)
    if has_value.any():
        limits = [truth[has_value].min(), truth[has_value].max()]
        ax.plot(limits, limits, color="0.2", linestyle="--", linewidth=1, label="equal")
    else:
        _axes.note(ax, "nothing matched")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax
