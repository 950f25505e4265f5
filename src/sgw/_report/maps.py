"""The report's pictures of the cells. They hold only marks; the page has the names, as text."""

import base64
import io
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

STATUS_COLOURS = {"matched": "#9ecae1", "uncertain": "#f2b701", "new": "#d7191c"}
BACKDROP_COLOUR = "#e6e6e6"  # of the reference's cells
NO_LABEL_COLOUR = "#555555"
DISCS_PER_COLUMN = 7  # of new populations, beside the map
INCHES = 5.2  # a map's width and height
DPI = 150
MAX_NUMBERED = 60  # labels whose number is written on the map
MAX_OUTLINED = 2_000  # more new or uncertain cells than this get no black edge


class Picture(NamedTuple):
    """A map with its legend."""

    title: str
    address: str  # the image itself, as a data URL
    legend: list[tuple[str, str]]  # each entry's colour and text


def by_category(cells: pd.DataFrame, column: str, title: str, backdrop: np.ndarray) -> Picture:
    """Colour the cells by a column, and number its values from the commonest on."""
    names = cells[column].value_counts().index
    palette = _palette(len(names))
    colours = cells[column].map(dict(zip(names, palette, strict=True))).fillna(NO_LABEL_COLOUR)
    ax = _axes_with_backdrop(backdrop)
    ax.scatter(cells["x"], cells["y"], _dot_size(len(cells)), colours.tolist(), linewidths=0)
    if column != "batch":  # batches mix, and so have no place to be numbered at
        for number, name in enumerate(names[:MAX_NUMBERED], start=1):
            _write_mark(ax, cells[cells[column] == name], number)
    legend = [
        (colour, f"{number}: {name}" if column != "batch" else str(name))
        for number, (name, colour) in enumerate(zip(names, palette, strict=True), start=1)
    ]
    legend += [(NO_LABEL_COLOUR, "no label")] * bool(cells[column].isna().any())
    return Picture(title, _data_url(ax), legend + [(BACKDROP_COLOUR, "reference")] * bool(len(backdrop)))


def by_status(cells: pd.DataFrame, backdrop: np.ndarray) -> Picture:
    """Draw the new and uncertain cells large and on top, with the `letter` of their population."""
    ax = _axes_with_backdrop(backdrop)
    least_area = _dot_size(len(cells))
    for status, colour in STATUS_COLOURS.items():
        members = cells[cells["status"] == status]
        area = least_area if status == "matched" else max(_dot_size(len(members)), least_area)
        is_outlined = status != "matched" and len(members) <= MAX_OUTLINED
        edge = {"linewidths": 0.25, "edgecolors": "black"} if is_outlined else {"linewidths": 0}
        ax.scatter(members["x"], members["y"], area, colour, **edge)  # type: ignore[arg-type]
    for letter, members in cells.groupby("letter"):
        _write_mark(ax, members, letter)
    legend = [(colour, status) for status, colour in STATUS_COLOURS.items()]
    return Picture("Verdicts", _data_url(ax), legend + [(BACKDROP_COLOUR, "reference")] * bool(len(backdrop)))


def with_new_ones_apart(cells: pd.DataFrame, backdrop: np.ndarray) -> pd.DataFrame:
    """Move each new population to a disc beside the reference's map, which has no place for it."""
    cells = cells.copy()
    rng = np.random.default_rng(0)
    (left, bottom), (right, top) = np.nanmin(backdrop, axis=0), np.nanmax(backdrop, axis=0)
    spacing = np.array([right - left, top - bottom]) / DISCS_PER_COLUMN
    populations = cells[cells["status"] == "new"].groupby("letter").groups
    for index, rows in enumerate(populations.values()):
        column, level = divmod(index, DISCS_PER_COLUMN)
        centre = [right, top] + spacing * [column + 0.9, -level - 0.5]
        radius = np.clip(1.5 * np.sqrt(len(rows) / len(cells)), 0.2, 0.45)
        radii = radius * np.sqrt(rng.random(len(rows)))  # uniform over the disc
        angles = 2 * np.pi * rng.random(len(rows))
        offsets = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
        cells.loc[rows, ["x", "y"]] = centre + spacing * offsets
    return cells


def _palette(n_colours: int) -> list[str]:
    """Return colours without greys, which stand for the reference and for no label."""
    dark_then_light = colormaps["tab20"](np.r_[0:14:2, 16:20:2, 1:14:2, 17:20:2])
    colours = np.vstack(
        [dark_then_light, colormaps["tab20b"](np.arange(20)), colormaps["tab20c"](np.arange(16))]
    )
    return [to_hex(colours[index % len(colours)]) for index in range(n_colours)]


def _dot_size(n_cells: int) -> float:
    return float(np.clip(20_000 / max(n_cells, 1), 1.5, 16))


def _axes_with_backdrop(backdrop: np.ndarray) -> Axes:
    ax = Figure(figsize=(INCHES, INCHES)).add_axes((0, 0, 1, 1))  # pyplot would need a display
    ax.set_axis_off()
    ax.scatter(backdrop[:, 0], backdrop[:, 1], 2 * _dot_size(len(backdrop)), BACKDROP_COLOUR, linewidths=0)
    return ax


def _write_mark(ax: Axes, cells: pd.DataFrame, mark: int | str) -> None:
    """Write a mark at the cell nearest to the cells' median."""
    if len(cells):
        points = cells[["x", "y"]].to_numpy()
        x, y = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
        halo = [withStroke(linewidth=2.5, foreground="white")]
        ax.text(x, y, str(mark), ha="center", va="center", size=9, weight="bold", path_effects=halo)


def _data_url(ax: Axes) -> str:
    file, figure = io.BytesIO(), ax.figure
    assert isinstance(figure, Figure)
    figure.savefig(file, format="png", dpi=DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
