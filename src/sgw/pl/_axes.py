"""Helpers that all plots share: making axes, legends, saving and showing."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.text import Text

from sgw._runtime.files import replacing
from sgw._runtime.log import info

Save = bool | str | PathLike[str] | None

RASTERISE_FROM = 5_000  # points; more would make a PDF slow to open
LEGEND_ROWS = 18  # a longer legend gets more columns
# The markers of the reference, and of unmatched cells.
RING = {"marker": "o", "markerfacecolor": "white", "markeredgewidth": 1.5}
OUTLINED = {"marker": "o", "markeredgecolor": "black", "markeredgewidth": 0.8}


def check_choice(value: Any, options: tuple[Any, ...], argument: str) -> None:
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
        advice = 'figure.add_subplot(projection="3d")' if projection == "3d" else "figure.add_subplot()"
        raise ValueError(f"`ax` does not suit a {projection} plot. Make it with `{advice}`.")
    return ax


def grid(n_panels: int, size: tuple[float, float], projection: str) -> list[Any]:
    """Return `n_panels` equal axes in a new figure: in one column, or in two if there are four or more."""
    n_columns = 1 + (n_panels >= 4)
    n_rows = -(-n_panels // n_columns)
    figure = plt.figure(figsize=(n_columns * size[0], n_rows * (size[1] + 0.3)), layout="compressed")
    kind = "3d" if projection == "3d" else None
    return [figure.add_subplot(n_rows, n_columns, index + 1, projection=kind) for index in range(n_panels)]


def finish(ax: Any, show: bool | None, save: Save, name: str) -> Any:
    """Turn off mathtext in the user's names, save the figure, then show it or return the axes."""
    for panel in ax if isinstance(ax, list) else [ax]:
        legend_texts = [] if (legend := panel.get_legend()) is None else legend.get_texts()
        for text in (*panel.texts, *legend_texts, panel.xaxis.label, panel.yaxis.label, panel.title):
            disable_math(text)
    figure = np.ravel(ax)[0].figure.figure
    is_autosaved = save is None and sc.settings.autosave
    if is_autosaved or (save is not None and save is not False):
        path = _path(is_autosaved or save, name)
        with replacing(path) as temporary:
            figure.savefig(temporary, bbox_inches="tight")
        info(f"saved {path}")
    is_shown = sc.settings.autoshow if show is None else show
    if is_shown:
        plt.show()
    if is_autosaved:  # as in scanpy, or a script's figures would pile up
        plt.close(figure)
    return None if is_shown else ax


def _path(save: Any, name: str) -> Path:
    """As in scanpy, a bare string is a file name's suffix in `settings.figdir`. Paths are used as given."""
    if not isinstance(save, bool | str | PathLike):
        raise TypeError(f'`save` is {save!r}. Pass True, the end of a name such as "_mine.png", or a path.')
    if isinstance(save, PathLike) or (isinstance(save, str) and Path(save).parent != Path()):
        path = Path(save)
    else:
        path = Path(sc.settings.figdir) / f"sgw_{name}{'' if save is True else save}"
    has_format = path.suffix[1:].lower() in FigureCanvasBase.get_supported_filetypes()
    return path if has_format else path.with_name(f"{path.name}.{sc.settings.file_format_figs}")


def disable_math(text: Text) -> None:
    """Turn off math for a text that would be read as such. Others can still be set to math by the user."""
    if "$" in text.get_text() or text.get_usetex():
        text.set(parse_math=False, usetex=False)


def dot_style(n_points: int, size: float | None = None) -> dict[str, Any]:
    """Return the style of a scatter of so many points."""
    area = float(np.clip(8_000 / max(n_points, 1), 0.4, 22)) if size is None else size
    return {"s": area, "linewidths": 0, "rasterized": n_points >= RASTERISE_FROM}


def legend(
    ax: Axes,
    colours: Mapping[str, Any],
    *,
    position: str = "right",
    markers: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """Draw a legend of colours to the right of, above or below the axes, with markers of a fixed size."""
    if not colours:
        return
    handles = [
        Line2D([], [], linestyle="", color=colour, **(markers or {}).get(name, {"marker": "o"}))
        for name, colour in colours.items()
    ]
    loc, anchor, n_columns = {
        "right": ("center left", (1, 0.5), -(-len(colours) // LEGEND_ROWS)),
        "below": ("upper center", (0.5, 0), len(colours)),
        "above": ("lower center", (0.5, 1.06 if ax.get_title() else 1), len(colours)),
    }[position]
    style = {"loc": loc, "bbox_to_anchor": anchor, "ncols": n_columns}
    named_legend(ax, handles, list(colours), handletextpad=0.1, columnspacing=1, **style)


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


def fixed_sample(n_items: int, n_drawn: int) -> np.ndarray:
    """Return at most `n_drawn` indices in random order, the same on every call."""
    return fixed_shuffle(n_items)[:n_drawn]


def fixed_shuffle(n_items: int) -> np.ndarray:
    """Return all indices in random order, the same on every call."""
    return np.random.default_rng(0).permutation(n_items)


def beside_row(ax: Axes, row: float, text: str) -> None:
    """Write a note to the right of the axes, at the height of a row."""
    coordinates = "axes fraction", "data"
    disable_math(ax.annotate(text, (1, row), (8, 0), coordinates, "offset points", va="center", size="small"))
