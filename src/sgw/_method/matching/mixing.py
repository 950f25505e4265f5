"""Find the populations that lie among the other side's cells with no correction at all.

Where two sides are all but the same, the usual distance is next to nothing, and a rare population can
exceed it by an accident of sampling.
"""

import numpy as np

from sgw._method.geometry.neighbors import nearest
from sgw._method.geometry.space import Space

RARE = 60  # sampled cells; the mean of more is no accident
MOST_CELLS = 200


def are_mixed(space: Space, other: Space, is_asked: np.ndarray) -> np.ndarray:
    """Mark the rare asked landmarks with over half the cross-side neighbours that full mixing gives."""
    members = space.members[space.sample]
    # A landmark's cells, and those of the asked part of the population around it.
    sizes = np.bincount(members) + space.diffuse(1.0 * is_asked) * space.population_shares * len(members)
    is_asked = is_asked & (sizes < RARE)
    cells = np.flatnonzero(is_asked[members])
    cells = cells[:: len(cells) // MOST_CELLS + 1]
    if not len(cells):
        return is_asked
    ours, theirs = space.points[space.sample], other.points[other.sample]
    k = space.settings.smallest_population + 1
    neighbors = nearest(ours[cells], np.vstack([ours, theirs]), k)[0][:, 1:]  # without the cell itself
    # Count fewer neighbours than the population has cells, or even an isolated one has some across.
    counts = np.clip(sizes[members[cells]] // 3, 1, neighbors.shape[1]).astype(int)
    n_across = np.cumsum(neighbors >= len(ours), axis=1)[np.arange(len(cells)), counts - 1]
    across, expected = (
        space.diffuse(np.bincount(members[cells], weights, len(is_asked)))
        for weights in (n_across, counts * len(theirs) / (len(ours) + len(theirs)))
    )
    return is_asked & (across > expected / 2)
