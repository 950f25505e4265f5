"""Where to draw a side that has no UMAP."""

from typing import NamedTuple

import numpy as np

from sgw import _store
from sgw._method.geometry.landmarks import principal_components
from sgw._method.geometry.priorities import first_of_each
from sgw.pl._axes import fixed_shuffle
from sgw.pl._tsne import N_NEIGHBORS, tsne

MAX_CENTROIDS = 800  # the points that a t-SNE lays out, see `_tsne`
MIN_CENTROIDS = 200  # when many sides each get a t-SNE
MAX_PLAIN_COLUMNS = 3  # points with no more keep their shape: they get a PCA at most, and no t-SNE


class Embeddings(NamedTuple):
    """Where to draw the cells of each side."""

    points: list[np.ndarray]
    methods: list[str | None]  # what computed them, such as "t-SNE"; None for points taken as they were
    is_joint: bool  # whether all sides lie in one embedding


def embed_jointly(ends: list[_store.End], n_dimensions: int) -> Embeddings | None:
    """Embed all sides together. None if they have no space in common."""
    common = [points for end in ends if (points := end.points_in_common) is not None]
    if len(common) < len(ends):
        return None
    stacked, method = _embed(np.vstack(common), ends, MAX_CENTROIDS, n_dimensions)
    boundaries = np.cumsum([len(points) for points in common[:-1]])
    joint_method = None if method is None else f"joint {method}"
    return Embeddings(np.split(stacked, boundaries), [joint_method] * len(ends), is_joint=True)


def embed_separately(
    pairings: list[_store.Pairing], stored: list[np.ndarray | None], n_dimensions: int
) -> Embeddings:
    """Embed each side that has no `stored` embedding, and rotate it to resemble its partner's."""
    ends = _store.sides_of(pairings)
    # A t-SNE costs the square of its centroids, so this many cost together what one would.
    n_missing = sum(points is None for points in stored)
    n_centroids = max(int(MAX_CENTROIDS / np.sqrt(n_missing)), MIN_CENTROIDS)
    embeddings: list[np.ndarray] = []
    methods: list[str | None] = []
    for index, (end, points) in enumerate(zip(ends, stored, strict=True)):
        method = None
        if points is None:
            points, method = _embed(end.points, [end], n_centroids, n_dimensions)
        if method is not None:  # the user's coordinates are not rotated
            for pairing in pairings:
                if pairing.second is end and index and pairings[0].first is ends[0]:
                    points = _rotate_to_partners(points, pairing, embeddings[0])
                elif pairing.first is end and (second_points := stored[1]) is not None:
                    points = _rotate_to_partners(points, pairing.turned(), second_points)
        embeddings.append(points)
        methods.append(method)
    return Embeddings(embeddings, methods, is_joint=False)


def _notable_cells(ends: list[_store.End]) -> np.ndarray:
    """Return rows of the stacked sides: a few of each population that may be new, and then the landmarks."""
    members = [np.zeros(0, int)]
    landmarks = []
    start = 0
    for end in ends:
        if (populations := end.populations) is not None:
            random_ranks = fixed_shuffle(len(populations))
            rows = first_of_each(populations, random_ranks, N_NEIGHBORS)
            members.append(start + rows[populations[rows] >= 0])
        landmarks.append(start + end.landmarks[end.landmarks >= 0])
        start += len(end.cells)
    # Shuffled, so that no side is left out if there are too many.
    by_priority = np.concatenate(members), np.concatenate(landmarks)
    return np.concatenate([rows[fixed_shuffle(len(rows))] for rows in by_priority])


def _embed(
    points: np.ndarray, ends: list[_store.End], n_centroids: int, n_dimensions: int
) -> tuple[np.ndarray, str | None]:
    """Return the points in at most so many dimensions, and the name of what brought them there."""
    if points.shape[1] <= n_dimensions:
        return points.astype(float), None
    if points.shape[1] > MAX_PLAIN_COLUMNS:
        layout = tsne(points, _notable_cells(ends), n_centroids, n_dimensions)
        if layout is not None:
            return layout, "t-SNE"
    return principal_components(points.astype(float), n_dimensions), "principal components"


def _rotate_to_partners(points: np.ndarray, pairing: _store.Pairing, partners: np.ndarray) -> np.ndarray:
    """Rotate or mirror the second side onto the first: orthogonal Procrustes, weighted by the coupling."""
    masses = pairing.plan.sum(axis=1).A1
    partners = np.nan_to_num(partners)
    if not masses.any() or points.shape[1] < partners.shape[1]:
        return points
    centred_partners = partners - masses @ partners / masses.sum()
    covariance = (pairing.plan @ points).T @ centred_partners
    left, _, right = np.linalg.svd(covariance, full_matrices=False)
    return points @ left @ right
