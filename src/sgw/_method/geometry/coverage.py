"""Make landmarks and their subsample cover every population, however rare, among all cells."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sgw._method.geometry.leaves import Leaves
from sgw._method.geometry.neighbors import nearest, nearest_by_leaves
from sgw._method.geometry.priorities import first_of_each
from sgw._runtime.csr import by_rows

SEARCHED_SHARE = 0.05  # of the cells: those that lie furthest from any landmark
MIN_SEARCHED = 2_000  # cells, at full effort
SHORTLIST_GROUPS = 20  # a centre's cells are cut to about this many times `group_size` before they are sorted


class Coverage(NamedTuple):
    """Centres that leave out no group of cells, and the cells that a subsample needs for them."""

    centres: np.ndarray  # those passed in, and then one for each group that they missed
    owners: np.ndarray  # for each cell, its nearest centre
    needed_rows: np.ndarray  # enough cells of each centre for their neighbours to be of their own population


def add_missed_centres(
    points: np.ndarray,
    centres: np.ndarray,
    subsample: np.ndarray,
    group_size: int,
    rng: np.random.Generator,
    effort: float = 1.0,
) -> Coverage:
    """Add a centre for each group of `group_size` cells that lies away from all centres."""
    owners, distances = (array[:, 0] for array in nearest(points, centres, 1))
    n_searched = max(int(SEARCHED_SHARE * len(points)), int(effort * MIN_SEARCHED))
    n_skipped = max(len(points) - n_searched, 0)
    searched = np.sort(np.argpartition(distances, n_skipped)[n_skipped:])
    typical_distance = float(np.median(distances))
    missed = _missed_groups(points[searched], owners[searched], centres, group_size, typical_distance, effort)
    centres = np.vstack([centres, missed])
    owners[searched] = nearest(points[searched], centres, 1).rows[:, 0]

    priorities = rng.random(len(points))
    priorities[subsample] -= 1  # those already sampled go first
    # Each centre keeps its first cells. The late ones are dropped at once, as sorting them would be slow.
    shortlist = np.flatnonzero(priorities < SHORTLIST_GROUPS * group_size / np.bincount(owners)[owners])
    needed_rows = shortlist[first_of_each(owners[shortlist], priorities[shortlist], 2 * group_size)]
    return Coverage(centres, owners, needed_rows)


def _missed_groups(
    points: np.ndarray,
    owners: np.ndarray,
    centres: np.ndarray,
    group_size: int,
    typical_distance: float,
    effort: float,
) -> np.ndarray:
    """Return the means of groups that lie away from every centre, by farthest-first traversal.

    A noisy cell is far from its centre too, but the mean of its neighbours is not. So a group counts if
    its mean is further from the centres than a typical cell is. The centres grow by a quarter at most.
    """
    leaves = Leaves.of(points, np.arange(len(points)), owners)
    groups = nearest_by_leaves(leaves, leaves, group_size, effort).rows
    means = by_rows(groups, 1 / groups.shape[1], len(points)) @ points
    gaps = nearest(means, centres, 1).distances[:, 0]
    is_far = gaps > typical_distance
    means, gaps = means[is_far].astype(float), gaps[is_far]
    missed: list[int] = []
    while len(missed) < len(centres) / 4 and gaps.max(initial=0) > typical_distance:
        farthest = int(gaps.argmax())
        missed.append(farthest)
        gaps = np.minimum(gaps, cdist(means[farthest, None], means)[0])
    return means[missed]
