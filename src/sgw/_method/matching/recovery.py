"""Recover the coupling of all cells, by sparse sOT in a joint space."""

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

LARGEST_COST = 20.0
CLASS_DIMENSIONS, CLASS_GAP = 24, 3.0  # the gap is in spreads of the joint space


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
    full_overlap: bool,
) -> Recovery:
    """Couple each overlapping cell with its nearest on the other side. No cell carries over 1/n."""
    shape = len(overlapping[0]), len(overlapping[1])
    if not (overlapping[0].any() and overlapping[1].any()):
        return Recovery(sparse.csr_matrix(shape), 0.0, True)
    joint = placement.joint if priors.sureness is None else _apart_by_class(placement.joint, priors)
    reach = np.inf if full_overlap else settings.cutoff
    stage("Finding each cell's candidates")
    sides = zip(joint, map(np.flatnonzero, overlapping), (space.members for space in spaces), strict=True)
    leaves = thread_map(lambda arguments: Leaves.of(*arguments), sides)
    (forward, cutoff1), (backward, cutoff2) = (
        _affinities(
            spaces[side],
            leaves[::turn],
            overlapping[::turn],
            priors.classes and priors.classes[::turn],
            reach,
        )
        for side, turn in enumerate((1, -1))
    )
    del joint, sides, leaves
    stage("Coupling the cells")
    a, b = thread_map(
        lambda arguments: _capacities(*arguments), zip(spaces, (backward, forward), strict=True)
    )
    for shares, capacities in ((forward, a), (backward, b)):
        scale_rows(shares, capacities.astype(np.float32) / 2)
    # Sorted matrices add by merging, which is much faster.
    backward = thread_map(lambda step: step(), [backward.T.tocsr, forward.sort_indices])[0]
    affinity = forward + backward
    del forward, backward, shares
    if len(priors.pairs):
        rows, columns = priors.pairs.T
        affinity += sparse.csr_matrix(
            (10 * np.maximum(a[rows], b[columns]), (rows, columns)), shape, np.float32
        )
    affinity.eliminate_zeros()
    affinity.sort_indices()
    np.negative(np.log(affinity.data, out=affinity.data), out=affinity.data)
    gamma = settings.filling * placement.follows_density
    result = supervised_ot(affinity, a, b, epsilon=1.0, gamma=gamma, tol=1e-3)
    del affinity
    coupling = sparse.csr_matrix(result.coupling, copy=True)
    coupling.eliminate_zeros()
    return Recovery(coupling, (cutoff1 + cutoff2) / 2, result.converged)


def _apart_by_class(joint: list[np.ndarray], priors: Priors) -> list[np.ndarray]:
    """Add columns that separate the classes, so that a cell finds its class even if shape misplaced it."""
    assert priors.classes is not None
    n_classes = max(classes.max() for classes in priors.classes) + 1
    codes = np.random.default_rng(0).normal(size=(n_classes, min(n_classes, CLASS_DIMENSIONS)))
    codes = unit_rows(np.linalg.qr(codes)[0]) * CLASS_GAP * np.linalg.norm(joint[0].std(axis=0))
    codes = np.vstack([codes, 0 * codes[:1]]).astype(np.float32)  # the last is for cells with no class
    return [
        np.hstack([points, codes[classes]]) for points, classes in zip(joint, priors.classes, strict=True)
    ]


def _affinities(
    space: Space,
    leaves: list[Leaves],
    overlapping: list[np.ndarray],
    classes: tuple[np.ndarray, ...] | None,
    reach: float,
) -> tuple[sparse.csr_matrix, float]:
    """Split each cell's mass among its candidates by a Gaussian kernel. With none, its row is empty."""
    k = int(np.clip(overlapping[1].sum() // 5, 1, space.affordable(space.settings.n_candidates)))
    rows, distances = nearest_by_leaves(leaves[0], leaves[1], k, space.layout.effort)
    inside = overlapping[0][space.sample].astype(np.float32)
    n_inside = np.maximum(space.smoother @ inside, 1e-6)

    def around(values: np.ndarray) -> np.ndarray:
        return space.smoother @ (values[space.sample] * inside) / n_inside

    cutoffs = reach * (around(distances[:, -1]) + 1e-6)
    widths = around(distances[:, -1] ** 2 - distances[:, 0] ** 2) / space.settings.sharpness + 1e-12

    def share_out(span: slice) -> None:
        permitted = overlapping[0][span, None] & (distances[span] <= cutoffs[span, None])
        if classes is not None:
            mine, theirs = classes[0][span, None], classes[1][rows[span]]
            permitted &= (mine < 0) | (theirs < 0) | (mine == theirs)
        excess = distances[span] ** 2 - distances[span, :1] ** 2
        shares = np.exp(-np.minimum(excess / widths[span, None], LARGEST_COST)) * permitted
        # The shares overwrite the distances, to save memory.
        distances[span] = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-30)

    thread_map(share_out, spans(len(rows), 2**14))
    return by_rows(rows, distances, len(overlapping[1])), float(np.median(cutoffs[overlapping[0]]))


def _capacities(space: Space, incoming: sparse.csr_matrix) -> np.ndarray:
    """Limit each cell to what the other side sends to its region.

    With equal masses, the surplus of a type that is commoner on this side would spill into other types.
    """
    n_cells = incoming.shape[1]
    received = np.asarray(incoming.sum(axis=0, dtype=float)).ravel() * n_cells / incoming.shape[0]
    pooled = (space.smoother.T @ received) / np.maximum(space.smoother.T @ np.ones(n_cells), 1e-12)
    floor = space.settings.least_cell_capacity * min(1, pooled.max() or 1)
    return np.clip(space.smoother @ pooled, floor, 1) / n_cells
