"""Read a matrix of any form tile by tile, so that one on disk or in Dask is never held whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata.abc import CSRDataset
from scipy import sparse

from sgw._input import checks
from sgw._input.sides import Side
from sgw._runtime.caching import cached_property
from sgw._runtime.chunks import map_chunks, spans
from sgw._runtime.csr import rows_in_place

ENTRIES_PER_TILE = 2**23  # zeros included
MAX_GROWTH = 8  # the factor by which a tile of a CSC matrix, or of a CSR one in a file, may exceed that


@dataclass(frozen=True)
class Tile:
    """Where a tile lies: `cells` among the rows asked for, `columns` in the matrix."""

    cells: slice
    columns: slice


class _Grid(NamedTuple):
    """The cuts that divide a whole matrix into blocks. A tile is the rows asked for within a block."""

    row_spans: list[slice]
    column_spans: list[slice]


@dataclass(frozen=True)
class Matrix:
    """Sorted rows of a dense or sparse matrix that is in memory, backed by a file, or a Dask array."""

    data: Any
    rows: np.ndarray
    name: str
    is_copy: bool = False  # whether `data` holds only these rows of what `name` names

    @classmethod
    def of_features(cls, side: Side, layer: str | None) -> Self:
        """Return `.X`, or a layer."""
        adata = side.adata
        if layer is not None:
            checks.existing(layer, adata.layers, "layer", f"{side.argument}.layers")
            return cls.checked(adata.layers[layer], side, f"{side.argument}.layers[{layer!r}]")
        if not cls.has_x(side):
            raise ValueError(
                f"`{side.argument}.X` is empty. Pass `use_rep` with one of its embeddings "
                f"({list(adata.obsm)}), `layer` or `use_raw`."
            )
        return cls.checked(adata.X, side, f"{side.argument}.X")

    @staticmethod
    def has_x(side: Side) -> bool:
        """Tell whether the object has any values in `.X`."""
        adata = side.adata
        return adata.n_vars > 0 and ("X" in adata.file if adata.isbacked else adata.X is not None)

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
        return cls.checked(data[:, None] if data.ndim == 1 else data, side, f"{side.argument}.obsm[{key!r}]")

    @classmethod
    def checked(cls, data: Any, side: Side, name: str) -> Self:
        """Return the side's rows of a matrix, if it holds numbers."""
        if np.dtype(data.dtype).kind not in "biuf" or len(data.shape) != 2 or data.shape[1] == 0:
            raise TypeError(f"`{name}` must hold real numbers, in one column or more. Pass a numeric matrix.")
        if sparse.issparse(data) and data.format not in ("csr", "csc"):
            data = data.tocsr()
        return cls(data, side.rows, name)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows asked for, and of columns."""
        return len(self.rows), self.data.shape[1]

    @property
    def has_whole_rows(self) -> bool:
        """Whether each tile spans all columns."""
        return len(self._grid().column_spans) == 1

    def only(self, rows: np.ndarray) -> Self:
        """Return sorted rows of the object. In memory they are copied, which saves a pass over the rest."""
        is_csr = sparse.issparse(self.data) and self.data.format == "csr"
        if is_csr or isinstance(self.data, np.ndarray):
            return replace(self, data=self.data[rows], rows=np.arange(len(rows)), is_copy=True)
        return replace(self, rows=rows)

    def not_finite(self) -> ValueError:
        """Return the refusal of its NaN or infinite values."""
        return _not_finite(self.name)

    def read(self, columns: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        """Return sorted columns as a dense array."""
        values: np.ndarray = np.zeros((len(self.rows), len(columns)), dtype)
        for cells, positions, tile_values in self.tiles(columns):
            values[cells, positions] = tile_values
        return values

    def tiles(self, columns: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield dense tiles of sorted columns, each after its spans among the rows and those columns."""
        results = map_tiles([self], dense_columns, lambda _, tile: (within(columns, tile.columns)[1],))
        for _, tile, values in results:
            yield tile.cells, within(columns, tile.columns)[0], values

    def read_sparse_rows(self, rows: np.ndarray) -> sparse.csr_matrix:
        """Do `read_sparse` for distinct rows of the object, in any order. A file gives them only sorted."""
        ranks = np.argsort(np.argsort(rows))
        return self.only(np.sort(rows)).read_sparse()[ranks]

    def read_sparse(self) -> sparse.csr_matrix:
        """Return all columns in float32, NaN included."""
        bands: dict[int, list[sparse.csr_matrix]] = {}
        for _, tile, values in map_tiles([self], _compressed, lambda *_: (), keep_nan=True):
            bands.setdefault(tile.cells.start, []).append(values)
        return sparse.vstack([sparse.hstack(band, "csr") for band in bands.values()], "csr")

    def _grid(self) -> _Grid:
        """Cut along the axis on which the matrix is stored, or along a Dask array's own chunks."""
        if hasattr(self.data, "dask"):
            bounds = [np.cumsum((0, *sizes)).tolist() for sizes in self.data.chunks]
            by_row, by_column = (list(map(slice, edges[:-1], edges[1:])) for edges in bounds)
            return _Grid(by_row, by_column)
        n_rows, n_columns = self.data.shape
        height, width = tile_shape(self.data)
        return _Grid(spans(n_rows, height), spans(n_columns, width))

    @cached_property
    def _blocks(self) -> dict[tuple[int, int], Any]:
        """A Dask array's chunks, by where they start. Unoptimised, they share the work that they need."""
        blocks = self.data.to_delayed(optimize_graph=False)
        grid = self._grid()
        return {
            (grid.row_spans[row].start, grid.column_spans[column].start): blocks[row, column]
            for row, column in np.ndindex(blocks.shape)
            if self.data.chunks[0][row] and self.data.chunks[1][column]
        }

    def _slice(self, rows: slice, columns: slice) -> Any:
        """Return one block of the grid; of a Dask array, as a delayed object."""
        if hasattr(self.data, "dask"):
            return self._blocks[rows.start, columns.start]
        if sparse.issparse(self.data) and self.data.format == "csr":
            return rows_in_place(self.data, rows)
        # anndata reads a backed matrix whole unless the other axis is left alone.
        block = self.data[:, columns] if getattr(self.data, "format", None) == "csc" else self.data[rows]
        # anndata's view classes would drag their object along to a worker.
        return sparse.csr_matrix(block) if sparse.issparse(block) else np.asarray(block)


def tile_shape(data: Any) -> tuple[int, int]:
    """Return the rows and columns of a tile, which spans the axis on which the matrix is not stored."""
    n_rows, n_columns = (max(size, 1) for size in data.shape)
    growth = 1.0
    if getattr(data, "format", None) == "csc":
        return n_rows, int(np.clip(MAX_GROWTH * ENTRIES_PER_TILE // n_rows, 1, n_columns))
    if isinstance(data, CSRDataset):  # anndata takes milliseconds to cut any slice, however little it stores
        growth = np.clip(n_rows * n_columns / (3 * data.group["data"].shape[0] + 1), 1, MAX_GROWTH)
    return int(np.clip(growth * ENTRIES_PER_TILE // n_columns, 1, n_rows)), n_columns


def map_tiles(
    matrices: list[Matrix],
    function: Callable[..., Any],
    arguments: Callable[[int, Tile], tuple[Any, ...]],
    *,
    keep_nan: bool = False,
) -> Iterator[tuple[int, Tile, Any]]:
    """Yield each matrix's position and tiles, with `function(values, *arguments(position, tile))`.

    Values are an array or CSR. Rows of one matrix, such as its batches, are served from one reading of it.
    """
    by_source: dict[tuple[str, int], dict[int, Matrix]] = {}
    for index, matrix in enumerate(matrices):
        by_source.setdefault((matrix.name, index if matrix.is_copy else -1), {})[index] = matrix
    for (name, _), members in by_source.items():
        yield from _map_together(members, partial(_apply, function, name, keep_nan), arguments)


class _Block(NamedTuple):
    """A block of the grid, and the tile that each matrix has in it, by the matrix's position."""

    rows: slice
    columns: slice
    tiles: dict[int, Tile]


def _map_together(
    members: dict[int, Matrix],
    function: Callable[..., Any],
    arguments: Callable[[int, Tile], tuple[Any, ...]],
) -> Iterator[tuple[int, Tile, Any]]:
    """Do `map_tiles` for matrices that are rows of the same data, reading each block once."""
    source = next(iter(members.values()))
    blocks = []
    for span, columns in product(*source._grid()):
        cells = {index: within(matrix.rows, span)[0] for index, matrix in members.items()}
        tiles = {index: Tile(rows, columns) for index, rows in cells.items() if rows.stop > rows.start}
        if tiles and columns.stop > columns.start:
            blocks.append(_Block(span, columns, tiles))

    def load(block: _Block) -> tuple[Any, _Calls]:
        calls = [
            (members[index].rows[tile.cells] - block.rows.start, *arguments(index, tile))
            for index, tile in block.tiles.items()
        ]
        return source._slice(block.rows, block.columns), _Calls(calls)

    results_by_block = map_chunks(function, blocks, load, is_lazy=hasattr(source.data, "dask"))
    for block, results in zip(blocks, results_by_block, strict=True):
        for (index, tile), result in zip(block.tiles.items(), results, strict=True):
            yield index, tile, result


class _Calls:
    """Each matrix's rows in a block, with its arguments. A plain class, which Dask does not take apart."""

    def __init__(self, rows_and_arguments: list[tuple[Any, ...]]) -> None:
        self.rows_and_arguments = rows_and_arguments


def within(positions: np.ndarray, span: slice) -> tuple[slice, np.ndarray]:
    """Return which of the sorted positions fall in a span, and their offsets in it."""
    inside = slice(*np.searchsorted(positions, (span.start, span.stop)))
    return inside, positions[inside] - span.start


def dense_columns(values: Any, columns: np.ndarray) -> np.ndarray:
    """Return distinct columns of an array or a CSR matrix, as a new array."""
    if not sparse.issparse(values):
        are_all = np.array_equal(columns, np.arange(values.shape[1]))
        return np.array(values, order="C") if are_all else np.take(values, columns, axis=1)
    # The other columns are added up in a last one, which is faster than leaving them out.
    new_columns = np.full(values.shape[1], len(columns), values.indices.dtype)
    new_columns[columns] = np.arange(len(columns))
    csr_arrays = values.data, new_columns.take(values.indices), values.indptr
    return sparse.csr_matrix(csr_arrays, (values.shape[0], len(columns) + 1)).toarray()[:, :-1]


def dense(values: Any) -> np.ndarray:
    """Return an array for an array or a sparse matrix."""
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def _apply(function: Callable[..., Any], name: str, keep_nan: bool, loaded: tuple[Any, _Calls]) -> list[Any]:
    """Check each matrix's tile of a loaded block, and call the function on it."""
    read_block, calls = loaded
    block: Any = read_block.tocsr() if sparse.issparse(read_block) else np.asarray(read_block)
    if sparse.issparse(block) and not block.has_canonical_format:
        block = block.copy()
        block.sum_duplicates()
    results = []
    for rows, *arguments in calls.rows_and_arguments:
        values = block if len(rows) == block.shape[0] else block[rows]
        stored = values.data if sparse.issparse(values) else values
        if not np.isfinite(stored).all() and (not keep_nan or np.isinf(stored).any()):
            raise _not_finite(name)
        results.append(function(values, *arguments))
    return results


def _not_finite(name: str) -> ValueError:
    return ValueError(
        f"`{name}` holds NaN or infinity. Replace those values, or drop their cells or columns."
    )


def _compressed(values: Any) -> sparse.csr_matrix:
    return sparse.csr_matrix(values, dtype=np.float32)
