"""Make landmarks and their sample cover every population, however rare, among all cells."""

import numpy as np
from scipy.spatial.distance import cdist

from sgw._method.geometry.leaves import Leaves
from sgw._method.geometry.neighbors import nearest, nearest_by_leaves
from sgw._method.geometry.turns import first_of_each
from sgw._runtime.csr import by_rows

SEARCHED_SHARE, FEWEST_SEARCHED = 0.05, 2_000  # of the cells that lie furthest from any landmark


def cover(
    points: np.ndarray,
    centres: np.ndarray,
    sample: np.ndarray,
    size: int,
    rng: np.random.Generator,
    effort: float = 1.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the centres with one more for each missed group, each cell's centre, and rows for the sample.

    With those rows, each centre has enough cells for their neighbours to be of their own population.
    """
    owners, offsets = (found[:, 0] for found in nearest(points, centres, 1))
    n_skipped = max(len(points) - max(int(SEARCHED_SHARE * len(points)), int(effort * FEWEST_SEARCHED)), 0)
    searched = np.sort(np.argpartition(offsets, n_skipped)[n_skipped:])
    missed = _missed_groups(
        points[searched], owners[searched], centres, size, float(np.median(offsets)), effort
    )
    centres = np.vstack([centres, missed])
    owners[searched] = nearest(points[searched], centres, 1)[0][:, 0]
    turns = rng.random(len(points))
    turns[sample] -= 1  # those already sampled go first
    # Each centre keeps its cells of lowest turn. Drop the high turns first, as sorting them would be slow.
    early = np.flatnonzero(turns < 20 * size / np.bincount(owners)[owners])
    return centres, owners, early[first_of_each(owners[early], turns[early], 2 * size)]


def _missed_groups(
    points: np.ndarray,
    owners: np.ndarray,
    centres: np.ndarray,
    size: int,
    typical_offset: float,
    effort: float,
) -> np.ndarray:
    """Return the means of groups that lie away from every centre, the furthest first; a quarter more at most.

    A noisy cell is far from its centre too, but the mean of its neighbours is not. So a group counts if
    its mean is further from the centres than a typical cell is.
    """
    leaves = Leaves.of(points, np.arange(len(points)), owners)
    groups = nearest_by_leaves(leaves, leaves, size, effort)[0]
    means = by_rows(groups, 1 / groups.shape[1], len(points)) @ points
    gaps = nearest(means, centres, 1)[1][:, 0]
    chosen: list[int] = []
    means, gaps = means[gaps > typical_offset].astype(float), gaps[gaps > typical_offset]
    while len(chosen) < len(centres) / 4 and gaps.max(initial=0) > typical_offset:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, cdist(means[chosen[-1], None], means)[0])
    return means[chosen]
