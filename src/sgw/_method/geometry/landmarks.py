"""Choose the few points that stand for all cells.

A geometric sketch (Hie et al., Cell Systems, 2019) covers the data with equal boxes, and takes a cell from
each box in turn. So it follows the data's extent and not its density, and reaches rare populations.

    by_geosketch    the authors' package: for `search="gvc"` and `pp.landmarks`
    by_grid_sketch  our faster version on a regular grid: for everything else
    by_mapper       the paper's other choice
"""

import io
from types import FunctionType, SimpleNamespace

import numpy as np

from sgw._method.geometry.neighbors import settle
from sgw._method.geometry.priorities import ranks_in_runs
from sgw._runtime.warnings import ignoring

N_SKETCHED_COMPONENTS = 8  # boxes along later principal components would be spent on lone outliers
GRID_POINTS = 1_000  # the random points that the grid is laid over; `coverage` adds the groups that they miss
BOX_COUNT_TOLERANCE = 0.25  # the share by which the grid's number of boxes may miss that of the landmarks
N_BISECTIONS = 30  # the most that the search for the side of a box takes
K_MEANS_STEPS = 8  # enough to move a seed off an outlier
MAPPER_OVERLAP = 0.3  # the share of a cube that its neighbour covers too


def principal_components(points: np.ndarray, n_components: int) -> np.ndarray:
    """Return the leading principal components, each turned so that its longer tail is positive."""
    centred = points - points.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    components = centred @ axes[:, :n_components]
    skews = (components**3).sum(axis=0)
    return components * np.where(skews < 0, -1, 1)


def by_geosketch(points: np.ndarray, n_landmarks: int, rng: np.random.Generator) -> np.ndarray:
    """Return the points that the `geosketch` package picks. They must be distinct, and more than it picks."""
    with ignoring(Warning):  # its import is noisy on newer Pythons
        from geosketch import gs_gap

    # The package draws from NumPy's global generator, and prints to stderr if no box size is just right,
    # which does no harm. A copy of its function with other globals does neither, and is safe in threads.
    replaced = {
        "np": SimpleNamespace(**vars(np) | {"random": rng}),
        "sys": SimpleNamespace(stderr=io.StringIO()),
    }
    sketch = FunctionType(gs_gap.__code__, gs_gap.__globals__ | replaced, argdefs=gs_gap.__defaults__)
    components = principal_components(points, N_SKETCHED_COMPONENTS)
    return points[sketch(components, n_landmarks, max_iter=N_BISECTIONS)]


def by_grid_sketch(points: np.ndarray, n_landmarks: int, rng: np.random.Generator) -> np.ndarray:
    """Return a geometric sketch whose boxes are those of a regular grid, which needs no loop over cells."""
    rows = rng.permutation(len(points))[: max(GRID_POINTS, 2 * n_landmarks)]
    boxes = _grid_boxes(principal_components(points[rows], N_SKETCHED_COMPONENTS), n_landmarks, rng)
    by_box = np.argsort(boxes, kind="stable")
    # Every box gives its first cell, in random order, before any gives its second.
    priorities = ranks_in_runs(boxes[by_box]) + rng.random(len(boxes))
    picked = by_box[np.argsort(priorities)[:n_landmarks]]
    return points[rows[picked]]


def _grid_boxes(points: np.ndarray, n_boxes: int, rng: np.random.Generator) -> np.ndarray:
    """Return each point's box, in a grid of which about `n_boxes` hold points. Bisection finds their size."""
    points = points - points.min(axis=0)
    hash_factors = rng.integers(2**62, size=points.shape[1])
    too_short, too_long = 0.0, float(points.max()) or 1.0
    for _ in range(N_BISECTIONS):
        box_side = (too_short + too_long) / 2
        hashes = (points / box_side).astype(np.int64) @ hash_factors
        occupied, boxes = np.unique(hashes, return_inverse=True)
        if abs(len(occupied) - n_boxes) <= BOX_COUNT_TOLERANCE * n_boxes:
            break
        if len(occupied) > n_boxes:
            too_short = box_side
        else:
            too_long = box_side
    return boxes


def settled(points: np.ndarray, sketch: np.ndarray) -> np.ndarray:
    """Move a sketch off the outliers that it favours, by a few steps of k-means."""
    return settle(points, sketch, K_MEANS_STEPS)


def by_mapper(points: np.ndarray, n_landmarks: int, rng: np.random.Generator) -> np.ndarray:
    """Return the centroids of Mapper's clusters, about `n_landmarks` of them and no more.

    The lens is the leading two principal components. The cover gets finer until half as many cubes hold
    cells, and each cube is split by k-means, which needs no radius and leaves out no cell as noise.
    """
    with ignoring(Warning):  # its import is noisy on newer Pythons
        from kmapper import Cover

    lens = principal_components(points, 2)
    lens = lens[:, np.ptp(lens, axis=0) > 1e-6 * np.ptp(lens)]  # a constant column would repeat cubes
    numbered = np.column_stack([np.arange(len(points)), lens])
    cubes_an_axis, cubes = 1, [numbered]
    while len(cubes) < n_landmarks / 2 and cubes_an_axis < n_landmarks:
        cubes_an_axis = int(np.ceil(1.2 * cubes_an_axis))
        cubes = Cover(n_cubes=cubes_an_axis, perc_overlap=MAPPER_OVERLAP).fit_transform(numbered)
    # Each cube gets one cluster, and the rest are shared out by size.
    n_spare = max(n_landmarks - len(cubes), 0)
    n_members = sum(len(cube) for cube in cubes)
    clusters = []
    for cube in cubes:
        members = points[rng.permutation(cube[:, 0].astype(int))]
        n_clusters = 1 + n_spare * len(cube) // n_members
        clusters.append(settled(members, members[:n_clusters]))
    centroids = np.vstack(clusters)
    return centroids[np.sort(rng.permutation(len(centroids))[:n_landmarks])]
