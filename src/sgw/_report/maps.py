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
BACKDROP, NO_LABEL = "#e6e6e6", "#555555"
DISCS_A_COLUMN = 7
INCHES, DPI, MOST_NUMBERED = 5.2, 150, 60


class Picture(NamedTuple):
    """A map with its legend."""

    title: str
    address: str  # the image itself, as a data URL
    legend: list[tuple[str, str]]  # each entry's colour and text


def by_category(cells: pd.DataFrame, column: str, title: str, backdrop: np.ndarray) -> Picture:
    """Colour the cells by a column, and number its values from the commonest on."""
    names = cells[column].value_counts().index
    palette = _palette(len(names))
    colours = cells[column].map(dict(zip(names, palette, strict=True))).fillna(NO_LABEL)
    ax = _axes(backdrop)
    ax.scatter(cells["x"], cells["y"], _dot_size(len(cells)), colours.tolist(), linewidths=0)
    if column != "batch":  # batches mix, and so have no place to be numbered at
        for number, name in enumerate(names[:MOST_NUMBERED], start=1):
            _write(ax, cells[cells[column] == name], number)
    legend = [
        (colour, f"{number}: {name}" if column != "batch" else str(name))
        for number, (name, colour) in enumerate(zip(names, palette, strict=True), start=1)
    ]
    legend += [(NO_LABEL, "no label")] * bool(cells[column].isna().any())
    return Picture(title, _address(ax), legend + [(BACKDROP, "reference")] * bool(len(backdrop)))


def by_status(cells: pd.DataFrame, backdrop: np.ndarray) -> Picture:
    """Draw the new and uncertain cells large and on top, with the `letter` of their population."""
    ax, size = _axes(backdrop), _dot_size(len(cells))
    for status, colour in STATUS_COLOURS.items():
        chosen = cells[cells["status"] == status]
        area = size if status == "matched" else max(_dot_size(len(chosen)), size)
        edge = (
            {"linewidths": 0}
            if status == "matched" or len(chosen) > 2_000
            else {"linewidths": 0.25, "edgecolors": "black"}
        )
        ax.scatter(chosen["x"], chosen["y"], area, colour, **edge)  # type: ignore[arg-type]
    for letter, members in cells.groupby("letter"):
        _write(ax, members, letter)
    legend = [(colour, status) for status, colour in STATUS_COLOURS.items()]
    return Picture("Verdicts", _address(ax), legend + [(BACKDROP, "reference")] * bool(len(backdrop)))


def with_new_ones_apart(cells: pd.DataFrame, backdrop: np.ndarray) -> pd.DataFrame:
    """Move each new population to a disc beside the reference's map, which has no place for it."""
    cells, rng = cells.copy(), np.random.default_rng(0)
    (left, bottom), (right, top) = np.nanmin(backdrop, axis=0), np.nanmax(backdrop, axis=0)
    spacing = np.array([right - left, top - bottom]) / DISCS_A_COLUMN
    populations = cells[cells["status"] == "new"].groupby("letter").groups
    for index, rows in enumerate(populations.values()):
        column, place = divmod(index, DISCS_A_COLUMN)
        centre = [right, top] + spacing * [column + 0.9, -place - 0.5]
        radius = np.clip(1.5 * np.sqrt(len(rows) / len(cells)), 0.2, 0.45)
        radii, angles = radius * np.sqrt(rng.random(len(rows))), 2 * np.pi * rng.random(len(rows))
        cells.loc[rows, ["x", "y"]] = centre + spacing * np.column_stack(
            [radii * np.cos(angles), radii * np.sin(angles)]
        )
    return cells


def _palette(count: int) -> list[str]:
    """Return colours without greys, which stand for the reference and for no label."""
    paired = colormaps["tab20"](np.r_[0:14:2, 16:20:2, 1:14:2, 17:20:2])
    colours = np.vstack([paired, colormaps["tab20b"](np.arange(20)), colormaps["tab20c"](np.arange(16))])
    return [to_hex(colours[index % len(colours)]) for index in range(count)]


def _dot_size(n_cells: int) -> float:
    return float(np.clip(20_000 / max(n_cells, 1), 1.5, 16))


def _axes(backdrop: np.ndarray) -> Axes:
    ax = Figure(figsize=(INCHES, INCHES)).add_axes((0, 0, 1, 1))  # pyplot would need a display
    ax.set_axis_off()
    ax.scatter(backdrop[:, 0], backdrop[:, 1], 2 * _dot_size(len(backdrop)), BACKDROP, linewidths=0)
    return ax


def _write(ax: Axes, cells: pd.DataFrame, mark: int | str) -> None:
    """Write a mark at the cell nearest to the middle of some."""
    if len(cells):
        points = cells[["x", "y"]].to_numpy()
        x, y = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
        halo = [withStroke(linewidth=2.5, foreground="white")]
        ax.text(x, y, str(mark), ha="center", va="center", size=9, weight="bold", path_effects=halo)


def _address(ax: Axes) -> str:
    file, figure = io.BytesIO(), ax.figure
    assert isinstance(figure, Figure)
    figure.savefig(file, format="png", dpi=DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
