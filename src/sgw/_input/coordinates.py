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

THINNEST = 1e-4  # of a section's length; with less width it is a line


@dataclass(frozen=True)
class Coordinates:
    """A side's columns as they were given, and which of them are registered."""

    given: np.ndarray
    axes: np.ndarray  # all but the depth of a flat section

    @property
    def places(self) -> np.ndarray:
        """The registered columns."""
        return self.given[:, self.axes]

    def as_columns_of(self, first: "Coordinates", places: np.ndarray) -> np.ndarray:
        """Put its registered places in the first side's columns. A flat section keeps its own depth."""
        flat = self if self.given.shape[1] > len(self.axes) else first
        columns = np.full((len(places), first.given.shape[1]), np.delete(flat.given[0], flat.axes).sum())
        columns[:, first.axes] = places
        return columns


def read_coordinates(sides: list[Side], spatial_key: Any) -> list[Coordinates]:
    """Return each side's coordinates, in as many dimensions as all have."""
    keys = checks.one_a_side(spatial_key, len(sides), "spatial_key")
    given = [_read(side, key) for side, key in zip(sides, keys, strict=True)]
    varying = [np.flatnonzero(np.ptp(columns, axis=0)) for columns in given]
    if all(len(axes) == 2 for axes in varying):
        return [Coordinates(columns, axes) for columns, axes in zip(given, varying, strict=True)]
    if any(columns.shape[1] == 2 for columns in given):
        raise ValueError(
            "`spatial_key` has two columns on one side and three on another. Drop the third, or give the "
            "flat section a column of zeros."
        )
    return [Coordinates(columns, np.arange(3)) for columns in given]


def _read(side: Side, key: Any) -> np.ndarray:
    checks.existing(key, side.adata.obsm, "spatial_key", f"{side.argument}.obsm")
    matrix = Matrix.of_embedding(side, key, "spatial_key")
    if matrix.shape[1] not in (2, 3):
        raise ValueError(f"`{matrix.name}` has {matrix.shape[1]} columns. Pass coordinates in two or three.")
    places = dense(matrix.data[:])[side.rows].astype(float)
    if n_missing := (~np.isfinite(places).all(axis=1)).sum():
        raise ValueError(
            f"`{matrix.name}` is missing or not finite for {n_missing:,} cells of {side.title}. Drop them, "
            "or give them a place."
        )
    offsets = np.linalg.norm(places - np.median(places, axis=0), axis=1)
    core = places[offsets <= 100 * np.quantile(offsets, 0.9)]  # a far outlier would make it seem a line
    length, width, *_ = np.linalg.svd(core - core.mean(axis=0), compute_uv=False)
    if width <= THINNEST * length:
        raise ValueError(
            f"In `{matrix.name}` the cells of {side.title} all lie on one line, or at one point, so they "
            "are no section. Check its columns, or leave out `spatial_key`."
        )
    return places


def steps_in_series(sides: list[Side], batch_key: str | None) -> list[int]:
    """Return each side's place, counted from the first's: in the order given, or of the numbers named."""
    if batch_key is None:
        return list(range(len(sides)))
    column = checks.column(sides[0].adata, batch_key, "batch_key", sides[0].argument)
    order = list(map(str, column.astype("category").cat.remove_unused_categories().cat.categories))
    if not isinstance(column.dtype, pd.CategoricalDtype):
        order = order if pd.api.types.is_numeric_dtype(column) else _by_depth(order) or natsorted(order)
    elif not column.cat.ordered and order in (sorted(order), natsorted(order)):
        order = _by_depth(order) or order  # pandas or anndata sorted them, not the user
    return [order.index(str(side.batch)) - order.index(str(sides[0].batch)) for side in sides]


def _by_depth(names: list[str]) -> list[str] | None:
    """Sort names by their number, which may be signed or decimal, if they differ in nothing else."""
    found = [
        re.fullmatch(r"(.*?)([-+]?)(\d*\.?\d+)(\D*)", name.replace("\N{MINUS SIGN}", "-")) for name in names
    ]
    parts = [match.groups() for match in found if match]
    if len(parts) < len(names) or len({(prefix, suffix) for prefix, _, _, suffix in parts}) > 1:
        return None
    is_hyphen = all(prefix[-1:].isalnum() and sign == "-" for prefix, sign, _, _ in parts)
    depths = [float(sign * (not is_hyphen) + number) for _, sign, number, _ in parts]
    return [names[index] for index in np.argsort(depths)] if len(set(depths)) == len(names) else None
