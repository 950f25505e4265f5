"""The coordinates of tissue sections, and their order in a series."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from natsort import natsorted

from sgw._input import checks
from sgw._input.matrix import Matrix, dense
from sgw._input.sides import Side

MIN_RELATIVE_WIDTH = 1e-4  # of a section's length; with less width it is a line
OUTLIER_FACTOR = 100  # times the radius that holds nine cells in ten; further cells are outliers


@dataclass(frozen=True)
class Coordinates:
    """A side's columns as they were given, and which of them are registered."""

    given: np.ndarray  # cells x 2 or 3
    axes: np.ndarray  # all but the depth of a flat section

    @property
    def places(self) -> np.ndarray:
        """The registered columns."""
        return self.given[:, self.axes]

    def as_columns_of(self, first: "Coordinates", places: np.ndarray) -> np.ndarray:
        """Put its registered places in the first side's columns. A flat section keeps its own depth."""
        flat = self if self.given.shape[1] > len(self.axes) else first
        depth = np.delete(flat.given[0], flat.axes).sum()  # its constant column, or 0 if there is none
        columns = np.full((len(places), first.given.shape[1]), depth)
        columns[:, first.axes] = places
        return columns


def read_coordinates(sides: list[Side], spatial_key: Any) -> list[Coordinates]:
    """Return each side's coordinates, in as many dimensions as all have."""
    keys = checks.one_a_side(spatial_key, len(sides), "spatial_key")
    columns_by_side = [_read_columns(side, key) for side, key in zip(sides, keys, strict=True)]
    varying_axes = [np.flatnonzero(np.ptp(columns, axis=0)) for columns in columns_by_side]
    if all(len(axes) == 2 for axes in varying_axes):
        return [
            Coordinates(columns, axes) for columns, axes in zip(columns_by_side, varying_axes, strict=True)
        ]
    if any(columns.shape[1] == 2 for columns in columns_by_side):
        raise ValueError(
            "`spatial_key` has two columns on one side and three on another. Drop the third, or give the "
            "flat section a column of zeros."
        )
    return [Coordinates(columns, np.arange(3)) for columns in columns_by_side]


def _read_columns(side: Side, key: Any) -> np.ndarray:
    """Return a side's coordinates, cells x 2 or 3. Refuse those that are missing or lie on a line."""
    checks.existing(key, side.adata.obsm, "spatial_key", f"{side.argument}.obsm")
    matrix = Matrix.of_embedding(side, key, "spatial_key")
    if matrix.shape[1] not in (2, 3):
        raise ValueError(f"`{matrix.name}` has {matrix.shape[1]} columns. Pass coordinates in two or three.")
    coordinates = dense(matrix.data[:])[side.rows].astype(float)
    if n_missing := (~np.isfinite(coordinates).all(axis=1)).sum():
        raise ValueError(
            f"`{matrix.name}` is missing or not finite for {n_missing:,} cells of {side.title}. Drop them, "
            "or give them a place."
        )
    radii = np.linalg.norm(coordinates - np.median(coordinates, axis=0), axis=1)
    # A far outlier would make the section seem a line.
    core = coordinates[radii <= OUTLIER_FACTOR * np.quantile(radii, 0.9)]
    length, width, *_ = np.linalg.svd(core - core.mean(axis=0), compute_uv=False)
    if width <= MIN_RELATIVE_WIDTH * length:
        raise ValueError(
            f"In `{matrix.name}` the cells of {side.title} all lie on one line, or at one point, so they "
            "are no section. Check its columns, or leave out `spatial_key`."
        )
    return coordinates


def steps_in_series(sides: list[Side], batch_key: str | None) -> list[int]:
    """Return each side's position in the series, counted from the first side's.

    The order is the user's if there is one, and otherwise that of the numbers in the batches' names.
    """
    if batch_key is None:
        return list(range(len(sides)))
    column = checks.column(sides[0].adata, batch_key, "batch_key", sides[0].argument)
    order = list(map(str, column.astype("category").cat.remove_unused_categories().cat.categories))
    if not isinstance(column.dtype, pd.CategoricalDtype):
        if not pd.api.types.is_numeric_dtype(column):
            order = _sorted_by_number(order) or natsorted(order)
    elif not column.cat.ordered and order in (sorted(order), natsorted(order)):
        order = _sorted_by_number(order) or order  # pandas or anndata sorted them, not the user
    return [order.index(str(side.batch)) - order.index(str(sides[0].batch)) for side in sides]


def _sorted_by_number(names: list[str]) -> list[str] | None:
    """Sort names by their number, which may be signed or decimal, if they differ in nothing else."""
    matches = [
        re.fullmatch(r"(.*?)([-+]?)(\d*\.?\d+)(\D*)", name.replace("\N{MINUS SIGN}", "-")) for name in names
    ]
    groups = [match.groups() for match in matches if match]
    if len(groups) < len(names) or len({(prefix, suffix) for prefix, _, _, suffix in groups}) > 1:
        return None
    # In "slice-1" and "slice-2", the dash is no minus sign.
    is_hyphen = all(prefix[-1:].isalnum() and sign == "-" for prefix, sign, _, _ in groups)
    depths = [float(number if is_hyphen else sign + number) for _, sign, number, _ in groups]
    return [names[index] for index in np.argsort(depths)] if len(set(depths)) == len(names) else None
