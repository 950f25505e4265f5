"""A quick t-SNE: lay out a few hundred anchors, and place each cell among its nearest.

scikit-learn's takes several times as long, and cannot keep the attraction that holds a trajectory together.
"""

import numpy as np

from sgw._method.geometry.landmarks import principal_components
from sgw._method.geometry.neighbors import nearest, settle, squared_distances
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.chunks import spans
from sgw.pl._axes import evenly_drawn

CELLS_AN_ANCHOR, SETTLING_STEPS = 10, 3
N_NEIGHBORS = 15
EXAGGERATIONS = [4.0] * 50 + [1.5] * 150  # of the attraction at each step; 1 would tear a trajectory
MOMENTUM = 0.8
GRAVITY = 0.001  # keeps islands near, so that they are drawn large
NEAREST_ANCHORS, CELLS_A_CHUNK = 10, 2**15
REACH = 5.0  # in the layout, anchors further apart than this seldom belong to one population


def tsne(points: np.ndarray, notable: np.ndarray, n_anchors: int, n_dimensions: int) -> np.ndarray | None:
    """Return places at which populations lie apart. None if the cells are too few to have neighbourhoods."""
    with one_blas_thread():  # the descent would magnify the rounding of another number of threads
        anchors = _anchors(points, notable, n_anchors)
        if len(anchors) < 3 * N_NEIGHBORS:
            return None
        start = principal_components(anchors.astype(float), n_dimensions)
        places = _descend(_affinities(anchors), start / start.std())
        chunks = spans(len(points), CELLS_A_CHUNK)
        return np.vstack([_among_anchors(points[chunk], anchors, places) for chunk in chunks])


def _anchors(points: np.ndarray, notable: np.ndarray, count: int) -> np.ndarray:
    """Return centres of small groups of cells. The first `notable` cells find what a draw would miss."""
    notable = notable[: count // 2]
    drawn = evenly_drawn(len(points), CELLS_AN_ANCHOR * count)
    seeds = np.union1d(notable, drawn[: count - len(notable)])
    sample = np.union1d(notable, drawn)
    return settle(points[sample], np.unique(points[seeds], axis=0), SETTLING_STEPS)


def _affinities(anchors: np.ndarray) -> np.ndarray:
    """Weigh each anchor's neighbours by their rank, which needs no bandwidth."""
    neighbors = nearest(anchors, anchors, N_NEIGHBORS + 1)[0][:, 1:]
    weights = np.zeros((len(anchors), len(anchors)), np.float32)
    np.put_along_axis(weights, neighbors, 1 / (2 + np.arange(N_NEIGHBORS)), axis=1)
    weights = weights + weights.T
    return weights / weights.sum()


def _descend(affinities: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Let neighbours attract and all anchors repel each other."""
    places = start.astype(np.float32)
    velocity = np.zeros_like(places)
    for exaggeration in EXAGGERATIONS:
        kernel = 1 / (1 + squared_distances(places, places).astype(np.float32))
        np.fill_diagonal(kernel, 0)
        # Attraction fades up close, or a small island would shrink to a speck.
        attraction = exaggeration * affinities * (1 - 0.9 * kernel)
        pulls = (attraction - kernel / kernel.sum()) * kernel
        forces = pulls @ places - pulls.sum(axis=1, keepdims=True) * places
        velocity = MOMENTUM * velocity + len(places) / exaggeration * forces - GRAVITY * places
        places += velocity
    return places


def _among_anchors(points: np.ndarray, anchors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Put each cell at a weighted mean of the places of its nearest anchors."""
    rows, distances = nearest(points, anchors, NEAREST_ANCHORS)
    # The furthest counts for next to nothing, so that a cell does not jump where its anchors change.
    weights = 1.001 * distances[:, -1:] - distances + 1e-12
    # An anchor on another island than the nearest would strand the cell between them.
    gaps = np.linalg.norm(places[rows] - places[rows[:, :1]], axis=2)
    weights /= 1 + (gaps / REACH) ** 4
    return np.einsum("ca,cad->cd", weights / weights.sum(axis=1, keepdims=True), places[rows], dtype=float)
