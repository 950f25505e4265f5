"""Split the vote of a cell that lies part of the way to another type, as a doublet does.

All its neighbours may be of the nearer type, so a vote alone would be sure of it.
"""

import numpy as np
from scipy import sparse

from sgw._method.geometry.neighbors import squared_distances
from sgw._method.matching.evidence import graded
from sgw._runtime.csr import scaled_rows
from sgw._settings import Settings

MOST_TYPES, CELLS_FOR_MEDIANS = 30, 1_000
MAD_TO_DEVIATION = 1.4826
MOST_SPLIT = 0.4  # under a half, so that the label stands


def with_mixtures_split(
    votes: sparse.csr_matrix, points: np.ndarray, settings: Settings
) -> sparse.csr_matrix:
    """Return cells x classes, given the same and the cells' points.

    A type lies at the median of the cells that got its label, so that the batch effect plays no part.
    """
    totals = votes @ np.ones(votes.shape[1])
    labels = np.where(totals > 0, _leading_columns(votes), -1)
    sizes = np.bincount(labels + 1, minlength=votes.shape[1] + 1)[1:]
    types = np.argsort(-sizes, kind="stable")[
        : min(MOST_TYPES, np.sum(sizes >= settings.smallest_population))
    ]
    if len(types) < 2:
        return votes
    members = [np.flatnonzero(labels == label) for label in types]
    # Chosen by their values, lest the order of the cells have a say.
    keys = np.einsum("ij,ij->i", points, points)
    samples = [cells[np.argsort(keys[cells])[:: len(cells) // CELLS_FOR_MEDIANS + 1]] for cells in members]
    centres = np.array([np.median(points[cells], axis=0) for cells in samples])
    lengths_squared = squared_distances(centres, centres) + 1e-12

    splits, others = np.zeros(len(labels)), np.zeros(len(labels), int)
    for index, (cells, sample) in enumerate(zip(members, samples, strict=True)):
        ways = ((centres - centres[index]).T / lengths_squared[index]).astype(np.float32)
        usual = points[sample] @ ways
        middles = np.median(usual, axis=0)
        deviations = MAD_TO_DEVIATION * np.median(np.abs(usual - middles), axis=0)
        # Between sister types, cells lie anywhere.
        limits = np.maximum(settings.mixture_deviations * deviations, settings.least_mixed)
        ratios = (points[cells] @ ways - middles) / limits
        splits[cells] = MOST_SPLIT * graded(np.maximum(ratios.max(axis=1), 0) ** 2)
        others[cells] = types[ratios.argmax(axis=1)]
    splits[splits < settings.least_split] = 0
    moved = sparse.csr_matrix((splits * totals, others, np.arange(len(labels) + 1)), votes.shape)
    return scaled_rows(votes, 1 - splits) + moved


def _leading_columns(votes: sparse.csr_matrix) -> np.ndarray:
    """Return the column of each row's largest value, and 0 for an empty row."""
    lengths, columns = np.diff(votes.indptr), np.zeros(votes.shape[0], int)
    if votes.nnz:
        largest = np.maximum.reduceat(votes.data, votes.indptr[:-1][lengths > 0])
        is_largest = votes.data == np.repeat(largest, lengths[lengths > 0])
        columns[np.repeat(np.arange(len(lengths)), lengths)[is_largest]] = votes.indices[is_largest]
    return columns
