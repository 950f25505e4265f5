"""Split the vote of a cell that lies part of the way to another type, as a doublet does.

All its neighbours may be of the nearer type, so a vote alone would be sure of it. The cell is projected
on the line from its type's centre to each other type's, on which they are 1 apart. Then

    ratio = (projection - its type's median) / max(mixture_deviations * robust deviation, min_mixed)

and the type with the largest ratio gets the share `MAX_SPLIT * graded(ratio ** 2)` of the vote.
"""

import numpy as np
from scipy import sparse

from sgw._method.geometry.neighbors import squared_distances
from sgw._method.matching.evidence import graded
from sgw._runtime.csr import scaled_rows
from sgw._settings import Settings

MAX_TYPES = 30  # only the largest take part
MAX_CELLS_FOR_MEDIANS = 1_000  # of each type
MAD_TO_DEVIATION = 1.4826  # a normal distribution's standard deviation over its median absolute deviation
MAX_SPLIT = 0.4  # under a half, so that the label stands


def with_mixtures_split(
    votes: sparse.csr_matrix, points: np.ndarray, settings: Settings
) -> sparse.csr_matrix:
    """Return cells x classes, given the same and the cells' points.

    A type lies at the median of the cells that got its label, so that the batch effect plays no part.
    """
    totals = votes @ np.ones(votes.shape[1])
    labels = np.where(totals > 0, _leading_columns(votes), -1)
    sizes = np.bincount(labels + 1, minlength=votes.shape[1] + 1)[1:]
    n_types = min(MAX_TYPES, np.sum(sizes >= settings.smallest_population))
    types = np.argsort(-sizes, kind="stable")[:n_types]
    if len(types) < 2:
        return votes
    members = [np.flatnonzero(labels == label) for label in types]
    # Cells are sampled in the order of their squared norms, so that their stored order plays no part.
    squared_norms = np.einsum("ij,ij->i", points, points)
    samples = [
        cells[np.argsort(squared_norms[cells])[:: len(cells) // MAX_CELLS_FOR_MEDIANS + 1]]
        for cells in members
    ]
    centres = np.array([np.median(points[cells], axis=0) for cells in samples])
    squared_gaps = squared_distances(centres, centres) + 1e-12

    splits = np.zeros(len(labels))
    second_types = np.zeros(len(labels), int)
    for index, (cells, sample) in enumerate(zip(members, samples, strict=True)):
        directions = ((centres - centres[index]).T / squared_gaps[index]).astype(np.float32)
        projections = points[sample] @ directions  # cells x types
        medians = np.median(projections, axis=0)
        deviations = MAD_TO_DEVIATION * np.median(np.abs(projections - medians), axis=0)
        # The limit grows with the spread, since cells lie anywhere between sister types.
        limits = np.maximum(settings.mixture_deviations * deviations, settings.min_mixed)
        ratios = (points[cells] @ directions - medians) / limits
        splits[cells] = MAX_SPLIT * graded(np.maximum(ratios.max(axis=1), 0) ** 2)
        second_types[cells] = types[ratios.argmax(axis=1)]
    splits[splits < settings.min_split] = 0
    moved = sparse.csr_matrix((splits * totals, second_types, np.arange(len(labels) + 1)), votes.shape)
    return scaled_rows(votes, 1 - splits) + moved


def _leading_columns(votes: sparse.csr_matrix) -> np.ndarray:
    """Return the column of each row's largest value (the last stored, in a tie), and 0 for an empty row."""
    lengths = np.diff(votes.indptr)
    columns = np.zeros(votes.shape[0], int)
    if votes.nnz:
        largest = np.maximum.reduceat(votes.data, votes.indptr[:-1][lengths > 0])
        is_largest = votes.data == np.repeat(largest, lengths[lengths > 0])
        columns[np.repeat(np.arange(len(lengths)), lengths)[is_largest]] = votes.indices[is_largest]
    return columns
