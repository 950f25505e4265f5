"""A table of shares, drawn as a heatmap."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sgw.pl import _axes, _colours

MOST_ANNOTATED = 300  # entries
LEAST_ANNOTATED = 0.005  # a smaller share would read "0"
INCHES_AN_ENTRY, LARGEST_GRID = 0.42, 13.0


def heatmap(
    shares: pd.DataFrame,
    palette: Mapping[str, str],
    dividers: tuple[Sequence[int], Sequence[int]],
    ax: Axes | None,
) -> Any:
    """Draw shares. `palette` colours the ticks; lines precede the rows and columns in `dividers`."""
    n_rows, n_columns = shares.shape
    step = min(INCHES_AN_ENTRY, LARGEST_GRID / max(shares.shape))
    ax = _axes.prepare(ax, (max(step * n_columns, 2) + 3.2, max(step * n_rows, 1.5) + 2.1))
    image = ax.imshow(100 * shares.to_numpy(float), cmap="Blues", vmin=0, vmax=100, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="% of the group's cells", fraction=0.05, pad=0.03)
    ax.grid(False)
    font = {"fontsize": min(10, 55 * step)}
    ax.set_yticks(range(n_rows), shares.index, **font)
    ax.set_xticks(range(n_columns), shares.columns, rotation=45, ha="right", rotation_mode="anchor", **font)
    for axis, names in zip((ax.yaxis, ax.xaxis), shares.axes, strict=True):
        axis.set_tick_params(length=6, width=min(9, 40 * step))
        for tick, name in zip(axis.get_major_ticks(), names, strict=False):
            _axes.as_typed(tick.label1)
            tick.tick1line.set_markeredgecolor(palette.get(name, _colours.UNMATCHED))
    for draw_line, positions in zip((ax.axhline, ax.axvline), dividers, strict=True):
        for position in positions:
            draw_line(position - 0.5, color="0.3", linewidth=0.8)
    if shares.size <= MOST_ANNOTATED:
        for (row, column), share in np.ndenumerate(shares.to_numpy(float)):
            if share >= LEAST_ANNOTATED:
                ink = "white" if share > 0.55 else "black"
                ax.text(column, row, f"{100 * share:.0f}", ha="center", va="center", color=ink, fontsize=8)
    return ax
