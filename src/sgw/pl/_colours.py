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
from sgw._input.colours import scanpy_plotting, spelled, stored_colours
from sgw._input.features import Features, gene_columns
from sgw._input.labels import as_labels, holds_labels, label_name
from sgw._input.objects import has_raw
from sgw._input.sides import Side
from sgw._workflows.transfer.fields import transferred_name
from sgw.pl._panels import for_each_side

MATCHED = "#0072b2"  # blue
HIGHLIGHT = "#d55e00"  # vermilion
NO_VALUE = "#37474f"  # dark slate
MIN_SATURATION = 0.1  # a greyer colour would read as "unmatched"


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
        if holds_labels(values) and not is_blank:
            return as_labels(values)
        return values.astype("Float64").astype(float)
    # As in scanpy, `.raw` goes first.
    if has_raw(side.adata) and name in side.adata.raw.var_names:
        features = Features.of_raw(side)
    elif name in side.adata.var_names:
        features = Features.of(side, None)
    else:
        return None
    return pd.Series(features.matrix.read(gene_columns(features, [name], argument))[:, 0], dtype=float)


def keys_by_panel(sides: list[Side], color: Any, key: str, has_axes: bool) -> list[Any]:
    """Split a list into a key for each panel, unless it can only be meant as one key a side."""
    if not isinstance(color, list) or not color:
        return [color]
    if len(color) == len(sides) and (has_axes or None in color):
        return [color]
    if len(color) == len(sides) and all(isinstance(name, str) for name in color):
        table = [[_values_to_draw(side, name, key) for side in sides] for name in color]  # keys x sides
        diagonal = [row[index] for index, row in enumerate(table)]
        are_labels = {None if values is None else values.dtype == "category" for values in diagonal}
        works_as_one_a_side = are_labels in ({True}, {False})  # each side has its key, all of one kind
        if works_as_one_a_side and any(values is None for row in table for values in row):
            return [color]
    return color


def _values_to_draw(side: Side, name: Any, key: str) -> pd.Series | None:
    """Return the side's own values or, if it has none, those that were transferred to it."""
    return read_values(side, _column_to_draw(side, name, key), "color")


def _column_to_draw(side: Side, name: Any, key: str) -> Any:
    if (transferred := transferred_name(name, key)) not in side.adata.obs.columns:
        return name
    values = read_values(side, name, "color")
    return transferred if values is None or values.isna().all() else name


def _origin(side: Side, name: Any, key: str) -> str | None:
    """Return the caption that says whether the side's values were transferred. None for a feature."""
    column = str(None if name is None else _column_to_draw(side, name, key))
    if column not in side.adata.obs.columns:
        return None
    if column.endswith(f"_{key}"):
        return f"transferred {column.removesuffix(f'_{key}')}"
    return f"its own {column}"


def colour_cells(ends: list[_store.End], color: Any, key: str, palette: Any) -> Colouring:
    """Colour by one key, which some sides may lack, or by one key a side."""
    sides = [end.side for end in ends]
    names = for_each_side(color, len(ends), "color")
    columns = [
        None if name is None else _values_to_draw(side, name, key)
        for side, name in zip(sides, names, strict=True)
    ]
    may_be_missing = isinstance(color, str) and any(column is not None for column in columns)
    for side, name, column in zip(sides, names, columns, strict=True):
        if name is not None and column is None and not may_be_missing:
            checks.existing(name, side.adata.obs.columns, "color", f"{side.argument}.obs")
    values = [
        pd.Series(np.full(len(side.rows), np.nan)) if column is None else column
        for side, column in zip(sides, columns, strict=True)
    ]
    if all(name is None for name in names):
        return Colouring([np.tile(to_rgba(MATCHED), (len(column), 1)) for column in values], values, {})
    if any(column.dtype == "category" for column in values):
        colouring = _colour_by_label(sides, names, values, palette, reference_index(ends))
    else:
        colouring = _colour_by_number(values, palette)
    origins = [_origin(side, name, key) for side, name in zip(sides, names, strict=True)]
    return replace(colouring, origins=origins)


def reference_index(ends: Sequence[_store.End]) -> int:
    """Return the position of the reference, whose labels get their colours first in every plot."""
    return int(np.argmax([end.was_stored_first for end in ends]))


def colour_sides(sides: list[Side], names: list[str], palette: Any) -> Colouring:
    """Colour the cells by side."""
    values = [
        pd.Series(pd.Categorical([name] * len(side.rows))) for side, name in zip(sides, names, strict=True)
    ]
    return _colour_by_label(sides, [None] * len(sides), values, palette)


def _colour_by_label(
    sides: list[Side], names: list[Any], values: list[pd.Series], user_palette: Any, reference: int = 0
) -> Colouring:
    if any(column.dtype != "category" and (column.dropna() % 1).any() for column in values):
        raise TypeError("`color` holds labels on one side and numbers on another. Pass keys of one kind.")
    values = [as_labels(column) for column in values]
    palette = _palette(sides, names, values, user_palette, reference)
    cells = [
        to_rgba_array([*(palette[label] for label in column.cat.categories), NO_VALUE])[column.cat.codes]
        for column in values
    ]
    return Colouring(cells, values, palette)


def label_palette(
    sides: list[Side], columns: list[str], user_palette: Any = None, reference: int = 0
) -> dict[str, str]:
    """Return a colour for each label in the sides' columns of `.obs`."""
    values = [
        as_labels(side.column(name, "color")) if name in side.adata.obs.columns else as_labels(pd.Series([]))
        for side, name in zip(sides, columns, strict=True)
    ]
    return _palette(sides, columns, values, user_palette, reference)


def _palette(
    sides: list[Side], names: list[Any], values: list[pd.Series], user_palette: Any, reference: int
) -> dict[str, str]:
    """Give each label the user's colour, or else a stored one, the reference's first, or else a spare one."""
    sides = [sides[reference], *sides]
    names = [names[reference], *names]
    values = [values[reference], *values]
    # Use all of the reference's labels, so that colours do not depend on which cells are drawn.
    if names[0] in sides[0].adata.obs.columns and len(values[0].cat.categories):
        values[0] = as_labels(checks.column(sides[0].adata, names[0], "color", sides[0].argument))
    labels = list(dict.fromkeys(label for column in values for label in column.cat.categories))
    palette = _read_user_palette(user_palette, labels)
    for index, (side, name) in enumerate(zip(sides, names, strict=True)):
        # Objects plotted separately often store one colour for different labels. The first keeps it.
        may_repeat_colours = index == 0 and user_palette is None
        for label, colour in _stored_palette(side, name).items():
            if label not in palette and (may_repeat_colours or colour not in palette.values()):
                palette[label] = colour
    spare = spare_colours(set(palette.values()))
    return {label: palette.get(label) or next(spare) for label in labels}


def _read_user_palette(palette: Any, labels: list[str]) -> dict[str, str]:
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


def _stored_palette(side: Side, column: Any) -> dict[str, str]:
    """Return the colours in `.uns[f"{column}_colors"]` as hex codes, by label."""
    colours = stored_colours(side.adata, column)
    return {label_name(label): to_hex(colour) for label, colour in colours.items()}


def spare_colours(taken: set[str]) -> Iterator[str]:
    """Yield scanpy's colours without the greys and those taken, repeating only when they run out."""
    palettes = scanpy_plotting().palettes
    colours = dict.fromkeys(map(to_hex, chain(palettes.default_20, palettes.default_102)))
    vivid = [colour for colour in colours if np.ptp(to_rgba(colour)[:3]) >= MIN_SATURATION]
    return cycle([colour for colour in vivid if colour not in taken] or vivid)


def _colour_by_number(values: list[pd.Series], palette: Any) -> Colouring:
    values = [column.where(np.isfinite(column)) for column in values]
    all_values = pd.concat(values).dropna()
    low, high = (all_values.min(), all_values.max()) if len(all_values) else (0, 1)
    colormap = _colormap(palette) or mpl.colormaps[mpl.rcParams["image.cmap"]]
    colormap = colormap.with_extremes(bad=NO_VALUE)
    scale = ScalarMappable(Normalize(low, high if high > low else low + 1), colormap)
    return Colouring([scale.to_rgba(column.to_numpy()) for column in values], values, {}, scale)
