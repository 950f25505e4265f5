"""Choose the few points that stand for all cells."""

import numpy as np

from sgw._method.geometry.neighbors import settle
from sgw._method.geometry.turns import ranks_in_runs
from sgw._runtime.warnings import ignoring

SKETCHED_POINTS, SKETCHED_DIMENSIONS, N_BISECTIONS = 1_000, 8, 30
SETTLING_STEPS = 8
MAPPER_OVERLAP = 0.3


def principal_components(points: np.ndarray, n_components: int) -> np.ndarray:
    """Return the leading principal components, each turned so that its longer tail is positive."""
    centred = points - points.mean(axis=0)
    components = centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :n_components]
    return components * np.where((components**3).sum(axis=0) < 0, -1, 1)


def by_geosketch(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return points that cover the data evenly, whatever its density: one from each of about `count` boxes.

    This is the geometric sketch of Hie et al. (2019). Their package loops in Python, and draws from NumPy's
    global generator.
    """
    rows = rng.permutation(len(points))[: max(SKETCHED_POINTS, 2 * count)]
    components = principal_components(points[rows], SKETCHED_DIMENSIONS)
    components -= components.min(axis=0)
    hashes = rng.integers(2**62, size=components.shape[1])
    short, long = 0.0, float(components.max()) or 1.0  # bounds on the side of a box
    for _ in range(N_BISECTIONS):
        side = (short + long) / 2
        boxes = np.unique((components / side).astype(np.int64) @ hashes, return_inverse=True)[1]
        if abs(boxes.max() + 1 - count) <= count / 4:
            break
        short, long = (side, long) if boxes.max() >= count else (short, side)
    order = np.argsort(boxes, kind="stable")
    turns = ranks_in_runs(boxes[order])
    return points[rows[order[np.argsort(turns + rng.random(len(turns)))[:count]]]]


def by_settled_geosketch(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Move a geometric sketch off the outliers that it favours, by a few steps of k-means."""
    return settle(points, by_geosketch(points, count, rng), SETTLING_STEPS)


def by_mapper(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the centroids of Mapper's clusters, about `count` of them and no more.

    The lens is the leading two principal components. The cover gets finer until half of `count` cubes hold
    cells, and each cube is split by k-means, which needs no radius and leaves out no cell as noise.
    """
    with ignoring(Warning):  # kmapper's import is noisy on newer Pythons
        from kmapper import Cover

    lens = principal_components(points, 2)
    lens = lens[:, np.ptp(lens, axis=0) > 1e-6 * np.ptp(lens)]  # a constant column would repeat cubes
    numbered = np.column_stack([np.arange(len(points)), lens])
    n_cubes, cubes = 1, [numbered]
    while len(cubes) < count / 2 and n_cubes < count:
        n_cubes = int(np.ceil(1.2 * n_cubes))
        cubes = Cover(n_cubes=n_cubes, perc_overlap=MAPPER_OVERLAP).fit_transform(numbered)
    total = sum(len(cube) for cube in cubes)
    clusters = []
    for cube in cubes:
        members = points[rng.permutation(cube[:, 0].astype(int))]
        n_clusters = 1 + max(count - len(cubes), 0) * len(cube) // total
        clusters.append(settle(members, members[:n_clusters], SETTLING_STEPS))
    centroids = np.vstack(clusters)
    return centroids[np.sort(rng.permutation(len(centroids))[:count])]
