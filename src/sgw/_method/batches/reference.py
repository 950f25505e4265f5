"""The cells that stand for a reference, and the place of a query among them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sgw._method.batches.drawing import drawn_to_matches
from sgw._method.geometry.neighbors import nearest
from sgw._method.geometry.space import Space


@dataclass(frozen=True)
class Reference:
    """Cells are numbered by their ids, which follow them through sorting."""

    kept: np.ndarray  # the sorted numbers of the cells that queries are aligned with
    points: np.ndarray  # theirs, in the frame before it was denoised
    batches: np.ndarray  # theirs; -1 for a batch that was not moved
    populations: np.ndarray  # theirs, across batches
    hosts: np.ndarray  # for every cell, the position among `kept` of one that is like it
    values: sparse.csr_matrix | None = None  # the kept cells' features, as the object held them


def in_frame(
    reference: np.ndarray,
    spaces: list[Space],
    corrected: np.ndarray | None,
    coupling: sparse.csr_matrix,
) -> np.ndarray:
    """Place a query on the reference's axes, drawn to its matches. A last column sets the rest apart.

    `reference` and the first space hold the same cells: in the frame, and as they were matched. `corrected`
    is the query in that space, if it has a place there.
    """
    masses, (first, second) = coupling.T @ np.ones(len(reference)), (own.points for own in spaces)
    matched = masses > 0
    if corrected is not None:
        centre, mean = first.mean(axis=0), reference.mean(axis=0)
        own = (corrected - centre) @ np.linalg.lstsq(first - centre, reference - mean, rcond=1e-3)[0] + mean
        positions = drawn_to_matches(own, spaces[1], [coupling.T], [reference])
    else:  # an unmatched cell keeps its offset from the nearest matched one, on whatever axes there are
        positions = coupling.T @ reference / np.where(matched, masses, 1)[:, None]
        offsets, width = second[~matched], min(second.shape[1], reference.shape[1])
        if matched.any() and not matched.all():
            hosts = np.flatnonzero(matched)[nearest(offsets, second[matched], 1)[0][:, 0]]
            positions[~matched], offsets = positions[hosts], offsets - second[hosts]
        positions[~matched, :width] += offsets[:, :width]
    return np.column_stack([positions, ~matched]).astype(np.float32)
