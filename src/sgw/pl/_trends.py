"""Genes along a course, on both sides: the figure for `sgw.get.trends`."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from sgw import _store
from sgw._input import checks
from sgw._input.names import feature_index
from sgw._input.scalars import positive_integer
from sgw._input.sides import Queries
from sgw._method.trends import Trends
from sgw._settings import current
from sgw._workflows.trends import compare_courses
from sgw.pl import _axes

COLOURS = {"reference": "0.35", "query": "#d55e00"}
PANEL_WIDTH = 3.0  # inches
PANEL_HEIGHT = 2.2
PANELS_PER_ROW = 3
MAX_PANELS = 60


def trends(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    time: str,
    genes: str | Sequence[str] | None = None,
    n_features: int = 6,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | list[Axes] | None:
    """Draw :func:`sgw.get.trends`: a panel for each gene, with its mean on both sides over the aligned time.

    Bands are two standard errors wide on either side, and the part of the course that differs is shaded. The
    dashed line is the reference times the gene's constant offset: what a batch effect alone would give.

    Parameters
    ----------
    adata1, adata2, time
        As in :func:`sgw.get.trends`.
    genes
        The features to draw. By default, the `n_features` that differ most.
    key, ax, show, save
        As in :func:`alignment`. `ax` takes one gene.

    Returns
    -------
    The axes, or a list of them for several genes, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.branching_trajectory()
    >>> sgw.tl.align(reference, query)
    >>> axes = sgw.pl.trends(reference, query, time="pseudotime", show=False)
    """
    names = checks.listed(genes)
    n_features = positive_integer(n_features, "n_features")
    if (n_panels := len(names) or n_features) > MAX_PANELS:
        raise ValueError(
            f"A figure can show {MAX_PANELS} genes, not {n_panels}. Pass fewer `genes` or `n_features`."
        )
    if ax is not None and n_panels > 1:
        raise ValueError(
            "This figure has a panel for each gene, and `ax` is one. Pass one of `genes`, or no `ax`."
        )
    course = compare_courses(_store.load(adata1, adata2, key), time, key, current())
    gene_indices: list[Any] = []
    for name in names:
        if (gene := feature_index(name, course.namings)) is None:
            checks.existing(name, course.namings[0][: checks.KEYS_LISTED + 1], "genes", "both sides")
        gene_indices.append(gene)
    if not names:
        gene_indices = course.order[:n_features].tolist()
        names = course.namings[0][gene_indices].tolist()

    axes = _gene_axes(ax, len(names))
    for panel, name, gene in zip(axes, names, gene_indices, strict=True):
        _draw_gene(panel, course.trends, gene)
        panel.set(xlabel=time, title=f"{name}: {course.trends.kinds[gene]}")
    for panel in axes[::PANELS_PER_ROW]:
        panel.set_ylabel("mean abundance")
    _axes.legend_of(axes[0], list(axes[0].lines), fontsize="small")
    n_outside = {"start earlier": course.n_before, "run on past the end": course.n_after}
    if note := "; ".join(f"{n_cells:,} query cells {verb}" for verb, n_cells in n_outside.items() if n_cells):
        axes[0].figure.supxlabel(f"Not drawn: {note}", size="small")
    return _axes.finish(axes if len(axes) > 1 else axes[0], show, save, "trends")


def _gene_axes(ax: Axes | None, n_panels: int) -> list[Any]:
    if n_panels == 1:
        return [_axes.prepare(ax, (4.5, 3.2))]
    n_columns = min(n_panels, PANELS_PER_ROW)
    n_rows = -(-n_panels // n_columns)
    figure = plt.figure(figsize=(n_columns * PANEL_WIDTH, n_rows * PANEL_HEIGHT + 0.3), layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, index + 1) for index in range(n_panels)]


def _draw_gene(ax: Axes, fit: Trends, gene: int) -> None:
    for (side, colour), curves in zip(COLOURS.items(), fit.curves, strict=True):
        means, margins = curves.means[:, gene], 2 * np.sqrt(curves.variances[:, gene])
        ax.fill_between(fit.times, means - margins, means + margins, color=colour, alpha=0.2, linewidth=0)
        ax.plot(fit.times, means, color=colour, label=side, gid=side)
    reference_curves, _ = fit.curves
    expected = reference_curves.means[:, gene] * 2 ** fit.offsets[gene]
    ax.plot(fit.times, expected, "--", color=COLOURS["reference"], linewidth=1, label="with offset")
    start, _, end = fit.spans[gene]
    if np.isfinite(start):
        ax.axvspan(start, end, color="#f0e442", alpha=0.2, linewidth=0, zorder=0)
    ax.set_ylim(bottom=0)
    ax.grid(False)
