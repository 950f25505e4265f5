"""What every plot does with its axes."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.text import Text

RASTERISE_FROM = 5_000  # points; more would make a PDF slow to open
LEGEND_ROWS = 18


def choice(value: Any, options: tuple[Any, ...], argument: str) -> None:
    """Refuse a value that is not among the options."""
    if value not in options:
        raise ValueError(f"`{argument}` is {value!r}. Pass one of: {', '.join(map(repr, options))}.")


def prepare(ax: Axes | None, size: tuple[float, float], projection: str = "2d") -> Any:
    """Return the user's axes, or those of a new figure. Call it once the input has passed its checks."""
    if ax is None:
        figure = plt.figure(figsize=size, layout="compressed")
        return figure.add_subplot(projection="3d" if projection == "3d" else None)
    if not isinstance(ax, Axes):
        raise TypeError(f"`ax` is a {type(ax).__name__}. Pass one Matplotlib axes; all sides share it.")
    if (ax.name == "3d") != (projection == "3d"):
        cure = 'figure.add_subplot(projection="3d")' if projection == "3d" else "figure.add_subplot()"
        raise ValueError(f"`ax` does not suit a {projection} plot. Make it with `{cure}`.")
    return ax


def finish(ax: Axes, show: bool | None) -> Axes | None:
    """Keep the user's names from being read as math, then show the figure or return the axes."""
    legend_texts = [] if (own := ax.get_legend()) is None else own.get_texts()
    for text in (*ax.texts, *legend_texts, ax.xaxis.label, ax.yaxis.label):
        as_typed(text)
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return ax


def as_typed(text: Text) -> None:
    """Turn off math for a text that would be read as such. Others can still be set to math by the user."""
    if "$" in text.get_text() or text.get_usetex():
        text.set(parse_math=False, usetex=False)


def dots(n_points: int, size: float | None = None) -> dict[str, Any]:
    """Return the style of a scatter of so many points."""
    area = float(np.clip(8_000 / max(n_points, 1), 0.4, 22)) if size is None else size
    return {"s": area, "linewidths": 0, "rasterized": n_points >= RASTERISE_FROM}


def legend(ax: Axes, colours: Mapping[str, Any], *, below: bool = False) -> None:
    """Name colours beside or below the axes, with dots of one size however small the data's are."""
    if not colours:
        return
    handles = [Line2D([], [], linestyle="", marker="o", color=colour) for colour in colours.values()]
    place: dict[str, Any] = (
        {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": len(colours)}
        if below
        else {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": -(-len(colours) // LEGEND_ROWS)}
    )
    named_legend(ax, handles, list(colours), handletextpad=0.1, columnspacing=1, **place)


def named_legend(ax: Axes, handles: list[Any], names: list[str], **style: Any) -> None:
    """Draw a legend. Names are filled in afterwards, as Matplotlib skips those with a leading underscore."""
    texts = ax.legend(handles, ["name"] * len(names), frameon=False, **style).get_texts()
    for text, name in zip(texts, names, strict=True):
        text.set_text(name)


def legend_of(ax: Axes, artists: list[Any], **style: Any) -> None:
    """Draw a legend of artists, by their labels."""
    named_legend(ax, artists, [artist.get_label() for artist in artists], **style)


def halo() -> list[Any]:
    """Return the outline that keeps text legible over data."""
    return [withStroke(linewidth=2.5, foreground="white")]


def note(ax: Axes, text: str) -> None:
    """Say why the axes are empty."""
    ax.annotate(text, (0.5, 0.5), xycoords="axes fraction", ha="center", va="center")


def evenly_drawn(n_items: int, most: int) -> np.ndarray:
    """Return at most so many positions in random order, the same on every call."""
    return np.random.default_rng(0).permutation(n_items)[:most]
