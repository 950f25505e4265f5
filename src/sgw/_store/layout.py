"""What writing and reading agree on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

FORMAT_VERSION = 1
SLOTS = ("first", "second")
ID_BITS = 29  # a cell's id is 24 bits that name the alignment, then these; float64 holds that exactly

Record = Mapping[str, Any]


def placed(
    matrix: sparse.csr_matrix, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Move a matrix to sorted rows and columns of a larger one."""
    if matrix.shape == shape:
        return matrix
    lengths = np.zeros(shape[0] + 1, np.int64)
    lengths[rows + 1] = np.diff(matrix.indptr)
    return sparse.csr_matrix((matrix.data, columns[matrix.indices], np.cumsum(lengths)), shape)


def symmetric(
    blocks: list[tuple[sparse.csr_matrix, np.ndarray, np.ndarray]], shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Place couplings of disjoint rows and columns in one square matrix, with their transposes."""
    upper = sum((placed(*block, shape) for block in blocks), sparse.csr_matrix(shape))
    return (upper + upper.T).tocsr()


def pair_records(record: Record) -> list[Record]:
    """List the record of each pair of sides."""
    return (
        [record["pairs"][index] for index in sorted(record["pairs"], key=int)]
        if "pairs" in record
        else [record]
    )
