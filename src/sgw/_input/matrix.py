"""Read a matrix of any form tile by tile, so that one on disk or in Dask is never held whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from sgw._chunks import map_chunks, spans
from sgw._input import checks
from sgw._input.sides import Side

ENTRIES_A_TILE = 2**23


@dataclass(frozen=True)
class Tile:
    """Where a tile lies: `cells` among the rows asked for, `columns` in the matrix."""

    cells: slice
    columns: slice


@dataclass(frozen=True)
class Matrix:
    """Sorted rows of a dense or sparse matrix that is in memory, backed by a file, or a Dask array."""

    data: Any
    rows: np.ndarray
    name: str

    @classmethod
    def of_features(cls, side: Side, layer: str | None) -> Self:
        """Return `.X`, or a layer."""
        adata = side.adata
        if layer is not None:
            checks.existing(layer, adata.layers, "layer", f"{side.argument}.layers")
            return cls._checked(adata.layers[layer], side, f"{side.argument}.layers[{layer!r}]")
        data = None if adata.isbacked and "X" not in adata.file else adata.X
        if data is None or adata.n_vars == 0:
            raise ValueError(
                f"`{side.argument}.X` is empty. Pass `use_rep` with one of its embeddings "
                f"({list(adata.obsm)}), or `layer`."
            )
        return cls._checked(data, side, f"{side.argument}.X")

    @classmethod
    def of_embedding(cls, side: Side, key: str, argument: str) -> Self:
        """Return an entry of `.obsm`; "X" stands for `.X`."""
        if key == "X" and key not in side.adata.obsm:
            return cls.of_features(side, None)
        data = side.adata.obsm[checks.existing(key, side.adata.obsm, argument, f"{side.argument}.obsm")]
        data = data.to_memory() if hasattr(data, "iloc") and hasattr(data, "to_memory") else data
        if isinstance(data, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, data.dtypes)):
            data = data.to_numpy(float, na_value=np.nan)
        data = np.asarray(data) if isinstance(data, pd.DataFrame) else data
        return cls._checked(data[:, None] if data.ndim == 1 else data, side, f"{side.argument}.obsm[{key!r}]")

    @classmethod
    def _checked(cls, data: Any, side: Side, name: str) -> Self:
        if np.dtype(data.dtype).kind not in "biuf" or len(data.shape) != 2 or data.shape[1] == 0:
            raise TypeError(f"`{name}` must hold real numbers, in one column or more. Pass a numeric matrix.")
        if sparse.issparse(data) and data.format not in ("csr", "csc"):
            data = data.tocsr()
        return cls(data, side.rows, name)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows asked for, and of columns."""
        return len(self.rows), self.data.shape[1]

    def map(
        self, function: Callable[..., Any], arguments: Callable[[Tile], tuple[Any, ...]] = lambda tile: ()
    ) -> Iterator[tuple[Tile, Any]]:
        """Yield `function(values, *arguments(tile))` for each tile; values are an array or CSR."""
        row_spans, column_spans = self._grid()
        places = []
        for span in row_spans:
            cells = slice(*np.searchsorted(self.rows, (span.start, span.stop)))
            if cells.stop > cells.start:
                places += [(span, Tile(cells, columns)) for columns in column_spans]

        def load(place: tuple[slice, Tile]) -> tuple[Any, ...]:
            span, tile = place
            return self._slice(span, tile.columns), self.rows[tile.cells] - span.start, *arguments(tile)

        results = map_chunks(partial(_apply, function, self.name), places, f"Reading {self.name}", load)
        return zip((tile for _, tile in places), results, strict=True)

    def read(self, columns: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Return sorted columns as a dense array."""
        values: np.ndarray = np.zeros((len(self.rows), len(columns)), dtype)
        for tile, part in self.map(_dense_columns, lambda tile: (within(columns, tile.columns)[1],)):
            values[tile.cells, within(columns, tile.columns)[0]] = part
        return values

    def _grid(self) -> tuple[list[slice], list[slice]]:
        """Cut along the axis on which the matrix is stored, or along a Dask array's own chunks."""
        n_rows, n_columns = self.data.shape
        if hasattr(self.data, "dask"):
            bounds = [np.cumsum((0, *sizes)).tolist() for sizes in self.data.chunks]
            by_row, by_column = (list(map(slice, edges[:-1], edges[1:])) for edges in bounds)
            return by_row, by_column
        if getattr(self.data, "format", None) == "csc":
            return [slice(0, n_rows)], spans(n_columns, max(8 * ENTRIES_A_TILE // n_rows, 1))
        return spans(n_rows, max(ENTRIES_A_TILE // n_columns, 1)), [slice(0, n_columns)]

    def _slice(self, rows: slice, columns: slice) -> Any:
        if hasattr(self.data, "dask"):
            return self.data[rows, columns]
        # anndata reads a backed matrix whole unless the other axis is left alone.
        part = self.data[:, columns] if getattr(self.data, "format", None) == "csc" else self.data[rows]
        # anndata's view classes would drag their object along to a worker.
        return sparse.csr_matrix(part) if sparse.issparse(part) else np.asarray(part)


def within(positions: np.ndarray, span: slice) -> tuple[slice, np.ndarray]:
    """Return which of the sorted positions fall in a span, and their offsets in it."""
    which = slice(*np.searchsorted(positions, (span.start, span.stop)))
    return which, positions[which] - span.start


def dense(values: Any) -> np.ndarray:
    """Return an array for an array or a sparse matrix."""
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def _apply(function: Callable[..., Any], name: str, loaded: tuple[Any, ...]) -> Any:
    values: Any
    values, rows, *arguments = loaded
    values = sparse.csr_matrix(values) if sparse.issparse(values) else np.asarray(values)
    values = values if len(rows) == values.shape[0] else values[rows]
    if not np.isfinite(values.data if sparse.issparse(values) else values).all():
        raise ValueError(
            f"`{name}` holds NaN or infinity. Replace those values, or drop their cells or columns."
        )
    if sparse.issparse(values) and not values.has_canonical_format:
        values = values.copy()
        values.sum_duplicates()
    return function(values, *arguments)


def _dense_columns(values: Any, columns: np.ndarray) -> np.ndarray:
    return dense(values[:, columns])
