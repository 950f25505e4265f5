"""A quick t-SNE: lay out a few hundred centroids, and place each cell among its nearest.

A centroid is the k-means centre of a few cells. With affinities p, the layout y and the Student-t kernel
w_ij = 1 / (1 + |y_i - y_j|^2), gradient descent with momentum follows the force

    F_i = sum_j (exaggeration * p_ij * (1 - ATTRACTION_FADE * w_ij) - w_ij / sum(w)) * w_ij * (y_j - y_i).

scikit-learn's takes several times as long, and cannot keep the attraction that holds a trajectory together.
"""

import numpy as np

from sgw._method.geometry.landmarks import principal_components
from sgw._method.geometry.neighbors import nearest, settle, squared_distances
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.chunks import spans
from sgw.pl._axes import fixed_sample

CELLS_PER_CENTROID = 10  # in the sample that k-means runs on
K_MEANS_STEPS = 3
N_NEIGHBORS = 15  # the centroids that attract each centroid
EXAGGERATIONS = [4.0] * 50 + [1.5] * 150  # of the attraction at each step; 1 would tear a trajectory
ATTRACTION_FADE = 0.9  # the share of it that is lost up close, or a small island would shrink to a speck
MOMENTUM = 0.8
GRAVITY = 0.001  # keeps islands near, so that they are drawn large
N_NEAREST_CENTROIDS = 10  # among which a cell is placed
CELLS_PER_CHUNK = 2**15
ISLAND_WIDTH = 5.0  # in the layout, centroids further apart than this seldom belong to one population


def tsne(points: np.ndarray, notable: np.ndarray, n_centroids: int, n_dimensions: int) -> np.ndarray | None:
    """Return the cells' positions in the layout. None if the cells are too few to have neighbourhoods."""
    with one_blas_thread():  # the descent would magnify the rounding of another number of threads
        centroids = _centroids(points, notable, n_centroids)
        if len(centroids) < 3 * N_NEIGHBORS:
            return None
        start = principal_components(centroids.astype(float), n_dimensions)
        layout = _descend(_affinities(centroids), start / start.std())
        chunks = spans(len(points), CELLS_PER_CHUNK)
        return np.vstack([_among_centroids(points[chunk], centroids, layout) for chunk in chunks])


def _centroids(points: np.ndarray, notable: np.ndarray, n_centroids: int) -> np.ndarray:
    """Return k-means centres. Up to half start at `notable` cells, which a random sample could miss."""
    notable = notable[: n_centroids // 2]
    drawn = fixed_sample(len(points), CELLS_PER_CENTROID * n_centroids)
    seeds = np.union1d(notable, drawn[: n_centroids - len(notable)])
    sample = np.union1d(notable, drawn)
    return settle(points[sample], np.unique(points[seeds], axis=0), K_MEANS_STEPS)


def _affinities(centroids: np.ndarray) -> np.ndarray:
    """Weigh each centroid's neighbours by their rank, which needs no bandwidth."""
    neighbors = nearest(centroids, centroids, N_NEIGHBORS + 1)[0][:, 1:]
    weights = np.zeros((len(centroids), len(centroids)), np.float32)
    np.put_along_axis(weights, neighbors, 1 / (2 + np.arange(N_NEIGHBORS)), axis=1)
    weights = weights + weights.T
    return weights / weights.sum()


def _descend(affinities: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Let neighbours attract and all centroids repel each other."""
    layout = start.astype(np.float32)
    velocity = np.zeros_like(layout)
    for exaggeration in EXAGGERATIONS:
        kernel = 1 / (1 + squared_distances(layout, layout).astype(np.float32))
        np.fill_diagonal(kernel, 0)
        attraction = exaggeration * affinities * (1 - ATTRACTION_FADE * kernel)
        pulls = (attraction - kernel / kernel.sum()) * kernel
        forces = pulls @ layout - pulls.sum(axis=1, keepdims=True) * layout
        velocity = MOMENTUM * velocity + len(layout) / exaggeration * forces - GRAVITY * layout
        layout += velocity
    return layout


def _among_centroids(points: np.ndarray, centroids: np.ndarray, layout: np.ndarray) -> np.ndarray:
    """Put each cell at a weighted mean of the positions of its nearest centroids."""
    rows, distances = nearest(points, centroids, N_NEAREST_CENTROIDS)
    # The furthest counts for next to nothing, so that a cell does not jump where its centroids change.
    weights = 1.001 * distances[:, -1:] - distances + 1e-12
    # A centroid on another island than the nearest would strand the cell between them.
    gaps = np.linalg.norm(layout[rows] - layout[rows[:, :1]], axis=2)
    weights /= 1 + (gaps / ISLAND_WIDTH) ** 4
    return np.einsum("ca,cad->cd", weights / weights.sum(axis=1, keepdims=True), layout[rows], dtype=float)
