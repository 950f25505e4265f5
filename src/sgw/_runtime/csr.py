"""Build, cut and scale sparse matrices, without the copies and checks that SciPy would make."""

from typing import Any

import numpy as np
from scipy import sparse

from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map


def by_rows(columns: np.ndarray, values: np.ndarray | float, n_columns: int) -> sparse.csr_matrix:
    """Build the sparse matrix that has `values[i]` at `columns[i]` in row i."""
    n_rows, k = columns.shape
    data = np.full(columns.shape, values, np.float32).ravel()
    return sparse.csr_matrix((data, columns.ravel(), np.arange(n_rows + 1) * k), shape=(n_rows, n_columns))


def times(matrix: sparse.csr_matrix, values: np.ndarray) -> np.ndarray:
    """Return the product, made on threads."""
    product = np.empty((matrix.shape[0], *values.shape[1:]), np.result_type(matrix.dtype, values.dtype))

    def fill(span: slice) -> None:
        product[span] = rows_in_place(matrix, span) @ values

    values = np.ascontiguousarray(values, product.dtype)
    thread_map(fill, spans(len(product), 2**14))
    return product


def rows_in_place(matrix: Any, rows: slice) -> sparse.csr_matrix:
    """Return some rows of a CSR matrix without copying their values, as scipy would."""
    bounds = matrix.indptr[rows.start : rows.stop + 1]
    part, stored = sparse.csr_matrix((len(bounds) - 1, matrix.shape[1])), slice(bounds[0], bounds[-1])
    part.data, part.indices, part.indptr = matrix.data[stored], matrix.indices[stored], bounds - bounds[0]
    return part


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
    are_ascending = [bool((np.diff(places) > 0).all()) for places in (rows, columns)]
    if matrix.shape == shape and all(are_ascending):
        return matrix
    if not are_ascending[0]:
        matrix, rows = matrix[np.argsort(rows)], np.sort(rows)
    lengths = np.zeros(shape[0] + 1, np.int64)
    lengths[rows + 1] = np.diff(matrix.indptr)
    values = matrix.data if are_ascending[1] or not are_ascending[0] else matrix.data.copy()
    moved = sparse.csr_matrix((values, columns.astype(np.int32)[matrix.indices], np.cumsum(lengths)), shape)
    if not are_ascending[1]:
        moved.sort_indices()  # in place, hence the copy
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
    """Return a sparse layout in the one form that kernels are compiled for. It needs no test of a sign."""
    return indptr.astype(np.uint64), np.require(indices, np.int32, ["C", "W"]).view(np.uint32)
