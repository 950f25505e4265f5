"""Find the populations that lie among the other side's cells with no correction at all.

Where two sides are all but the same, the usual distance is next to nothing, and a rare population can
exceed it by an accident of sampling.
"""

import numpy as np

from sgw._method.geometry.neighbors import nearest
from sgw._method.geometry.space import Space

RARE_BELOW = 60  # sampled cells; the mean of a larger population is no accident of sampling
MAX_TESTED_CELLS = 200  # bounds the cost of the neighbour search


def are_mixed(space: Space, other: Space, is_doubted: np.ndarray) -> np.ndarray:
    """Mark the rare doubted landmarks with over half the cross-side neighbours that full mixing gives."""
    members = space.landmark_of_sampled
    # A landmark's cells, and those of the doubted part of the population around it.
    sizes = np.bincount(members) + space.diffuse(1.0 * is_doubted) * space.population_shares * len(members)
    is_tested = is_doubted & (sizes < RARE_BELOW)
    cells = np.flatnonzero(is_tested[members])
    cells = cells[:: len(cells) // MAX_TESTED_CELLS + 1]
    if not len(cells):
        return is_tested
    points, other_points = space.points[space.subsample], other.points[other.subsample]
    k = space.settings.smallest_population + 1
    neighbors = nearest(points[cells], np.vstack([points, other_points]), k)[0][:, 1:]  # without itself
    # Count fewer neighbours than the population has cells, or even an isolated one has some across.
    n_counted = np.clip(sizes[members[cells]] // 3, 1, neighbors.shape[1]).astype(int)
    n_across = np.cumsum(neighbors >= len(points), axis=1)[np.arange(len(cells)), n_counted - 1]
    n_if_mixed = n_counted * len(other_points) / (len(points) + len(other_points))
    observed = space.diffuse(np.bincount(members[cells], n_across, len(is_tested)))
    expected = space.diffuse(np.bincount(members[cells], n_if_mixed, len(is_tested)))
    return is_tested & (observed > expected / 2)
