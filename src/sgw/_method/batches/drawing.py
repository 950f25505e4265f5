"""Draw cells towards their matches, which takes out the noise that keeps batches apart."""

import numpy as np
from scipy import sparse

from sgw._method.geometry.neighbors import by_rows
from sgw._settings import Settings


def drawn_to_matches(
    points: np.ndarray,
    neighbors: np.ndarray,
    plans: list[sparse.spmatrix],
    partners: list[np.ndarray],
    settings: Settings,
) -> np.ndarray:
    """Move each cell part of the way to the mean of its matches or, lacking any, of its own neighbours.

    Each plan couples the cells, as rows, with the points of one of the `partners`.
    """
    sums, masses = np.zeros(points.shape, np.float32), np.zeros(len(points), np.float32)
    for plan, theirs in zip(plans, partners, strict=True):
        sums += plan.astype(np.float32) @ theirs
        masses += plan @ np.ones(len(theirs))
    alone = masses == 0
    sums[alone], masses[alone] = by_rows(neighbors[alone], 1, len(points)) @ points, neighbors.shape[1]
    sums *= (settings.pull / masses)[:, None]
    sums += (1 - settings.pull) * points
    return sums
