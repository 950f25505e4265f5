"""Move any number of batches into one space, by one least-squares fit over their landmarks.

Landmarks of two batches that are mutually near are anchored, and attract each other. A batch resists with
a Gaussian prior on its moves: one shift, plus a smooth bend. Cells follow their landmarks, so distances
within a population stay as they were.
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
from sgw._method.geometry.populations import nearness, population_width
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import unit_rows
from sgw._method.matching.metric import LearnedMetric, nearest_pairs, noise_scatter, whitening
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

N_ROUNDS, N_SWEEPS = 3, 14
STRIDES = 1, 2, 3, 5, 8, 13  # among many batches, each is compared with those so far before and after it
N_SEARCHED, LANDMARKS_MEASURED = 32, 500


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
        metric = whitening(noise_scatter(spaces, settings))
        homes = [space.positions @ metric for space in spaces]
        some = np.vstack(homes)[:: sum(map(len, homes)) // LANDMARKS_MEASURED + 1]
        width = population_width(squared_distances(some, some), settings)
        priors = [
            _prior(own, width, 0 if is_first_fixed and not index else settings.batch_flexibility)
            for index, own in enumerate(homes)
        ]
        places = homes if starts is None else [own @ metric for own in starts]
        for rounds_left in reversed(range(n_rounds)):
            anchors = _anchors(homes, places, admitted, settings)
            pulls = np.split(anchors.sum(axis=1).A1, np.cumsum([len(own) for own in homes])[:-1])
            responses = thread_map(lambda own: _response(*own), zip(priors, pulls, strict=True))
            merging = cls(spaces, anchors, responses)
            if rounds_left:
                places = [own + move for own, move in zip(homes, merging.moves(homes), strict=True)]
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

        Each space has the columns of one plan. If there is a space more, it leads and has the rows of all.
        """
        matched = [own.getnnz(axis=0) > 0 for own in plans]
        if len(spaces) > len(plans):
            matched.insert(0, np.any([own.getnnz(axis=1) > 0 for own in plans], axis=0))
            metrics = [None, *metrics]
        starts = [
            own.positions if metric is None else metric.moved(own.positions)
            for own, metric in zip(spaces, metrics, strict=True)
        ]
        admitted = [
            means_by_label(1.0 * own[:, None], space.members)[:, 0] > 0.5
            for own, space in zip(matched, spaces, strict=True)
        ]
        return cls.of(spaces, admitted, spaces[0].settings, starts=starts, is_first_fixed=is_first_fixed)

    def moved(self, points: list[np.ndarray]) -> list[np.ndarray]:
        """Take the batch effects out of the spaces' points, or of any other coordinates of their cells."""
        moves = self.moves([space.to_landmarks(own) for space, own in zip(self.spaces, points, strict=True)])
        return [
            own + space.to_cells(move) for space, own, move in zip(self.spaces, points, moves, strict=True)
        ]

    def shifts(self) -> np.ndarray:
        """Return the square of how far each batch moves as a whole."""
        moves = self.moves([own.positions for own in self.spaces])
        return np.array(
            [np.sum((own.weights @ move) ** 2) for own, move in zip(self.spaces, moves, strict=True)]
        )

    def moves(self, positions: list[np.ndarray]) -> list[np.ndarray]:
        """Let the batches answer each other in damped steps, all at once, so that order cannot matter.

        The steps have Nesterov's momentum: the donors of a study hold each other, and so move slowly as one.
        """
        homes, bounds = np.vstack(positions), np.cumsum([len(own) for own in positions])[:-1]
        moves = ahead = np.zeros(homes.shape, np.float32)
        anchors = self.anchors.astype(np.float32)
        at_home = (self.anchors @ homes - self.anchors.sum(axis=1).A * homes).astype(np.float32)
        for sweep in range(N_SWEEPS):
            pulls = np.split(anchors @ ahead + at_home, bounds)
            last, moves = moves, (ahead + np.vstack(list(map(np.matmul, self.responses, pulls)))) / 2
            ahead = moves + sweep / (sweep + 3) * (moves - last)
        return np.split(moves, bounds)


def _prior(positions: np.ndarray, width: float, give: float) -> np.ndarray:
    """Return the covariance of a batch's moves: one shift, and a smooth bend."""
    return give * (1 + nearness(squared_distances(positions, positions) / width))


def _response(prior: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix of a Gaussian process regression, whose observations count by `weights`."""
    if not prior.any():
        return prior
    return lapack.sgesv(np.eye(len(prior), dtype=np.float32) + prior * weights.astype(np.float32), prior)[2]


def _anchors(
    homes: list[np.ndarray], places: list[np.ndarray], admitted: list[np.ndarray], settings: Settings
) -> sparse.csr_matrix:
    """Weigh the mutually near pairs, so that a landmark's add up to about 1 if they are short."""
    stacked, (rows, columns) = np.vstack(places), _mutual_pairs(places, settings)
    both = np.concatenate(admitted)[[rows, columns]].all(axis=0)
    rows, columns = rows[both], columns[both]
    if not len(rows):
        return sparse.csr_matrix((len(stacked),) * 2)
    offsets = (first - second for first, second in _ends(stacked, rows, columns))
    squares = np.concatenate([np.einsum("ij,ij->i", own, own) for own in offsets])
    counts = np.bincount(np.r_[rows, columns])
    # A type that one of two batches lacks anchors to its sister. Such long anchors must not pull.
    lengths = squares / _usual_squares(homes, rows, columns, squares)
    weights = 1 / (1 + lengths**2) / np.sqrt(counts[rows] * counts[columns])
    upper = sparse.csr_matrix((weights, (rows, columns)), (len(stacked),) * 2)
    return upper + upper.T


def _ends(
    points: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the points at both ends of the anchors, a few at a time: all at once would fill the memory."""
    for span in spans(len(rows), 2**11):
        yield points.take(rows[span], axis=0), points.take(columns[span], axis=0)


def _usual_squares(
    homes: list[np.ndarray], rows: np.ndarray, columns: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """Return what is usual for each anchor: among all, or among those of its two batches if they fit.

    Two studies lie further apart than two donors, and so do two tissues. Only in the first case do the ends
    of the anchors stand out from their batches in the same way.
    """
    batches = np.repeat(np.arange(len(homes)), list(map(len, homes)))
    bearings = np.vstack([unit_rows(own - own.mean(axis=0)) for own in homes])
    cosines = np.concatenate([np.einsum("ij,ij->i", *own) for own in _ends(bearings, rows, columns)])
    pairs = pd.DataFrame({"squares": squares, "fit": cosines}).groupby(
        batches[rows] * len(homes) + batches[columns]
    )
    (own, fit), overall = pairs.transform("median").to_numpy().T, np.median(squares) + 1e-12
    return np.where(fit > 0.5, np.maximum(own, overall), overall)


def _mutual_pairs(places: list[np.ndarray], settings: Settings) -> np.ndarray:
    """Return two rows of landmarks' numbers, the lower first, with no pair twice."""
    count, starts = len(places), np.cumsum([0, *map(len, places)])
    if count <= 2 * len(STRIDES) + 1:
        partners, found = set(combinations(range(count), 2)), []
    else:
        ends = ((own, (own + stride) % count) for own in range(count) for stride in STRIDES)
        partners, found = {(min(own), max(own)) for own in ends}, [_nearest_of_all(places)]

    def mutual(pair: tuple[int, int]) -> np.ndarray:
        squares = squared_distances(places[pair[0]], places[pair[1]])
        return (
            np.array(np.logical_and(*nearest_pairs(squares, settings.n_mutual)).nonzero())
            + starts[list(pair), None]
        )

    found += thread_map(mutual, partners)
    pairs = np.hstack(found)
    return np.array(
        sparse.csr_matrix((np.ones(pairs.shape[1], bool), tuple(pairs)), (starts[-1],) * 2).nonzero()
    )


def _nearest_of_all(places: list[np.ndarray]) -> np.ndarray:
    """Pair each landmark with its nearest of any other batch, if that is mutual.

    So a population comes together even if the few batches that have it are never compared.
    """
    stacked, batches = np.vstack(places), np.repeat(np.arange(len(places)), list(map(len, places)))
    leaves = Leaves.of(stacked, own := np.arange(len(stacked)))
    near = nearest_by_leaves(leaves, leaves, N_SEARCHED)[0]
    best = near[own, (batches[near] != batches[:, None]).argmax(axis=1)]
    return np.array([own, best])[:, (best[best] == own) & (batches < batches[best])]
