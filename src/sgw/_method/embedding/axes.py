"""The leading principal axes of a sample."""

import numpy as np
from scipy import linalg

from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map

N_SPARE, ENTRIES_A_BLOCK = 10, 2**19
STRIDES = 4, 2, 1, 1  # early iterations need only a rough direction, so they may take every nth cell
CELLS_AN_AXIS = 20


def leading_axes(centred: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading singular values and, as rows, their axes.

    This is the subspace iteration of scikit-learn's `randomized_svd`, but on threads, with the same result
    for any number of them, and without its factorisations of matrices that have a row for every cell.
    """
    count = min(count, *centred.shape)
    if centred.shape[1] <= 4 * (count + N_SPARE):
        exact = centred.astype(float)
        squares, axes = linalg.eigh(exact.T @ exact)
        return _signed(np.sqrt(np.maximum(squares[::-1][:count], 0)), axes.T[::-1][:count])

    def product(basis: np.ndarray, stride: int) -> np.ndarray:
        rows = np.ascontiguousarray(basis.T, centred.dtype)
        cells = centred[:: np.clip(len(centred) // (CELLS_AN_AXIS * len(rows)), 1, stride)]
        blocks = [cells[span] for span in spans(len(cells), ENTRIES_A_BLOCK // cells.shape[1] + 1)]
        return np.asarray(sum(thread_map(lambda block: rows @ block.T @ block, blocks))).T

    basis = np.random.default_rng(0).normal(size=(centred.shape[1], count + N_SPARE))
    for stride in STRIDES[:-1]:
        basis = linalg.qr(product(basis, stride), mode="economic", check_finite=False)[0]
    axes, squares, _ = linalg.svd(product(basis, STRIDES[-1]), full_matrices=False, check_finite=False)
    return _signed(np.sqrt(squares[:count], dtype=float), axes.T[:count].astype(float))


def _signed(sizes: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn each axis so that its largest entry is positive."""
    return sizes, axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
