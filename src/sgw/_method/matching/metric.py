"""Learn a batch correction and a Mahalanobis distance from anchors, which are mutual nearest neighbours.

    residual = x - (stretch * y + shift), for x on the first side and y on the second
    d²(x, y) = residualᵀ scatter⁻¹ residual
    scatter  = noise + trust * fading * (the weighted covariance of the anchors' residuals)

So directions in which anchors disagree count less. Finding anchors and fitting alternate `N_STEPS` times.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from sgw._method.geometry.neighbors import nearest, squared_distances
from sgw._method.geometry.populations import nearness, population_sizes
from sgw._method.geometry.space import Space
from sgw._runtime.caching import cached_property
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

N_STEPS = 4


@dataclass(frozen=True)
class LearnedMetric:
    """`stretch * x + shift` takes the second side to the first. Distances are Mahalanobis in `scatter`."""

    shift: np.ndarray
    stretch: float
    scatter: np.ndarray  # of a cell about its neighbours, plus that of a landmark about its partner

    @classmethod
    def neutral(cls, n_dimensions: int) -> Self:
        """Return the metric that changes nothing."""
        return cls(np.zeros(n_dimensions), 1.0, np.eye(n_dimensions))

    @cached_property
    def whitening(self) -> np.ndarray:
        """The matrix that takes points to where plain distances are the learned ones."""
        return whitening(self.scatter)

    def moved(self, points: np.ndarray) -> np.ndarray:
        """Return points of the second side in the first's space."""
        moved = self.stretch * points
        moved += self.shift.astype(points.dtype)
        return moved

    def squares(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the learned squared distances between points of the two sides."""
        return squared_distances(first @ self.whitening, self.moved(second) @ self.whitening)


def whitening(scatter: np.ndarray) -> np.ndarray:
    """Return a matrix that takes rows with this scatter to rows with a scatter of 1 in every direction."""
    return lapack.dtrtri(np.linalg.cholesky(scatter), lower=True)[0].T


def shrunk(scatter: np.ndarray, settings: Settings) -> np.ndarray:
    """Regularise a covariance by shrinkage: add a share of the mean variance to its diagonal."""
    return scatter + (settings.shrinkage * np.trace(scatter) / len(scatter) + 1e-12) * np.eye(len(scatter))


def noise_scatter(spaces: Sequence[Space], settings: Settings) -> np.ndarray:
    """Return how cells vary within a population: the scatter about their neighbours' mean."""
    smoothed = [space for space in spaces if space.neighbors.shape[1] > 1]
    if smoothed:
        total = np.sum([space.scatter for space in smoothed], axis=0)
        return shrunk(total / sum(len(space.sample) for space in smoothed), settings)
    # Too few cells to be averaged: half-way to the nearest is the best guess.
    cells = [space.points[space.sample].astype(float) for space in spaces]
    offsets = np.vstack([points - points[nearest(points, points, 2)[0][:, -1]] for points in cells]) / 2
    return shrunk(offsets.T @ offsets / len(offsets), settings)


def nearest_pairs(squares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark each row's nearest columns, and each column's nearest rows. Infinity is never near."""
    squares = squares.astype(np.float32)
    return _reached(squares, count), _reached(squares.T, count).T


def _reached(squares: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """Mark each row's `counts` nearest columns, with ties."""
    ranks, ordered = np.minimum(counts, squares.shape[1]) - 1, np.array(squares, order="C")
    ordered.partition(last := ranks.max())
    bounds = (
        ordered[:, last]
        if ranks.min() == last
        else np.sort(ordered[:, : last + 1])[np.arange(len(ranks)), ranks]
    )
    return squares <= np.minimum(bounds, np.finfo(np.float32).max)[:, None]


@dataclass(frozen=True)
class Anchoring:
    """Mutual nearest neighbours among the landmarks, and the metrics fitted to them."""

    weights: np.ndarray  # of each pair of landmarks; 0 unless it is an anchor
    close: LearnedMetric  # fits the anchors closely, so that a landmark without one stands out
    metric: LearnedMetric  # corrects only as far as anchors in several populations agree

    @property
    def anchors(self) -> np.ndarray:
        """Mark the pairs that have a positive weight."""
        return self.weights > 0


def learn_metric(
    positions: list[np.ndarray],
    noise: np.ndarray,
    permitted: np.ndarray,
    known: np.ndarray,
    settings: Settings,
    *,
    is_overlap_known: bool = False,
) -> Anchoring:
    """Alternate between finding mutual nearest neighbours and fitting a metric to them."""
    neutral = LearnedMetric.neutral(len(noise))
    if not permitted.any():
        return Anchoring(np.zeros(permitted.shape), neutral, neutral)

    def anchored(reaches: list[np.ndarray]) -> tuple[np.ndarray, LearnedMetric]:
        close = neutral
        for _ in range(N_STEPS):
            squares = close.squares(*positions).astype(np.float32)
            squares[~permitted] = np.inf
            of_rows = np.minimum(reaches[0], reaches[1][squares.argmin(axis=1)])
            of_columns = np.minimum(reaches[1], reaches[0][squares.argmin(axis=0)])
            are_mutual = _reached(squares, of_rows) & _reached(squares.T, of_columns).T
            anchors = np.flatnonzero(are_mutual | known)
            # A type that one side lacks anchors to its sister. Such long anchors get little weight.
            lengths, weights = squares.take(anchors).astype(float), np.zeros(squares.shape)
            relative_lengths = lengths / (np.median(lengths) + 1e-12)
            anchor_weights = np.where(known.take(anchors), 1, 1 / (1 + relative_lengths**2))
            weights.put(anchors, anchor_weights / anchor_weights.sum())
            # Counting both sides' residuals makes true partners stand out, but would blur labels.
            close = fit_metric(positions, weights, noise, 2 * settings.residual_weight)
        return weights, close

    # With a fixed count, a large population that has moved would anchor only where it faces its partner.
    sizes = (population_sizes(squared_distances(points, points), settings) for points in positions)
    wide = [np.maximum(settings.mutual_share * size, settings.n_mutual).round().astype(int) for size in sizes]
    narrow = [np.full(len(points), settings.n_mutual) for points in positions]
    found = thread_map(anchored, [narrow, wide] if min(map(max, wide)) > settings.n_mutual else [narrow])
    # The cells' metric rests on the nearest anchors alone: more would drag a sorted side to the centre.
    weights, _ = found[0]
    trust = 1.0 if is_overlap_known else _corroboration(positions, weights, noise)
    return Anchoring(*found[-1], fit_metric(positions, weights, noise, settings.residual_weight, trust))


def fit_metric(
    positions: list[np.ndarray], weights: np.ndarray, noise: np.ndarray, fading: float, trust: float = 1.0
) -> LearnedMetric:
    """Fit a metric to pairs of rows, whose weights sum to 1. Their residuals count as batch effect.

    With less `trust` the metric does less, and with none it moves nothing.
    """
    shares, metric = (weights.sum(axis=1), weights.sum(axis=0)), whitening(noise)
    centres = [share @ points for share, points in zip(shares, positions, strict=True)]
    first, second = (points - centre for points, centre in zip(positions, centres, strict=True))
    scatters = (first.T * shares[0]) @ first, (second.T * shares[1]) @ second
    # The 1 is a cell's noise: it keeps the stretch near 1 when the pairs have no spread to measure it by.
    sizes = [np.vdot(scatter @ metric, metric) + 1 for scatter in scatters]
    stretch, cross = float(np.sqrt(sizes[0] / sizes[1]) ** trust), first.T @ weights @ second
    residuals = scatters[0] + stretch**2 * scatters[1] - stretch * (cross + cross.T)
    shift = trust * (centres[0] - centres[1]) + (1 - stretch) * centres[1]
    return LearnedMetric(shift, stretch, noise + trust * fading * residuals)


def _corroboration(positions: list[np.ndarray], weights: np.ndarray, noise: np.ndarray) -> float:
    """Return 0 if all anchors lie in one population, and 1 if they are shared out evenly among two or more.

    A shift brings any two clouds together, so one population cannot tell a batch effect from its identity.
    """
    rows, columns = weights.nonzero()
    whitened = (points @ whitening(noise) for points in positions)
    first, second = (nearness((squared_distances(points, points) / len(noise)) ** 2) for points in whitened)
    together = np.maximum(first[rows].take(rows, axis=1), second[columns].take(columns, axis=1))
    anchor_weights = weights[rows, columns].astype(np.float32)
    return float(np.clip(2 * (1 - anchor_weights @ together @ anchor_weights), 0, 1))
