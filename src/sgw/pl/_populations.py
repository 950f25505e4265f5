"""What differs between the sides: the figure for `sgw.get.populations`."""

from collections.abc import Callable, Sequence
from itertools import islice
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
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.progress import reporting
from sgw._settings import current
from sgw._workflows.census.comparisons import Design
from sgw._workflows.census.contrast import Contrast
from sgw._workflows.census.rows import Row, census
from sgw.pl import _axes

VERDICT_COLOURS = {
    "shared": "#0072b2",
    "changed": "#e69f00",
    "new": "#d55e00",
    "lost": "#6a3d9a",
    "uncertain": "#cc79a7",
    "doublets": "#009e73",
    "shallow": "#8c6d31",
    "beyond": "#56b4e9",
    "undetermined": "#b0b0b0",
}
REFERENCE_COLOUR = "0.45"  # grey
MAX_ROWS = 150
INCHES_PER_ROW = 0.34
INCHES_PER_LETTER = 0.075
ARROW_STEP = 0.16  # how much higher each arrow on a course is than the last, as a share of the bars' range


def populations(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str,
    genes: str | Sequence[str] | None = None,
    sample_key: str | None = None,
    condition_key: str | None = None,
    control: Any = None,
    n_features: int = 3,
    min_cells: int = 10,
    key: str = "sgw",
    ax: Axes | None = None,
    show: bool | None = None,
    save: _axes.Save = None,
) -> Axes | list[Axes] | None:
    """Draw :func:`sgw.get.populations`: each population's share of both sides, its verdict and its markers.

    For types, a line runs from the reference's share (a ring) to the query's (a dot in the verdict's colour).
    Along a course, the reference's shares are a line and the query's are bars, and an arrow marks where a new
    branch leaves. Several queries or conditions are drawn one below the other. The genes beside a row are its
    own; those that have moved in most populations are named once, below.

    Parameters
    ----------
    adata1, adata2, groupby, condition_key, control, n_features, min_cells
        As in :func:`sgw.get.populations`.
    genes
        Features that both sides have. Each gets a panel with its means on the log scale.
    sample_key
        Also draw the share in each sample, as a tick.
    key, ax, show, save
        As in :func:`alignment`.

    Returns
    -------
    The axes, or a list of them for several panels, unless the figure is shown.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> ax = sgw.pl.populations(reference, query, groupby="cell_type", show=False)
    """
    n_features = positive_integer(n_features, "n_features")
    gene_names = checks.listed(genes)
    design = Design(sample_key, condition_key, control)
    pairings = _store.load(adata1, adata2, key)
    with reporting("Comparing populations"), one_blas_thread():
        all_rows = census(pairings, groupby, design, positive_integer(min_cells, "min_cells"), key, current())
        rows = list(islice(all_rows, MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise ValueError(
            f"There are more rows than the {MAX_ROWS} that a figure can show. Pass a coarser `groupby`, "
            "fewer queries, their `sample_key`, or a `condition_key`."
        )
    for gene in gene_names:
        if all(feature_index(gene, row.contrast.namings) is None for row in rows if row.population is None):
            examples = rows[0].contrast.namings[0][: checks.KEYS_LISTED + 1]
            checks.existing(gene, examples, "genes", "both sides")
    by_sample = sample_key is not None or design.has_conditions
    batches = {row.batch: [other for other in rows if other.batch == row.batch] for row in rows}
    is_course = rows[0].bounds is not None
    name_batches = len(batches) > 1 or design.has_conditions
    if ax is not None and (gene_names or (is_course and len(batches) > 1)):
        raise ValueError("This figure has several panels, and `ax` is one. Leave `ax` out.")
    if is_course:
        axes = _course_axes(ax, len(batches), len(gene_names))
        for index, (batch, batch_rows) in enumerate(batches.items()):
            first_panel = index * (1 + len(gene_names))
            _draw_course(axes[first_panel:], batch_rows, gene_names, by_sample, n_features)
            axes[first_panel].set_title(batch if name_batches else "")
        axes[-1].set_xlabel(groupby)
    else:
        axes = _type_axes(ax, rows, len(gene_names), n_features)
        _draw_types(axes, rows, gene_names, by_sample, n_features, name_batches)
    verdicts = {row.verdict for row in rows}
    baseline = "reference" if control is None else f"control ({control})"
    colours = {baseline: REFERENCE_COLOUR}
    colours |= {name: colour for name, colour in VERDICT_COLOURS.items() if name in verdicts}
    _axes.legend(axes[0], colours, position="above", markers={baseline: _axes.RING})
    first_rows = [batch_rows[0] for batch_rows in batches.values()]
    notes = [note for row in first_rows for note in _footnotes(row, name_batches, n_features)]
    if notes:
        axes[-1].figure.supxlabel("\n".join(notes), size="small", parse_math=False)
    return _axes.finish(axes if len(axes) > 1 else axes[0], show, save, "populations")


def _footnotes(row: Row, name_batch: bool, n_features: int) -> list[str]:
    """Return the footnotes that apply to a whole comparison, given its first row."""
    notes = ["condition and batch cannot be told apart"] * row.is_confounded
    if shift := _with_arrows(row.contrast.shared, 2 * n_features):
        notes.append(f"in most populations: {shift}")
    return [f"{row.batch}: " * name_batch + note for note in notes]


def _with_arrows(list_features: Callable[[int, int], list[Any]], n_features: int) -> str:
    """Join the features that go up and those that go down. `list_features` takes their number and a sign."""
    lists = ((arrow, list_features(n_features, sign)) for arrow, sign in (("↑", 1), ("↓", -1)))
    return "   ".join(f"{arrow} {', '.join(map(str, names))}" for arrow, names in lists if names)


def _type_axes(ax: Axes | None, rows: list[Row], n_genes: int, n_features: int) -> list[Any]:
    n_letters = max(len(row.batch + row.title) for row in rows)
    n_letters += max(len(line) for row in rows for line in _features_text(row, n_features).split("\n"))
    size = max(9.5, 4.5 + INCHES_PER_LETTER * n_letters) + 1.3 * n_genes, INCHES_PER_ROW * len(rows) + 1.3
    if not n_genes:
        return [_axes.prepare(ax, size)]
    figure = plt.figure(figsize=size, layout="constrained")
    return list(figure.subplots(1, 1 + n_genes, sharey=True, width_ratios=[3] + [1] * n_genes))


def _course_axes(ax: Axes | None, n_batches: int, n_genes: int) -> list[Any]:
    heights = ([2.6] + [1.2] * n_genes) * n_batches
    if len(heights) == 1:
        return [_axes.prepare(ax, (8, 3.6))]
    figure = plt.figure(figsize=(8, sum(heights) + 1), layout="constrained")
    return list(figure.subplots(len(heights), sharex=True, height_ratios=heights))


def _draw_types(
    axes: list[Any],
    rows: list[Row],
    genes: list[str],
    by_sample: bool,
    n_features: int,
    name_batches: bool,
) -> None:
    """Draw a line from the reference to the query for each row: of its shares, and of each gene's means."""
    heights = np.arange(len(rows))
    shares = _percentages(rows)
    # An uncertain population is a part of its label, and has no share of the reference to be compared with.
    shares[[row.is_counted_elsewhere for row in rows], 1] = np.nan
    colours = [VERDICT_COLOURS[row.verdict] for row in rows]
    for ax, values in zip(axes, [shares, *(_means(rows, name) for name in genes)], strict=True):
        query, reference = values.T
        ax.hlines(heights, query, reference, color=colours, linewidth=2, alpha=0.5)
        ax.scatter(
            reference,
            heights,
            45,
            "white",
            edgecolors=REFERENCE_COLOUR,
            linewidths=1.5,
            zorder=3,
            gid="reference",
        )
        ax.scatter(query, heights, 35, colours, zorder=4, gid="query")
        ax.grid(True, axis="x", color="0.92")
        ax.set_axisbelow(True)
    for ax, name in zip(axes[1:], genes, strict=True):
        ax.set_xlabel(name)
    for height, row, colour in zip(heights, rows, colours, strict=True):
        if by_sample:
            for side, offset, ink in ((row.query, 0.25, colour), (row.reference, -0.25, REFERENCE_COLOUR)):
                ticks = 100 * side.sample_shares
                axes[0].plot(ticks, np.full(len(ticks), height + offset), "|", color=ink, markersize=5)
        _axes.beside_row(axes[-1], int(height), _features_text(row, n_features))
    axes[0].set_xscale("symlog", linthresh=1, linscale=0.5)
    axes[0].set_xticks([0, 1, 3, 10, 30, 100], ["0", "1", "3", "10", "30", "100"])
    axes[0].minorticks_off()
    axes[0].set(xlim=(-0.2, 120), ylim=(len(rows) - 0.4, -0.6), xlabel="% of the side's cells")
    names = [f"{row.batch}: " * name_batches + f"{row.title} ({_sizes_text(row)})" for row in rows]
    for tick in axes[0].set_yticks(heights, names):
        _axes.disable_math(tick.label1)


def _sizes_text(row: Row) -> str:
    if row.is_counted_elsewhere:
        return f"{row.query.n_cells:,}"
    return f"{row.reference.n_cells:,} → {row.query.n_cells:,}"


def _draw_course(
    axes: list[Any], rows: list[Row], genes: list[str], by_sample: bool, n_features: int
) -> None:
    """Draw the shares along a course in the first axes, and a gene's means in each of the next."""
    ax = axes[0]
    stretches = [row for row in rows if row.population is None and row.verdict != "beyond"]
    bounds = np.array([row.bounds for row in stretches])
    shares = _percentages(stretches)
    query_shares, reference_shares = shares.T
    middles = bounds.mean(axis=1)
    colours = [VERDICT_COLOURS[row.verdict] for row in stretches]
    width = 0.9 * np.diff(middles).min(initial=np.ptp(bounds) or 1)  # unequal widths would read as amounts
    ax.vlines(np.unique(bounds), 0, 1, "0.9", transform=ax.get_xaxis_transform(), zorder=0)
    ax.bar(middles, query_shares, width, color=colours, edgecolor="white", gid="query")
    ax.plot(middles, reference_shares, color=REFERENCE_COLOUR, gid="reference", **_axes.RING)
    ticks = [100 * row.query.sample_shares for row in stretches] if by_sample else []
    top = 1.05 * np.nanmax(np.concatenate([shares.ravel(), *ticks]))
    for index, (middle, colour) in enumerate(zip(middles, colours, strict=True)):
        if colour == VERDICT_COLOURS["lost"]:  # its bar may have no height
            ax.plot(middle, 0, "s", color=colour, clip_on=False, zorder=5)
        if by_sample:
            ax.plot(np.full(len(ticks[index]), middle), ticks[index], "_", color="black", markersize=6)
    n_arrows = _draw_arrows(ax, rows, bounds, top, n_features)
    ax.set(ylabel="% of the side's cells", ylim=(0, top * (1.05 + ARROW_STEP * n_arrows)))
    for panel, name in zip(axes[1:], genes, strict=False):
        query, reference = _means(stretches, name).T
        panel.plot(middles, reference, color=REFERENCE_COLOUR, gid="reference", **_axes.RING)
        panel.plot(middles, query, color="black", linewidth=1, gid="query")
        panel.scatter(middles, query, 30, colours, zorder=3)
        panel.set_ylabel(name)


def _draw_arrows(ax: Any, rows: list[Row], bounds: np.ndarray, top: float, n_features: int) -> int:
    """Mark each branch where it leaves, and what lies beyond the course at its end. Return how many."""
    centre = bounds.mean(axis=1).mean()
    arrows = [
        (np.clip(row.bounds.mean(), bounds.min(), bounds.max()), row)
        for row in rows
        if row.bounds is not None and (row.population is not None or row.verdict == "beyond")
    ]
    # Texts run towards the centre, so the outer ones go on top, clear of the inner arrows.
    arrows.sort(key=lambda arrow: abs(arrow[0] - centre))
    for level, (time, row) in enumerate(arrows):
        colour = VERDICT_COLOURS[row.verdict]
        height = top * (1.1 + ARROW_STEP * level)
        style = {"arrowstyle": "->", "color": colour, "lw": 1.5}
        ax.annotate("", (time, height), (time, 0), arrowprops=style, zorder=3 + 1 / (level + 1))
        name = row.label if row.population is None else row.population.title(None)
        leading = ", ".join(map(str, row.contrast.leading(n_features, 1)))
        text = f" {name}, {row.query.share:.0%}{': ' * bool(leading)}{leading} "
        ha = "right" if time > centre else "left"
        ax.text(time, height, text, ha=ha, va="center", size="small", color=colour, path_effects=_axes.halo())
    return len(arrows)


def _percentages(rows: list[Row]) -> np.ndarray:
    """Return each row's share of the query and of the reference, as rows x 2."""
    return 100 * np.array([(row.query.share, row.reference.share) for row in rows])


def _means(rows: list[Row], gene: str) -> np.ndarray:
    """Return the gene's mean in the query and in the reference, as rows x 2; NaN without cells."""
    indices = [feature_index(gene, row.contrast.namings) for row in rows]
    pairs = zip(rows, indices, strict=True)
    return np.array(
        [(np.nan, np.nan) if index is None else row.contrast.means[index] for row, index in pairs]
    )


def _features_text(row: Row, n_features: int) -> str:
    if row.verdict in ("shared", "lost"):
        return ""
    changes = _with_arrows(row.contrast.specific, n_features)
    markers = "   ".join(markers_in_words(row.contrast, n_features - 1 or 1))
    return "\n".join(filter(None, [changes, markers]))


def markers_in_words(contrast: Contrast, n_markers: int) -> list[str]:
    """Return a phrase each for the markers that a population keeps, gains and lacks, if there are any."""
    markers = contrast.markers(n_markers)
    return [f"{verb} {', '.join(map(str, names))}" for verb, names in markers.items() if names]
