"""A table of shares, drawn as a heatmap."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sgw._input.colours import UNMATCHED_COLOUR
from sgw.pl import _axes

MAX_GROUPS = 200  # along one axis
MAX_ANNOTATED = 300  # entries
MIN_ANNOTATED = 0.005  # a smaller share would read "0"
INCHES_PER_ENTRY = 0.42
LARGEST_GRID = 13.0  # inches; entries shrink to fit


class AxisMarks(NamedTuple):
    """What is drawn along the rows, or along the columns."""

    dividers: Sequence[int]  # a line precedes each of these
    sizes: Sequence[float]  # the number of cells in each; NaN where there is none to give


def check_few(groups: pd.Series, argument: str) -> pd.Series:
    """Return the groups, unless they are too many to draw."""
    if (n_groups := groups.nunique()) > MAX_GROUPS:
        raise ValueError(
            f"`{argument}` has {n_groups:,} different values; a heatmap can show {MAX_GROUPS}. Pass a "
            "column of groups, or bin it with `pandas.cut(column, 10).astype(str)`."
        )
    return groups


def heatmap(
    shares: pd.DataFrame,
    palette: Mapping[str, str],
    row_marks: AxisMarks,
    column_marks: AxisMarks,
    ax: Axes | None,
) -> Any:
    """Draw shares from 0 to 1 as percentages. `palette` colours the ticks."""
    n_rows, n_columns = shares.shape
    entry_inches = min(INCHES_PER_ENTRY, LARGEST_GRID / max(shares.shape))
    ax = _axes.prepare(ax, (max(entry_inches * n_columns, 2) + 3.8, max(entry_inches * n_rows, 1.5) + 2.5))
    image = ax.imshow(100 * shares.to_numpy(float), cmap="Blues", vmin=0, vmax=100, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="% of the group's cells", fraction=0.05, pad=0.04)
    ax.grid(False)
    font = {"fontsize": min(10, 55 * entry_inches)}
    ax.set_yticks(range(n_rows), shares.index, **font)
    ax.set_xticks(range(n_columns), shares.columns, rotation=45, ha="right", rotation_mode="anchor", **font)
    for axis, names in zip((ax.yaxis, ax.xaxis), shares.axes, strict=True):
        axis.set_tick_params(length=6, width=min(9, 40 * entry_inches))
        for tick, name in zip(axis.get_major_ticks(), names, strict=False):
            _axes.disable_math(tick.label1)
            tick.tick1line.set_markeredgecolor(palette.get(name, UNMATCHED_COLOUR))
    right, top = ax.secondary_yaxis("right").yaxis, ax.secondary_xaxis("top").xaxis
    for axis, sizes in ((right, row_marks.sizes), (top, column_marks.sizes)):
        texts = ["" if np.isnan(size) else f"{size:,.0f}" for size in sizes]
        axis.set_ticks(range(len(sizes)), texts, fontsize=0.8 * font["fontsize"], color="0.35")
        axis.set_tick_params(length=0, labelrotation=90 * (axis.axis_name == "x"))
        axis.set_label_text("cells" * bool(texts), fontsize="small", color="0.35")
    for draw_line, dividers in ((ax.axhline, row_marks.dividers), (ax.axvline, column_marks.dividers)):
        for position in dividers:
            draw_line(position - 0.5, color="0.3", linewidth=0.8)
    if shares.size <= MAX_ANNOTATED:
        for (row, column), share in np.ndenumerate(shares.to_numpy(float)):
            if share >= MIN_ANNOTATED:
                ink = "white" if share > 0.55 else "black"
                ax.text(column, row, f"{100 * share:.0f}", ha="center", va="center", color=ink, fontsize=8)
    return ax
