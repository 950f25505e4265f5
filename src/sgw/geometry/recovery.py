"""Recover the coupling of all cells, by sparse sOT in a joint space."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sgw.geometry.neighbors import by_rows, nearest
from sgw.geometry.space import Space
from sgw.ot import supervised_ot

N_CANDIDATES = 15
CUTOFF = 3.0  # times the distance within which the cells around find their candidates
SHARPNESS = 2.0
LARGEST_COST = 20.0
LEAST_CAPACITY = 0.02


@dataclass(frozen=True)
class Cells:
    """One side's cells, ready to be coupled."""

    space: Space
    joint: np.ndarray
    overlapping: np.ndarray  # whether each lies in a region that the landmark coupling matched
    classes: np.ndarray | None  # known labels as codes shared by both sides; -1 where unknown


@dataclass(frozen=True)
class Recovery:
    """The cell coupling, and the typical distance beyond which cells were left unmatched."""

    coupling: sparse.csr_matrix
    cutoff: float
    converged: bool


def recover(first: Cells, second: Cells, known_pairs: np.ndarray, gamma: float) -> Recovery:
    """Couple each overlapping cell with its nearest on the other side. No cell carries over 1/n."""
    shape = len(first.joint), len(second.joint)
    if not (first.overlapping.any() and second.overlapping.any()):
        return Recovery(sparse.csr_matrix(shape), 0.0, True)
    (forward, cutoff1), (backward, cutoff2) = _affinities(first, second), _affinities(second, first)
    a, b = _capacities(first.space, backward), _capacities(second.space, forward)
    for shares, capacities in ((forward, a), (backward, b)):
        shares.data *= np.repeat(capacities.astype(np.float32) / 2, np.diff(shares.indptr))
    affinity = forward + backward.T.tocsr()
    del forward, backward
    if len(known_pairs):
        rows, columns = known_pairs.T
        affinity += sparse.csr_matrix(
            (10 * np.maximum(a[rows], b[columns]), (rows, columns)), shape, np.float32
        )
    affinity.eliminate_zeros()
    affinity.sort_indices()
    affinity.data = -np.log(affinity.data)
    result = supervised_ot(affinity, a, b, epsilon=1.0, gamma=gamma, tol=1e-3)
    coupling = sparse.csr_matrix(result.coupling, copy=True)
    coupling.eliminate_zeros()
    return Recovery(coupling, (cutoff1 + cutoff2) / 2, result.converged)


def _affinities(own: Cells, other: Cells) -> tuple[sparse.csr_matrix, float]:
    """Share each cell out among its candidates, by nearness. A cell with none gets an empty row."""
    seekers, offered = np.flatnonzero(own.overlapping), np.flatnonzero(other.overlapping).astype(np.int32)
    k = int(np.clip(len(offered) // 5, 1, N_CANDIDATES))
    found, found_distances = nearest(own.joint[seekers], other.joint[offered], k)
    rows, distances = np.zeros((len(own.joint), k), np.int32), np.zeros((len(own.joint), k), np.float32)
    rows[seekers], distances[seekers] = offered[found], found_distances
    del found, found_distances

    def around(values: np.ndarray) -> np.ndarray:
        inside = own.overlapping[own.space.sample].astype(np.float32)
        total = own.space.smoother @ (values[own.space.sample] * inside)
        return total / np.maximum(own.space.smoother @ inside, 1e-6)

    cutoffs = CUTOFF * around(distances[:, -1]) + 1e-6
    permitted = own.overlapping[:, None] & (distances <= cutoffs[:, None])
    if own.classes is not None and other.classes is not None:
        mine, theirs = own.classes[:, None], other.classes[rows]
        permitted &= (mine < 0) | (theirs < 0) | (mine == theirs)
    excess = distances**2 - distances[:, :1] ** 2
    widths = around(excess[:, -1]) / SHARPNESS + 1e-12
    shares = np.exp(-np.minimum(excess / widths[:, None], LARGEST_COST)) * permitted
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
    return by_rows(rows, shares, len(other.joint)), float(np.median(cutoffs[seekers]))


def _capacities(space: Space, incoming: sparse.csr_matrix) -> np.ndarray:
    """Limit each cell to what the other side sends to its region.

    With equal masses, the surplus of a type that is commoner on this side would spill into other types.
    """
    n_cells = incoming.shape[1]
    received = np.asarray(incoming.sum(axis=0, dtype=float)).ravel() * n_cells / incoming.shape[0]
    pooled = (space.smoother.T @ received) / np.maximum(space.smoother.T @ np.ones(n_cells), 1e-12)
    return np.clip(space.smoother @ pooled, LEAST_CAPACITY * min(1, pooled.max() or 1), 1) / n_cells
