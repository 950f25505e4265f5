"""The space that the matches teach: one shift and stretch, and a metric in which batch directions fade."""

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
    """`stretch * x + shift` takes the second side to the first. Distances count against `scatter`."""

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
    """Add a share of the mean variance to every direction."""
    return scatter + (settings.shrinkage * np.trace(scatter) / len(scatter) + 1e-12) * np.eye(len(scatter))


def noise_scatter(spaces: Sequence[Space], settings: Settings) -> np.ndarray:
    """Return how cells vary within a population: the scatter about their neighbours' mean."""
    smoothed = [space for space in spaces if space.neighbors.shape[1] > 1]
    if smoothed:
        total = np.sum([own.scatter for own in smoothed], axis=0)
        return shrunk(total / sum(len(own.sample) for own in smoothed), settings)
    # Too few cells to be averaged: half-way to the nearest is the best guess.
    cells = [space.points[space.sample].astype(float) for space in spaces]
    offsets = np.vstack([own - own[nearest(own, own, 2)[0][:, -1]] for own in cells]) / 2
    return shrunk(offsets.T @ offsets / len(offsets), settings)


def nearest_pairs(squares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark each row's nearest columns, and each column's nearest rows. Infinity is never near."""
    squares = squares.astype(np.float32)
    return _reached(squares, count), _reached(squares.T, count).T


def _reached(squares: np.ndarray, counts: np.ndarray | int) -> np.ndarray:
    """Mark so many of each row's nearest columns."""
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
    """Landmarks that are mutually near, and what they teach."""

    weights: np.ndarray  # the say of each pair of landmarks
    close: LearnedMetric  # fits the anchors closely, so that a landmark without one stands out
    metric: LearnedMetric  # keeps only as much of that as several populations bear out

    @property
    def anchors(self) -> np.ndarray:
        """Mark the pairs that have a say."""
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
    """Anchor landmarks that are mutually near and fit a metric to them, by turns."""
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
            anchors = np.flatnonzero(_reached(squares, of_rows) & _reached(squares.T, of_columns).T | known)
            # A type that one side lacks anchors to its sister. Such long anchors must not teach the metric.
            lengths, weights = squares.take(anchors).astype(float), np.zeros(squares.shape)
            say = np.where(known.take(anchors), 1, 1 / (1 + (lengths / (np.median(lengths) + 1e-12)) ** 2))
            weights.put(anchors, say / say.sum())
            # With both sides' residuals fading, true partners stand out. Labels would blur.
            close = fit_metric(positions, weights, noise, 2 * settings.residual_weight)
        return weights, close

    # With a fixed count, a large population that has moved would anchor only where it faces its partner.
    sizes = (population_sizes(squared_distances(own, own), settings) for own in positions)
    wide = [np.maximum(settings.mutual_share * own, settings.n_mutual).round().astype(int) for own in sizes]
    narrow = [np.full(len(own), settings.n_mutual) for own in positions]
    found = thread_map(anchored, [narrow, wide] if min(map(max, wide)) > settings.n_mutual else [narrow])
    # The cells' metric rests on the nearest anchors alone: more would drag a sorted side to the centre.
    weights = found[0][0]
    trust = 1.0 if is_overlap_known else _corroboration(positions, weights, noise)
    return Anchoring(*found[-1], fit_metric(positions, weights, noise, settings.residual_weight, trust))


def fit_metric(
    positions: list[np.ndarray], weights: np.ndarray, noise: np.ndarray, fading: float, trust: float = 1.0
) -> LearnedMetric:
    """Fit a metric to pairs of rows, whose weights sum to 1. What still differs is batch, and so fades.

    With less `trust` the metric does less, and with none it moves nothing.
    """
    shares, metric = (weights.sum(axis=1), weights.sum(axis=0)), whitening(noise)
    centres = [share @ own for share, own in zip(shares, positions, strict=True)]
    first, second = (own - centre for own, centre in zip(positions, centres, strict=True))
    scatters = (first.T * shares[0]) @ first, (second.T * shares[1]) @ second
    # The 1 is a cell's noise: it keeps the stretch near 1 when the pairs have no spread to measure it by.
    sizes = [np.vdot(own @ metric, metric) + 1 for own in scatters]
    stretch, cross = float(np.sqrt(sizes[0] / sizes[1]) ** trust), first.T @ weights @ second
    residuals = scatters[0] + stretch**2 * scatters[1] - stretch * (cross + cross.T)
    shift = trust * (centres[0] - centres[1]) + (1 - stretch) * centres[1]
    return LearnedMetric(shift, stretch, noise + trust * fading * residuals)


def _corroboration(positions: list[np.ndarray], weights: np.ndarray, noise: np.ndarray) -> float:
    """Return 0 if all anchors lie in one population, and 1 if they are shared out evenly among two or more.

    A shift brings any two clouds together, so one population cannot tell a batch effect from its identity.
    """
    rows, whitened = weights.nonzero(), (own @ whitening(noise) for own in positions)
    first, second = (nearness((squared_distances(own, own) / len(noise)) ** 2) for own in whitened)
    together = np.maximum(first[rows[0]].take(rows[0], axis=1), second[rows[1]].take(rows[1], axis=1))
    say = weights[rows].astype(np.float32)
    return float(np.clip(2 * (1 - say @ together @ say), 0, 1))
