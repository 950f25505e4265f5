"""Build, cut and scale sparse matrices, without the copies and checks that SciPy would make."""

from typing import Any

import numpy as np
from scipy import sparse

from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map

ROWS_PER_JOB = 2**14  # of a product, that one thread computes at a time


def by_rows(columns: np.ndarray, values: np.ndarray | float, n_columns: int) -> sparse.csr_matrix:
    """Build the sparse matrix that has `values[i]` at `columns[i]` in row i."""
    n_rows, n_per_row = columns.shape
    data = np.full(columns.shape, values, np.float32).ravel()
    return sparse.csr_matrix(
        (data, columns.ravel(), np.arange(n_rows + 1) * n_per_row), shape=(n_rows, n_columns)
    )


def times(matrix: sparse.csr_matrix, values: np.ndarray) -> np.ndarray:
    """Return the product, made on threads."""
    product = np.empty((matrix.shape[0], *values.shape[1:]), np.result_type(matrix.dtype, values.dtype))

    def fill(span: slice) -> None:
        product[span] = rows_in_place(matrix, span) @ values

    values = np.ascontiguousarray(values, product.dtype)
    thread_map(fill, spans(len(product), ROWS_PER_JOB))
    return product


def rows_in_place(matrix: Any, rows: slice) -> sparse.csr_matrix:
    """Return some rows of a CSR matrix that share its values, which SciPy's slicing would copy."""
    bounds = matrix.indptr[rows.start : rows.stop + 1]
    stored = slice(bounds[0], bounds[-1])
    view = sparse.csr_matrix((len(bounds) - 1, matrix.shape[1]))
    view.data, view.indices, view.indptr = matrix.data[stored], matrix.indices[stored], bounds - bounds[0]
    return view


def with_values(matrix: Any, change: Any) -> Any:
    """Apply a function that keeps zeros to an array, or to the stored values of a CSR matrix."""
    if not sparse.issparse(matrix):
        return change(matrix)
    changed = sparse.csr_matrix(matrix.shape)  # its constructor would check and copy the indices
    changed.data, changed.indices, changed.indptr = change(matrix.data), matrix.indices, matrix.indptr
    return changed


def placed(
    matrix: sparse.csr_matrix, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Move a matrix to distinct rows and columns of one that may be larger."""
    are_rows_sorted = bool((np.diff(rows) > 0).all())
    are_columns_sorted = bool((np.diff(columns) > 0).all())
    if matrix.shape == shape and are_rows_sorted and are_columns_sorted:
        return matrix
    if not are_rows_sorted:
        matrix, rows = matrix[np.argsort(rows)], np.sort(rows)
    lengths = np.zeros(shape[0] + 1, np.int64)
    lengths[rows + 1] = np.diff(matrix.indptr)
    # Sorting the indices works in place, so it needs a copy, unless reordering the rows has made one.
    values = matrix.data.copy() if are_rows_sorted and not are_columns_sorted else matrix.data
    moved = sparse.csr_matrix((values, columns.astype(np.int32)[matrix.indices], np.cumsum(lengths)), shape)
    if not are_columns_sorted:
        moved.sort_indices()
    return moved


def scale_rows(matrix: sparse.csr_matrix, factors: np.ndarray) -> None:
    """Multiply each row by its factor, in place."""
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))


def scaled_rows(matrix: sparse.csr_matrix, factors: np.ndarray) -> sparse.csr_matrix:
    """Return a copy with each row multiplied by its factor, and no stored zero."""
    scaled = sparse.csr_matrix(matrix, dtype=float, copy=True)
    scale_rows(scaled, factors)
    scaled.eliminate_zeros()
    return scaled


def row_normalised(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    """Return a copy whose rows sum to 1; empty rows stay empty."""
    matrix = sparse.csr_matrix(matrix)
    totals = matrix @ np.ones(matrix.shape[1])
    return scaled_rows(matrix, 1 / np.where(totals > 0, totals, 1))


def unsigned(indptr: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return CSR index arrays in the unsigned types that kernels take: numba then tests no index's sign."""
    return indptr.astype(np.uint64), np.require(indices, np.int32, ["C", "W"]).view(np.uint32)
