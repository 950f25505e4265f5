"""Draw cells towards their matches, which takes out the noise that keeps batches apart."""

import numpy as np
from scipy import sparse

from sgw._method.geometry.space import Space
from sgw._runtime.csr import by_rows


def drawn_to_matches(
    points: np.ndarray,
    space: Space,
    plans: list[sparse.spmatrix],
    partners: list[np.ndarray],
    is_uncertain: np.ndarray | None = None,
) -> np.ndarray:
    """Move each cell part of the way to the mean of its matches or, lacking any, of its own neighbours.

    Each plan couples the cells of the space, as rows, with the points of one of the `partners`.
    An uncertain population, such as one donor's, lies apart as a whole, and so is also shifted as a whole.
    """
    sums, masses = np.zeros(points.shape, np.float32), np.zeros(len(points), np.float32)
    for plan, theirs in zip(plans, partners, strict=True):
        sums += plan.astype(np.float32, copy=False) @ theirs
        masses += plan @ np.ones(len(theirs))
    alone, neighbors = masses == 0, space.neighbor_cells
    sums[alone], masses[alone] = by_rows(neighbors[alone], 1, len(points)) @ points, neighbors.shape[1]
    sums *= (space.settings.pull / masses)[:, None]
    sums += (1 - space.settings.pull) * points
    if is_uncertain is not None and is_uncertain.any():
        rest_of_way = (sums - points) * np.float32(1 / space.settings.pull - 1)
        sums[is_uncertain] += (
            by_rows(neighbors[is_uncertain], 1 / neighbors.shape[1], len(points)) @ rest_of_way
        )
    return sums
