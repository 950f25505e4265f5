"""The leading principal axes of a sample."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map

N_OVERSAMPLES = 10  # further axes that are iterated, so that the wanted ones converge sooner
ENTRIES_PER_BLOCK = 2**19  # of a matrix that is worked through in blocks of rows
STRIDES = 4, 2, 1, 1  # early iterations need only a rough direction, so they may take every nth cell
MIN_CELLS_PER_AXIS = 20  # a stride is shortened to leave this many


class PrincipalAxes(NamedTuple):
    """A truncated SVD, without its left singular vectors."""

    singular_values: np.ndarray
    axes: np.ndarray  # axes x features


def leading_axes(centred: np.ndarray, n_axes: int) -> PrincipalAxes:
    """Return the leading singular values and axes of cells x features: exact ones, if the features are few.

    This is the subspace iteration of scikit-learn's `randomized_svd`, but on threads, with the same result
    for any number of them, and without its factorisations of matrices that have a row for every cell.
    """
    n_axes = min(n_axes, *centred.shape)
    if centred.shape[1] <= 4 * (n_axes + N_OVERSAMPLES):
        in_float64 = centred.astype(float)
        eigenvalues, axes = linalg.eigh(in_float64.T @ in_float64)
        singular_values = np.sqrt(np.maximum(eigenvalues[::-1][:n_axes], 0))
        return PrincipalAxes(singular_values, _with_fixed_signs(axes.T[::-1][:n_axes]))

    def scatter_times(basis: np.ndarray, max_stride: int) -> np.ndarray:
        """Return `cells.T @ cells @ basis`, over every nth cell."""
        rows = np.ascontiguousarray(basis.T, centred.dtype)
        stride = np.clip(len(centred) // (MIN_CELLS_PER_AXIS * len(rows)), 1, max_stride)
        cells = centred[::stride]
        blocks = [cells[span] for span in spans(len(cells), ENTRIES_PER_BLOCK // cells.shape[1] + 1)]
        return np.asarray(sum(thread_map(lambda block: rows @ block.T @ block, blocks))).T

    basis = np.random.default_rng(0).normal(size=(centred.shape[1], n_axes + N_OVERSAMPLES))
    for max_stride in STRIDES[:-1]:
        basis = linalg.qr(scatter_times(basis, max_stride), mode="economic", check_finite=False)[0]
    axes, eigenvalues, _ = linalg.svd(
        scatter_times(basis, STRIDES[-1]), full_matrices=False, check_finite=False
    )
    singular_values = np.sqrt(eigenvalues[:n_axes], dtype=float)
    return PrincipalAxes(singular_values, _with_fixed_signs(axes.T[:n_axes].astype(float)))


def _with_fixed_signs(axes: np.ndarray) -> np.ndarray:
    """Turn each axis so that its largest entry is positive."""
    largest_entries = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
    return axes * np.sign(largest_entries)[:, None]
