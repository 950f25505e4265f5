"""Recover the coupling of all cells, by sparse sOT in a joint space.

Each cell splits its mass among its nearest cells of the other side, by a Gaussian kernel. The cost of a pair
is -log(the mean of what its two cells send each other).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sgw._method.geometry.leaves import Leaves
from sgw._method.geometry.neighbors import nearest_by_leaves
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import unit_rows
from sgw._method.matching.evidence import Placement
from sgw._method.matching.priors import Priors
from sgw._runtime.chunks import spans
from sgw._runtime.csr import by_rows, scale_rows
from sgw._runtime.kernels import thread_map
from sgw._runtime.progress import stage
from sgw._settings import Settings
from sgw.ot import supervised_ot

LARGEST_COST = 20.0  # caps the exponent of the Gaussian kernel
KNOWN_PAIR_AFFINITY = 10  # times the larger capacity of its two cells
MAX_CLASS_AXES = 24  # that are added to the joint space to separate known classes
CLASS_GAP = 3.0  # the length of a class's offset on those axes, in spreads of the joint space


@dataclass(frozen=True)
class Recovery:
    """The cell coupling, and the typical distance beyond which cells were left unmatched."""

    coupling: sparse.csr_matrix
    cutoff: float
    converged: bool


def recover(
    spaces: tuple[Space, Space],
    placement: Placement,
    overlapping: list[np.ndarray],
    priors: Priors,
    settings: Settings,
    is_full_overlap: bool,
) -> Recovery:
    """Couple each overlapping cell with its nearest on the other side. No cell carries over 1/n."""
    shape = len(overlapping[0]), len(overlapping[1])
    if not (overlapping[0].any() and overlapping[1].any()):
        return Recovery(sparse.csr_matrix(shape), 0.0, True)
    joint = placement.joint if priors.class_confidences is None else _apart_by_class(placement.joint, priors)
    cutoff_factor = np.inf if is_full_overlap else settings.cutoff_factor
    stage("Finding each cell's candidates")
    sides = zip(
        joint, map(np.flatnonzero, overlapping), (space.landmark_of_cell for space in spaces), strict=True
    )
    leaves = thread_map(lambda arguments: Leaves.of(*arguments), sides)
    forward, first_cutoff = _affinities(spaces[0], 0, leaves, overlapping, priors.classes, cutoff_factor)
    backward, second_cutoff = _affinities(spaces[1], 1, leaves, overlapping, priors.classes, cutoff_factor)
    del joint, sides, leaves
    stage("Coupling the cells")
    a, b = thread_map(
        lambda arguments: _capacities(*arguments), zip(spaces, (backward, forward), strict=True)
    )
    scale_rows(forward, a.astype(np.float32) / 2)
    scale_rows(backward, b.astype(np.float32) / 2)
    # Sorted matrices add by merging, which is much faster.
    backward = thread_map(lambda step: step(), [backward.T.tocsr, forward.sort_indices])[0]
    affinity = forward + backward
    del forward, backward
    if len(priors.pairs):
        rows, columns = priors.pairs.T
        bonuses = KNOWN_PAIR_AFFINITY * np.maximum(a[rows], b[columns])
        affinity += sparse.csr_matrix((bonuses, (rows, columns)), shape, np.float32)
    affinity.eliminate_zeros()
    affinity.sort_indices()
    np.negative(np.log(affinity.data, out=affinity.data), out=affinity.data)  # now the cost, made in place
    gamma = settings.filling * placement.follows_density
    result = supervised_ot(affinity, a, b, epsilon=1.0, gamma=gamma, tol=1e-3)
    del affinity
    coupling = sparse.csr_matrix(result.coupling, copy=True)
    coupling.eliminate_zeros()
    return Recovery(coupling, (first_cutoff + second_cutoff) / 2, result.converged)


def _apart_by_class(joint: list[np.ndarray], priors: Priors) -> list[np.ndarray]:
    """Add columns that separate the classes, so that a cell finds its class even if shape misplaced it."""
    assert priors.classes is not None
    n_classes = max(classes.max() for classes in priors.classes) + 1
    offsets = np.random.default_rng(0).normal(size=(n_classes, min(n_classes, MAX_CLASS_AXES)))
    offsets = unit_rows(np.linalg.qr(offsets)[0]) * CLASS_GAP * np.linalg.norm(joint[0].std(axis=0))
    offsets = np.vstack([offsets, 0 * offsets[:1]]).astype(np.float32)  # the last is for cells with no class
    return [
        np.hstack([points, offsets[classes]]) for points, classes in zip(joint, priors.classes, strict=True)
    ]


def _affinities(
    space: Space,
    side: int,
    leaves: list[Leaves],
    overlapping: list[np.ndarray],
    classes: tuple[np.ndarray, ...] | None,
    cutoff_factor: float,
) -> tuple[sparse.csr_matrix, float]:
    """Return each cell's shares of its candidates (an empty row if it has none), and the median cutoff."""
    other = 1 - side
    k = int(np.clip(overlapping[other].sum() // 5, 1, space.capped_n_edges(space.settings.n_candidates)))
    candidates, distances = nearest_by_leaves(leaves[side], leaves[other], k, space.layout.effort)
    inside = overlapping[side][space.subsample].astype(np.float32)
    inside_share = np.maximum(space.smoother @ inside, 1e-6)

    def local_mean(values: np.ndarray) -> np.ndarray:
        return space.smoother @ (values[space.subsample] * inside) / inside_share

    cutoffs = cutoff_factor * (local_mean(distances[:, -1]) + 1e-6)
    widths = local_mean(distances[:, -1] ** 2 - distances[:, 0] ** 2) / space.settings.sharpness + 1e-12

    def share_out(span: slice) -> None:
        permitted = overlapping[side][span, None] & (distances[span] <= cutoffs[span, None])
        if classes is not None:
            codes, candidate_codes = classes[side][span, None], classes[other][candidates[span]]
            permitted &= (codes < 0) | (candidate_codes < 0) | (codes == candidate_codes)
        excess = distances[span] ** 2 - distances[span, :1] ** 2
        shares = np.exp(-np.minimum(excess / widths[span, None], LARGEST_COST)) * permitted
        # The shares overwrite the distances, to save memory.
        distances[span] = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)

    thread_map(share_out, spans(len(candidates), 2**14))
    median_cutoff = float(np.median(cutoffs[overlapping[side]]))
    return by_rows(candidates, distances, len(overlapping[other])), median_cutoff


def _capacities(space: Space, incoming: sparse.csr_matrix) -> np.ndarray:
    """Limit each cell to what the other side sends to its region.

    With equal masses, the surplus of a type that is commoner on this side would spill into other types.
    """
    n_cells = incoming.shape[1]
    received = np.asarray(incoming.sum(axis=0, dtype=float)).ravel() * n_cells / incoming.shape[0]
    pooled = (space.smoother.T @ received) / np.maximum(space.smoother.T @ np.ones(n_cells), 1e-12)
    floor = space.settings.min_cell_capacity * min(1, pooled.max() or 1)
    return np.clip(space.smoother @ pooled, floor, 1) / n_cells
