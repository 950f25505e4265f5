"""Where to draw a side that has no UMAP."""

import numpy as np

from sgw import _store
from sgw._method.geometry.landmarks import principal_components
from sgw._method.geometry.turns import first_of_each
from sgw.pl._axes import evenly_drawn
from sgw.pl._tsne import N_NEIGHBORS, tsne

MOST_ANCHORS, FEWEST_ANCHORS = 800, 200
MOST_PLAIN_COLUMNS = 3  # points with no more are a picture already


def jointly(ends: list[_store.End], n_dimensions: int) -> tuple[list[np.ndarray], str | None] | None:
    """Return all sides in one picture, and what its axes are. None if they have no space in common."""
    common = [points for end in ends if (points := end.points_in_common) is not None]
    if len(common) < len(ends):
        return None
    places, name = _picture(np.vstack(common), ends, MOST_ANCHORS, n_dimensions)
    return np.split(places, np.cumsum([len(points) for points in common[:-1]])), name and f"joint {name}"


def separately(
    pairings: list[_store.Pairing], given: list[np.ndarray | None], n_dimensions: int
) -> tuple[list[np.ndarray], list[str | None]]:
    """Fill in a picture for each side that has none, turned like its partner's. Say what the axes are."""
    ends = _store.sides_of(pairings)
    # A picture costs the square of its anchors, so this many cost together what one would.
    n_missing = sum(places is None for places in given)
    n_anchors = max(int(MOST_ANCHORS / np.sqrt(n_missing)), FEWEST_ANCHORS)
    embeddings: list[np.ndarray] = []
    names: list[str | None] = []
    for index, (end, places) in enumerate(zip(ends, given, strict=True)):
        name = None
        if places is None:
            places, name = _picture(end.points, [end], n_anchors, n_dimensions)
        if name is not None:  # the user's coordinates are not turned
            for pairing in pairings:
                if pairing.second is end and index and pairings[0].first is ends[0]:
                    places = _turned(places, pairing, embeddings[0])
                elif pairing.first is end and (theirs := given[1]) is not None:
                    places = _turned(places, pairing.turned(), theirs)
        embeddings.append(places)
        names.append(name)
    return embeddings, names


def _notable_cells(ends: list[_store.End]) -> np.ndarray:
    """Return rows of the stacked sides: a few of each population that may be new, and then the landmarks."""
    members, landmarks, start = [np.zeros(0, int)], [], 0
    for end in ends:
        if (populations := end.populations) is not None:
            turns = evenly_drawn(len(populations), len(populations))
            rows = first_of_each(populations, turns, N_NEIGHBORS)
            members.append(start + rows[populations[rows] >= 0])
        landmarks.append(start + end.landmarks[end.landmarks >= 0])
        start += len(end.cells)
    # Shuffled, so that no side is left out if there are too many.
    kinds = np.concatenate(members), np.concatenate(landmarks)
    return np.concatenate([rows[evenly_drawn(len(rows), len(rows))] for rows in kinds])


def _picture(
    points: np.ndarray, ends: list[_store.End], n_anchors: int, n_dimensions: int
) -> tuple[np.ndarray, str | None]:
    """Return the points in at most so many dimensions, and the name of what brought them there."""
    if points.shape[1] <= n_dimensions:
        return points.astype(float), None
    if points.shape[1] > MOST_PLAIN_COLUMNS:
        places = tsne(points, _notable_cells(ends), n_anchors, n_dimensions)
        if places is not None:
            return places, "t-SNE"
    return principal_components(points.astype(float), n_dimensions), "principal components"


def _turned(points: np.ndarray, pairing: _store.Pairing, partners: np.ndarray) -> np.ndarray:
    """Look at the second side's points from where they are most like their partners."""
    masses, partners = pairing.plan.sum(axis=1).A1, np.nan_to_num(partners)
    if not masses.any() or points.shape[1] < partners.shape[1]:
        return points
    covariance = (pairing.plan @ points).T @ (partners - masses @ partners / masses.sum())
    left, _, right = np.linalg.svd(covariance, full_matrices=False)
    return points @ left @ right
