"""Learn a batch correction and a Mahalanobis distance from anchors, which are mutual nearest neighbours.

    residual = x - (stretch * y + shift), for x on the first side and y on the second
    d²(x, y) = residualᵀ scatter⁻¹ residual
    scatter  = noise + trust * fading * (the weighted covariance of the anchors' residuals)

So directions in which anchors disagree count less; `fading` sets how much less. `trust`, from 0 to 1, is how
far anchors in different populations bear the correction out. Throughout, `squares` are squared distances.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from sgw._method.geometry.neighbors import nearest, squared_distances
from sgw._method.geometry.populations import exp_kernel, population_sizes
from sgw._method.geometry.space import Space
from sgw._runtime.caching import cached_property
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

N_ALTERNATIONS = 4  # of finding anchors and fitting a metric to them


@dataclass(frozen=True)
class LearnedMetric:
    """`stretch * y + shift` takes the second side to the first. Distances are Mahalanobis in `scatter`."""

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
    """Return the Cholesky whitening: a matrix that takes rows with this scatter to rows with the identity."""
    return lapack.dtrtri(np.linalg.cholesky(scatter), lower=True)[0].T


def shrunk(scatter: np.ndarray, settings: Settings) -> np.ndarray:
    """Regularise a covariance by shrinkage: add a share of the mean variance to its diagonal."""
    return scatter + (settings.shrinkage * np.trace(scatter) / len(scatter) + 1e-12) * np.eye(len(scatter))


def noise_scatter(spaces: Sequence[Space], settings: Settings) -> np.ndarray:
    """Return how cells vary within a population: the scatter about their neighbours' mean."""
    smoothed_spaces = [space for space in spaces if space.neighbors.shape[1] > 1]
    if smoothed_spaces:
        total = np.sum([space.scatter for space in smoothed_spaces], axis=0)
        n_cells = sum(len(space.subsample) for space in smoothed_spaces)
        return shrunk(total / n_cells, settings)
    # With too few cells to average, a cell's noise is taken as half its offset from its nearest neighbour.
    samples = [space.points[space.subsample].astype(float) for space in spaces]
    offsets = np.vstack([points - points[nearest(points, points, 2)[0][:, -1]] for points in samples]) / 2
    return shrunk(offsets.T @ offsets / len(offsets), settings)


def nearest_pairs(squares: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark each row's `k` nearest columns, and each column's `k` nearest rows. Infinity is never near."""
    squares = squares.astype(np.float32)
    return _nearest_in_rows(squares, k), _nearest_in_rows(squares.T, k).T


def _nearest_in_rows(squares: np.ndarray, k: np.ndarray | int) -> np.ndarray:
    """Mark each row's `k` nearest columns, with ties. `k` is one number, or one for each row."""
    ranks = np.minimum(k, squares.shape[1]) - 1
    last_rank = ranks.max()
    partitioned = np.array(squares, order="C")
    partitioned.partition(last_rank)
    if ranks.min() == last_rank:
        kth_squares = partitioned[:, last_rank]
    else:
        kth_squares = np.sort(partitioned[:, : last_rank + 1])[np.arange(len(ranks)), ranks]
    return squares <= np.minimum(kth_squares, np.finfo(np.float32).max)[:, None]


@dataclass(frozen=True)
class Anchoring:
    """Mutual nearest neighbours among the landmarks, and the metrics fitted to them.

    `weights` and `tight_metric` are of the anchors with the wider k, and `metric` is of the narrower.
    """

    weights: np.ndarray  # first's x second's landmarks, summing to 1; 0 unless the pair is an anchor
    tight_metric: LearnedMetric  # for verdicts: fits the anchors closely, so a landmark with none stands out
    metric: LearnedMetric  # for cells: corrects only as far as anchors in several populations agree

    @property
    def anchors(self) -> np.ndarray:
        """Mark the pairs that have a positive weight."""
        return self.weights > 0


def learn_metric(
    positions: list[np.ndarray],
    noise: np.ndarray,
    permitted: np.ndarray,
    known_pairs: np.ndarray,
    settings: Settings,
    *,
    is_overlap_known: bool = False,
) -> Anchoring:
    """Alternate between finding mutual nearest neighbours and fitting a metric to them.

    `permitted` and `known_pairs` mark the pairs of landmarks that may, and that must, be anchors.
    """
    neutral = LearnedMetric.neutral(len(noise))
    if not permitted.any():
        return Anchoring(np.zeros(permitted.shape), neutral, neutral)

    def alternate(ks: list[np.ndarray]) -> tuple[np.ndarray, LearnedMetric]:
        metric = neutral
        for _ in range(N_ALTERNATIONS):
            squares = metric.squares(*positions).astype(np.float32)
            squares[~permitted] = np.inf
            weights = _anchor_weights(squares, ks, known_pairs)
            # Counting both sides' residuals makes true partners stand out, but would blur labels.
            metric = fit_metric(positions, weights, noise, fading=2 * settings.residual_weight)
        return weights, metric

    # With a fixed k, a large population that has moved would anchor only where it faces its partner.
    # So the verdicts use a wide k, which grows with the size of each landmark's population.
    narrow_ks = [np.full(len(points), settings.n_mutual) for points in positions]
    sizes = [population_sizes(squared_distances(points, points), settings) for points in positions]
    wide_ks = [np.maximum(settings.mutual_share * n, settings.n_mutual).round().astype(int) for n in sizes]
    is_wider = min(map(max, wide_ks)) > settings.n_mutual
    fits = thread_map(alternate, [narrow_ks, wide_ks] if is_wider else [narrow_ks])
    narrow_weights, _ = fits[0]
    wide_weights, tight_metric = fits[-1]

    # The cells' metric rests on the nearest anchors alone: more would drag a sorted side to the centre.
    trust = 1.0 if is_overlap_known else _trust(positions, narrow_weights, noise)
    cell_metric = fit_metric(positions, narrow_weights, noise, fading=settings.residual_weight, trust=trust)
    return Anchoring(wide_weights, tight_metric, cell_metric)


def _anchor_weights(squares: np.ndarray, ks: list[np.ndarray], known_pairs: np.ndarray) -> np.ndarray:
    """Weigh the mutual nearest neighbours and known pairs. `ks` has a k for each landmark of each side."""
    # A landmark's k is at most that of its nearest partner.
    row_k = np.minimum(ks[0], ks[1][squares.argmin(axis=1)])
    column_k = np.minimum(ks[1], ks[0][squares.argmin(axis=0)])
    is_mutual = _nearest_in_rows(squares, row_k) & _nearest_in_rows(squares.T, column_k).T
    anchors = np.flatnonzero(is_mutual | known_pairs)  # flat indices
    # A type that one side lacks anchors to its sister. Such long anchors get little weight.
    anchor_squares = squares.take(anchors).astype(float)
    relative_squares = anchor_squares / (np.median(anchor_squares) + 1e-12)
    anchor_weights = np.where(known_pairs.take(anchors), 1, 1 / (1 + relative_squares**2))
    weights = np.zeros(squares.shape)
    weights.put(anchors, anchor_weights / anchor_weights.sum())
    return weights


def fit_metric(
    positions: list[np.ndarray], weights: np.ndarray, noise: np.ndarray, fading: float, trust: float = 1.0
) -> LearnedMetric:
    """Fit a metric to pairs of rows, whose weights sum to 1. Their residuals count as batch effect.

    The shift and the stretch equate the sides' weighted centres and sizes. With less `trust` the metric
    does less, and with none it moves nothing.
    """
    first_weights, second_weights = weights.sum(axis=1), weights.sum(axis=0)
    first_centre, second_centre = first_weights @ positions[0], second_weights @ positions[1]
    first, second = positions[0] - first_centre, positions[1] - second_centre
    first_scatter = (first.T * first_weights) @ first
    second_scatter = (second.T * second_weights) @ second
    cross_scatter = first.T @ weights @ second

    # A size is a total variance in units of noise. The 1 is a cell's noise: it keeps the stretch near 1
    # when the pairs have no spread to measure it by.
    noise_whitening = whitening(noise)
    first_size = np.vdot(first_scatter @ noise_whitening, noise_whitening) + 1
    second_size = np.vdot(second_scatter @ noise_whitening, noise_whitening) + 1
    stretch = float(np.sqrt(first_size / second_size) ** trust)
    shift = trust * (first_centre - second_centre) + (1 - stretch) * second_centre
    residuals = first_scatter + stretch**2 * second_scatter - stretch * (cross_scatter + cross_scatter.T)
    return LearnedMetric(shift, stretch, noise + trust * fading * residuals)


def _trust(positions: list[np.ndarray], weights: np.ndarray, noise: np.ndarray) -> float:
    """Return 0 if all anchors lie in one population, and 1 if they are shared out evenly among two or more.

    It is twice the Gini-Simpson index of the anchors' populations, up to 1. A shift brings any two clouds
    together, so one population cannot tell a batch effect from its identity.
    """
    rows, columns = weights.nonzero()
    whitened = (points @ whitening(noise) for points in positions)
    first, second = (exp_kernel((squared_distances(points, points) / len(noise)) ** 2) for points in whitened)
    # Anchors x anchors: near 1 if the two lie within noise of each other on either side.
    same_population = np.maximum(first[rows].take(rows, axis=1), second[columns].take(columns, axis=1))
    anchor_weights = weights[rows, columns].astype(np.float32)
    return float(np.clip(2 * (1 - anchor_weights @ same_population @ anchor_weights), 0, 1))
