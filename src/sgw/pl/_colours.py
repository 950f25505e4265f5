"""One colour scheme for all sides."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, cycle
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize, to_hex, to_rgba, to_rgba_array

from sgw import _store
from sgw._input import checks
from sgw._input.colours import UNMATCHED_COLOUR, scanpy_plotting, spelled, stored_colours
from sgw._input.features import Features, gene_columns
from sgw._input.labels import as_labels, holds_labels, label_name
from sgw._input.objects import has_raw
from sgw._input.sides import Side
from sgw._workflows.transfer.fields import transferred_name
from sgw.pl._panels import for_each_side

MATCHED, UNMATCHED, HIGHLIGHT, NO_VALUE = "#0072b2", UNMATCHED_COLOUR, "#d55e00", "#37474f"
LEAST_SATURATION = 0.1  # a greyer colour would read as "unmatched"


@dataclass(frozen=True)
class Colouring:
    """The RGBA of each side's cells, and what explains it: a palette with the labels, or a scale."""

    cells: list[np.ndarray]
    values: list[pd.Series]
    palette: dict[str, str]
    scale: ScalarMappable | None = None
    origins: list[str | None] | None = None  # a caption per side: are its values original or transferred?


def read_values(side: Side, name: Any, argument: str) -> pd.Series | None:
    """Return a column of `.obs` or a feature, labels as categories. None if the side has neither."""
    if name in side.adata.obs.columns:
        values = side.column(name, argument).reset_index(drop=True)
        is_blank = values.dtype.kind == "f" and values.isna().all()  # numbers, of which none arrived
        return (
            as_labels(values)
            if holds_labels(values) and not is_blank
            else values.astype("Float64").astype(float)
        )
    # As in scanpy, `.raw` goes first.
    if has_raw(side.adata) and name in side.adata.raw.var_names:
        features = Features.of_raw(side)
    elif name in side.adata.var_names:
        features = Features.of(side, None)
    else:
        return None
    return pd.Series(features.matrix.read(gene_columns(features, [name], argument))[:, 0], dtype=float)


def for_each_panel(sides: list[Side], color: Any, key: str, has_axes: bool) -> list[Any]:
    """Split a list into a key for each panel, unless it can only be meant as one key a side."""
    if not isinstance(color, list) or not color:
        return [color]
    if len(color) == len(sides) and (has_axes or None in color):
        return [color]
    if len(color) == len(sides) and all(isinstance(name, str) for name in color):
        found = [[_shown(side, name, key) for side in sides] for name in color]
        per_side = [values[index] for index, values in enumerate(found)]
        kinds = {None if values is None else values.dtype == "category" for values in per_side}
        if kinds in ({True}, {False}) and any(values is None for row in found for values in row):
            return [color]
    return color


def _shown(side: Side, name: Any, key: str) -> pd.Series | None:
    """Return the side's own values or, if it has none, those that were transferred to it."""
    return read_values(side, _column_shown(side, name, key), "color")


def _column_shown(side: Side, name: Any, key: str) -> Any:
    if (added := transferred_name(name, key)) not in side.adata.obs.columns:
        return name
    values = read_values(side, name, "color")
    return added if values is None or values.isna().all() else name


def _origin(side: Side, name: Any, key: str) -> str | None:
    shown = str(None if name is None else _column_shown(side, name, key))
    if shown not in side.adata.obs.columns:
        return None
    return f"transferred {shown.removesuffix(f'_{key}')}" if shown.endswith(f"_{key}") else f"its own {shown}"


def colour_cells(ends: list[_store.End], color: Any, key: str, palette: Any) -> Colouring:
    """Colour by one key, which some sides may lack, or by one key a side."""
    sides, names = [end.side for end in ends], for_each_side(color, len(ends), "color")
    found = [
        None if name is None else _shown(side, name, key) for side, name in zip(sides, names, strict=True)
    ]
    may_be_missing = isinstance(color, str) and any(column is not None for column in found)
    for side, name, column in zip(sides, names, found, strict=True):
        if name is not None and column is None and not may_be_missing:
            checks.existing(name, side.adata.obs.columns, "color", f"{side.argument}.obs")
    values = [
        pd.Series(np.full(len(side.rows), np.nan)) if column is None else column
        for side, column in zip(sides, found, strict=True)
    ]
    if all(name is None for name in names):
        return Colouring([np.tile(to_rgba(MATCHED), (len(column), 1)) for column in values], values, {})
    if any(column.dtype == "category" for column in values):
        colouring = _by_label(sides, names, values, palette, leader(ends))
    else:
        colouring = _by_number(values, palette)
    return replace(
        colouring, origins=[_origin(side, name, key) for side, name in zip(sides, names, strict=True)]
    )


def leader(ends: Sequence[_store.End]) -> int:
    """Return the position of the reference, whose labels get their colours first in every plot."""
    return int(np.argmax([end.is_first for end in ends]))


def colour_sides(sides: list[Side], names: list[str], palette: Any) -> Colouring:
    """Colour the cells by side."""
    values = [
        pd.Series(pd.Categorical([name] * len(side.rows))) for side, name in zip(sides, names, strict=True)
    ]
    return _by_label(sides, [None] * len(sides), values, palette)


def _by_label(
    sides: list[Side], names: list[Any], values: list[pd.Series], asked: Any, lead: int = 0
) -> Colouring:
    if any(column.dtype != "category" and (column.dropna() % 1).any() for column in values):
        raise TypeError("`color` holds labels on one side and numbers on another. Pass keys of one kind.")
    values = [as_labels(column) for column in values]
    palette = _palette(sides, names, values, asked, lead)
    cells = [
        to_rgba_array([*(palette[label] for label in column.cat.categories), NO_VALUE])[column.cat.codes]
        for column in values
    ]
    return Colouring(cells, values, palette)


def label_palette(sides: list[Side], columns: list[str], asked: Any = None, lead: int = 0) -> dict[str, str]:
    """Return a colour for each label in the sides' columns of `.obs`."""
    values = [
        as_labels(side.column(name, "color")) if name in side.adata.obs.columns else as_labels(pd.Series([]))
        for side, name in zip(sides, columns, strict=True)
    ]
    return _palette(sides, columns, values, asked, lead)


def _palette(
    sides: list[Side], names: list[Any], values: list[pd.Series], asked: Any, lead: int
) -> dict[str, str]:
    sides, names, values = [sides[lead], *sides], [names[lead], *names], [values[lead], *values]
    # Use all of the leading object's labels, so that colours do not depend on which cells are drawn.
    if names[0] in sides[0].adata.obs.columns and len(values[0].cat.categories):
        values[0] = as_labels(checks.column(sides[0].adata, names[0], "color", sides[0].argument))
    labels = list(dict.fromkeys(label for column in values for label in column.cat.categories))
    chosen = _asked_for(asked, labels)
    for index, (side, name) in enumerate(zip(sides, names, strict=True)):
        for label, colour in _own_colours(side, name).items():
            # Objects plotted separately often store one colour for different labels. The first keeps it.
            if label not in chosen and ((index == 0 and asked is None) or colour not in chosen.values()):
                chosen[label] = colour
    spare = spare_colours(set(chosen.values()))
    return {label: chosen.get(label) or next(spare) for label in labels}


def _asked_for(palette: Any, labels: list[str]) -> dict[str, str]:
    """Read a palette as scanpy does: a colour map, colours to cycle through, or a dictionary."""
    if palette is None:
        return {}
    try:
        if isinstance(palette, Mapping):
            return {label_name(label): to_hex(spelled(colour) or colour) for label, colour in palette.items()}
        if (colormap := _colormap(palette)) is not None:
            colours = list(colormap(np.linspace(0, 1, len(labels))))
        else:
            colours = palette.by_key()["color"] if hasattr(palette, "by_key") else checks.listed(palette)
        return dict(zip(labels, cycle([to_hex(spelled(colour) or colour) for colour in colours])))
    except (ValueError, TypeError, KeyError):
        raise ValueError(
            f"`palette` is {palette!r}. Pass a colour map, or a list or a dictionary of colours."
        ) from None


def _colormap(palette: Any) -> Colormap | None:
    if isinstance(palette, str) and palette in mpl.colormaps:
        return mpl.colormaps[palette]
    return palette if isinstance(palette, Colormap) else None


def _own_colours(side: Side, name: Any) -> dict[str, str]:
    return {label_name(label): to_hex(colour) for label, colour in stored_colours(side.adata, name).items()}


def spare_colours(taken: set[str]) -> Iterator[str]:
    """Yield scanpy's colours without the greys and those taken, repeating only when they run out."""
    palettes = scanpy_plotting().palettes
    colours = dict.fromkeys(map(to_hex, chain(palettes.default_20, palettes.default_102)))
    vivid = [colour for colour in colours if np.ptp(to_rgba(colour)[:3]) >= LEAST_SATURATION]
    return cycle([colour for colour in vivid if colour not in taken] or vivid)


def _by_number(values: list[pd.Series], palette: Any) -> Colouring:
    values = [column.where(np.isfinite(column)) for column in values]
    together = pd.concat(values).dropna()
    low, high = (together.min(), together.max()) if len(together) else (0, 1)
    colormap = (_colormap(palette) or mpl.colormaps[mpl.rcParams["image.cmap"]]).with_extremes(bad=NO_VALUE)
    scale = ScalarMappable(Normalize(low, high if high > low else low + 1), colormap)
    return Colouring([scale.to_rgba(column.to_numpy()) for column in values], values, {}, scale)
