"""Group the unmatched cells into populations, within each sample and across samples.

Landmarks are clustered by average linkage, on the cosine distance between their random walks' end points.
"""

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from sgw._method.geometry.neighbors import nearest, squared_distances
from sgw._method.geometry.priorities import first_of_each
from sgw._runtime.csr import by_rows
from sgw._settings import Settings

N_NEIGHBORS = 10  # of a cell, in the graph that links the landmarks
CELLS_PER_LANDMARK = 40  # at most, in that graph
UNJOINABLE_DISTANCE = 1e12  # a distance at which two populations are not joined, whatever the others'
N_STEPS = 16  # with fewer, the walks from the two ends of a branch never meet


def populations(
    points: np.ndarray, landmarks: np.ndarray, is_unmatched: np.ndarray, fewest: int, settings: Settings
) -> list[np.ndarray]:
    """Return the rows of each unmatched population, the largest first. Scattered cells are in none."""
    rows, unmatched_landmarks = np.flatnonzero(is_unmatched), landmarks[is_unmatched[landmarks]]
    if len(rows) < fewest or not len(unmatched_landmarks):
        return []
    owners = landmarks[nearest(points[rows], points[landmarks], 1)[0][:, 0]]
    rows = rows[is_unmatched[owners]]  # the cells whose nearest landmark is unmatched too
    owners = np.unique(owners[is_unmatched[owners]], return_inverse=True)[1]
    clusters = np.zeros(owners.max() + 1, int)
    if len(clusters) > 1:
        sample = first_of_each(owners, rows, CELLS_PER_LANDMARK)
        neighbors = nearest(points[rows[sample]], points[rows[sample]], N_NEIGHBORS)[0]
        members = by_rows(owners[sample, None], 1, len(clusters))
        contacts = (members.T @ by_rows(neighbors, 1, len(sample)) @ members).toarray().astype(float)
        contacts += contacts.T
        walk_ends = np.linalg.matrix_power(contacts / contacts.sum(axis=1, keepdims=True), N_STEPS)
        tree = linkage(pdist(walk_ends, "cosine").clip(0), "average")
        clusters = fcluster(tree, 1 - settings.min_contact, "distance")
    groups = [rows[clusters[owners] == cluster] for cluster in np.unique(clusters)]
    return sorted((cells for cells in groups if len(cells) >= fewest), key=len, reverse=True)


def same_across_samples(distances: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Give one number to populations of different samples whose distances are under 1 on average."""
    if len(np.unique(samples)) < 2:
        return np.arange(len(samples))
    # Populations of one sample are never joined.
    distances = np.where(np.equal.outer(samples, samples), UNJOINABLE_DISTANCE, distances)
    tree = linkage(distances[np.triu_indices(len(samples), 1)], "average")
    return pd.factorize(fcluster(tree, 1, "distance"))[0]


def relative_squares(centres: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the squared distance of each two centres, over the product of their gaps to the reference."""
    gaps = np.sqrt((nearest(centres, reference, 2 * N_NEIGHBORS)[1].astype(float) ** 2).mean(axis=1)) + 1e-12
    return squared_distances(centres, centres) / np.outer(gaps, gaps)
