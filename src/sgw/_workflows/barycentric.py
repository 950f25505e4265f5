"""Embed sides that were not merged, by barycentric projection: each cell lies at the mean of its matches.

The matches are the only link between sides that share no space. Stored results without `joint` are embedded
this way too and must stay reproducible, so the constants here are part of the format.
"""

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._method.geometry.neighbors import nearest
from sgw._runtime.csr import by_rows, row_normalised

SMOOTHING = 0.85  # how far a cell moves towards the mean of its neighbours or matches
N_NEIGHBORS = 15  # at most, and no more than a tenth of the cells


def barycentric_embeddings(
    pairings: list[_store.Pairing], objects: dict[str, AnnData]
) -> dict[str, np.ndarray]:
    """Return each object's embedding. The last columns, one a side, set its unmatched cells apart."""
    ends = [pairings[0].first, *(pairing.second for pairing in pairings)]
    reference = pairings[0].first.points
    is_matched_by_any = np.any([pairing.turned().is_matched for pairing in pairings], axis=0)
    blocks = [(_denoised(reference), ~is_matched_by_any)]
    blocks += [_in_reference_space(pairing, reference) for pairing in pairings]
    width = max(positions.shape[1] for positions, _ in blocks)
    embeddings = {
        name: np.zeros((adata.n_obs, width + len(ends)), np.float32) for name, adata in objects.items()
    }
    for index, (end, (positions, separation)) in enumerate(zip(ends, blocks, strict=True)):
        embedding = embeddings[end.side.argument]
        embedding[end.side.rows, : positions.shape[1]] = positions
        embedding[end.side.rows, width + index] = 0 if end.is_section else separation
    return embeddings


def _denoised(points: np.ndarray) -> np.ndarray:
    """Move cells towards their neighbours' mean. Noise alone would mix populations that only lie close."""
    neighbors = nearest(points, points, int(np.clip(len(points) // 10, 1, N_NEIGHBORS)))[0]
    return (1 - SMOOTHING) * points + by_rows(neighbors, SMOOTHING / neighbors.shape[1], len(points)) @ points


def _in_reference_space(pairing: _store.Pairing, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the second side's positions among the reference, and from 0 to 1 how far apart each belongs.

    Without a common space, a matched cell lies at the weighted mean of its matches (barycentric projection).
    An unmatched one lies with the nearest matched cell of its side and keeps its offset from it in further
    columns, so its population keeps its shape.
    """
    is_matched = pairing.coupling.getnnz(axis=0) > 0
    if (corrected := pairing.second.points_in_common) is not None:
        positions = _denoised(corrected)
        separation = np.where(is_matched, 1 - pairing.second.certainty, 1)
        if pairing.metric is not None:
            # No metric removes a donor's own effect, so a matched cell is denoised by its matches instead.
            amid = (1 - SMOOTHING) * corrected + SMOOTHING * row_normalised(pairing.coupling.T) @ reference
            positions[is_matched] = amid[is_matched]
        return positions, separation
    positions = row_normalised(pairing.coupling.T) @ reference
    if is_matched.all():
        return positions, ~is_matched
    points = pairing.second.points
    offsets = points * ~is_matched[:, None]
    if is_matched.any():
        neighbors = nearest(points[~is_matched], points[is_matched], 1)[0][:, 0]
        nearest_matched = np.flatnonzero(is_matched)[neighbors]
        positions[~is_matched] = positions[nearest_matched]
        offsets[~is_matched] -= points[nearest_matched]
    return np.hstack([positions, offsets]), ~is_matched
