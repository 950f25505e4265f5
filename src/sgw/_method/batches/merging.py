"""Move any number of batches into one space, by one least-squares fit over their landmarks.

Mutual nearest neighbours among the landmarks x of two batches are anchors, with weights w. The moves m
minimise

    sum_anchors w_ij |x_i + m_i - x_j - m_j|^2 + sum_batches trace(m' K^-1 m)

where K is a batch's Gaussian process prior: one shift, plus a smooth bend. Cells follow their landmarks, so
distances within a population stay as they were.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack

from sgw._method.geometry.leaves import Leaves
from sgw._method.geometry.neighbors import means_by_label, nearest_by_leaves, squared_distances
from sgw._method.geometry.populations import exp_kernel, population_width
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import unit_rows
from sgw._method.matching.metric import LearnedMetric, nearest_pairs, noise_scatter, whitening
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

N_ROUNDS = 3  # of anchoring and moving
N_SWEEPS = 14  # of block Jacobi, in each solve for the moves
STRIDES = 1, 2, 3, 5, 8, 13  # among many batches, each is compared with those so far before and after it
N_SEARCHED = 32  # neighbours among which a landmark's nearest of another batch is sought
LANDMARKS_MEASURED = 500  # at most, to find the width of a population
MIN_COSINE = 0.5  # of two batches' anchors, in the median, for their usual length to apply


@dataclass(frozen=True)
class Merging:
    """The anchors among the landmarks of all batches, which are numbered in turn."""

    spaces: list[Space]
    anchors: sparse.csr_matrix  # symmetric weights
    responses: list[np.ndarray]  # for each batch: from the pulls on its landmarks to their moves

    @classmethod
    def of(
        cls,
        spaces: list[Space],
        admitted: list[np.ndarray],
        settings: Settings,
        *,
        starts: list[np.ndarray] | None = None,
        is_first_fixed: bool = False,
        n_rounds: int = N_ROUNDS,
    ) -> Self:
        """Anchor and move by turns. Only `admitted` landmarks anchor, at first from their `starts`."""
        whitener = whitening(noise_scatter(spaces, settings))
        origins = [space.positions @ whitener for space in spaces]  # whitened, before any move
        sample = np.vstack(origins)[:: sum(map(len, origins)) // LANDMARKS_MEASURED + 1]
        width = population_width(squared_distances(sample, sample), settings)
        priors = [
            _prior(origin, width, 0 if is_first_fixed and not index else settings.batch_flexibility)
            for index, origin in enumerate(origins)
        ]
        positions = origins if starts is None else [start @ whitener for start in starts]
        for rounds_left in reversed(range(n_rounds)):
            anchors = _anchors(origins, positions, admitted, settings)
            degrees = np.split(anchors.sum(axis=1).A1, np.cumsum([len(origin) for origin in origins])[:-1])
            responses = thread_map(lambda arguments: _response(*arguments), zip(priors, degrees, strict=True))
            merging = cls(spaces, anchors, responses)
            if rounds_left:
                positions = [
                    origin + move for origin, move in zip(origins, merging.moves(origins), strict=True)
                ]
        return merging

    @classmethod
    def after(
        cls,
        spaces: list[Space],
        plans: list[sparse.csr_matrix],
        metrics: list[LearnedMetric | None],
        is_first_fixed: bool = False,
    ) -> Self:
        """Merge the populations that were matched, starting from the metrics in which they were.

        Each space has the columns of one plan. An extra space comes first and has the rows of all plans.
        """
        are_matched = [plan.getnnz(axis=0) > 0 for plan in plans]
        if len(spaces) > len(plans):
            are_matched.insert(0, np.any([plan.getnnz(axis=1) > 0 for plan in plans], axis=0))
            metrics = [None, *metrics]
        starts = [
            space.positions if metric is None else metric.moved(space.positions)
            for space, metric in zip(spaces, metrics, strict=True)
        ]
        admitted = [
            means_by_label(1.0 * is_matched[:, None], space.landmark_of_cell)[:, 0] > 0.5
            for is_matched, space in zip(are_matched, spaces, strict=True)
        ]
        return cls.of(spaces, admitted, spaces[0].settings, starts=starts, is_first_fixed=is_first_fixed)

    def moved(self, points: list[np.ndarray]) -> list[np.ndarray]:
        """Take the batch effects out of the spaces' points, or of any other coordinates of their cells."""
        moves = self.moves(
            [space.to_landmarks(cells) for space, cells in zip(self.spaces, points, strict=True)]
        )
        return [
            cells + space.to_cells(move)
            for space, cells, move in zip(self.spaces, points, moves, strict=True)
        ]

    def shifts(self) -> np.ndarray:
        """Return the square of how far each batch moves as a whole."""
        moves = self.moves([space.positions for space in self.spaces])
        return np.array(
            [np.sum((space.weights @ move) ** 2) for space, move in zip(self.spaces, moves, strict=True)]
        )

    def moves(self, positions: list[np.ndarray]) -> list[np.ndarray]:
        """Solve for the moves by damped block Jacobi sweeps, so that the batches' order cannot matter.

        Nesterov momentum is added: a study's donors anchor each other, and so move only slowly as a group.
        """
        origins = np.vstack(positions)
        bounds = np.cumsum([len(batch) for batch in positions])[:-1]
        moves = lookahead = np.zeros(origins.shape, np.float32)
        anchors = self.anchors.astype(np.float32)
        initial_pulls = (self.anchors @ origins - self.anchors.sum(axis=1).A * origins).astype(np.float32)
        for sweep in range(N_SWEEPS):
            pulls = np.split(anchors @ lookahead + initial_pulls, bounds)
            previous = moves
            moves = (lookahead + np.vstack(list(map(np.matmul, self.responses, pulls)))) / 2
            lookahead = moves + sweep / (sweep + 3) * (moves - previous)
        return np.split(moves, bounds)


def _prior(positions: np.ndarray, width: float, flexibility: float) -> np.ndarray:
    """Return the covariance of a batch's moves: one shift, and a smooth bend."""
    return flexibility * (1 + exp_kernel(squared_distances(positions, positions) / width))


def _response(prior: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix of a Gaussian process regression, whose observations count by `weights`."""
    if not prior.any():
        return prior
    return lapack.sgesv(np.eye(len(prior), dtype=np.float32) + prior * weights.astype(np.float32), prior)[2]


def _anchors(
    origins: list[np.ndarray], positions: list[np.ndarray], admitted: list[np.ndarray], settings: Settings
) -> sparse.csr_matrix:
    """Weight mutual nearest neighbours, so that a landmark's weights sum to about 1 if all are short."""
    stacked = np.vstack(positions)
    rows, columns = _mutual_pairs(positions, settings)
    is_admitted = np.concatenate(admitted)[[rows, columns]].all(axis=0)
    rows, columns = rows[is_admitted], columns[is_admitted]
    if not len(rows):
        return sparse.csr_matrix((len(stacked),) * 2)
    offsets = (first - second for first, second in _ends(stacked, rows, columns))
    squares = np.concatenate([np.einsum("ij,ij->i", offset, offset) for offset in offsets])
    n_anchors = np.bincount(np.r_[rows, columns])
    # A type that one of two batches lacks anchors to its sister. Such long anchors must not pull.
    relative_squares = squares / _usual_squares(origins, rows, columns, squares)
    weights = 1 / (1 + relative_squares**2) / np.sqrt(n_anchors[rows] * n_anchors[columns])
    upper = sparse.csr_matrix((weights, (rows, columns)), (len(stacked),) * 2)
    return upper + upper.T


def _ends(
    points: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the points at both ends of the anchors, a few at a time: all at once would fill the memory."""
    for span in spans(len(rows), 2**11):
        yield points.take(rows[span], axis=0), points.take(columns[span], axis=0)


def _usual_squares(
    origins: list[np.ndarray], rows: np.ndarray, columns: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Return each anchor's typical squared length: the overall median, or its two batches' if larger.

    Two studies lie further apart than two donors, but so do two tissues. So the batches' median applies only
    if the anchors' ends lie in similar directions from their batches' means, as they do for studies.
    """
    batches = np.repeat(np.arange(len(origins)), list(map(len, origins)))
    directions = np.vstack([unit_rows(origin - origin.mean(axis=0)) for origin in origins])
    cosines = np.concatenate([np.einsum("ij,ij->i", *ends) for ends in _ends(directions, rows, columns)])
    batch_pairs = batches[rows] * len(origins) + batches[columns]
    by_pair = pd.DataFrame({"squares": squares, "cosines": cosines}).groupby(batch_pairs)
    pair_median, pair_cosine = by_pair.transform("median").to_numpy().T
    overall = np.median(squares) + 1e-12
    return np.where(pair_cosine > MIN_COSINE, np.maximum(pair_median, overall), overall)


def _mutual_pairs(positions: list[np.ndarray], settings: Settings) -> np.ndarray:
    """Return mutual nearest neighbours as two rows of landmarks' numbers, the lower first, each pair once."""
    n_batches, starts = len(positions), np.cumsum([0, *map(len, positions)])
    if n_batches <= 2 * len(STRIDES) + 1:
        batch_pairs = set(combinations(range(n_batches), 2))
        blocks: list[np.ndarray] = []
    else:
        ends = ((batch, (batch + stride) % n_batches) for batch in range(n_batches) for stride in STRIDES)
        batch_pairs = {(min(batch_pair), max(batch_pair)) for batch_pair in ends}
        blocks = [_nearest_of_all(positions)]

    def mutual(batch_pair: tuple[int, int]) -> np.ndarray:
        squares = squared_distances(positions[batch_pair[0]], positions[batch_pair[1]])
        is_mutual = np.logical_and(*nearest_pairs(squares, settings.n_mutual))
        return np.array(is_mutual.nonzero()) + starts[list(batch_pair), None]

    blocks += thread_map(mutual, batch_pairs)
    landmark_pairs = np.hstack(blocks)
    adjacency = sparse.csr_matrix(
        (np.ones(landmark_pairs.shape[1], bool), tuple(landmark_pairs)), (starts[-1],) * 2
    )
    return np.array(adjacency.nonzero())  # the matrix has merged the duplicates


def _nearest_of_all(positions: list[np.ndarray]) -> np.ndarray:
    """Pair each landmark with its nearest of any other batch, if that is mutual.

    So a population comes together even if the few batches that have it are never compared.
    """
    stacked = np.vstack(positions)
    batches = np.repeat(np.arange(len(positions)), list(map(len, positions)))
    rows = np.arange(len(stacked))
    leaves = Leaves.of(stacked, rows)
    neighbors = nearest_by_leaves(leaves, leaves, N_SEARCHED)[0]
    partners = neighbors[rows, (batches[neighbors] != batches[:, None]).argmax(axis=1)]
    return np.array([rows, partners])[:, (partners[partners] == rows) & (batches < batches[partners])]
