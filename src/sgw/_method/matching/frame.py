"""The space that the matches teach: one shift and stretch, and a metric in which batch directions fade."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sgw._method.geometry.neighbors import nearest, squared_distances
from sgw._method.geometry.populations import population_sizes, spread
from sgw._method.geometry.space import Space
from sgw._settings import Settings

N_STEPS = 4


@dataclass(frozen=True)
class Frame:
    """`stretch * x + shift` takes the second side to the first. Distances count against `scatter`."""

    shift: np.ndarray
    stretch: float
    scatter: np.ndarray  # of a cell about its neighbours, plus that of a landmark about its partner

    @classmethod
    def neutral(cls, n_dimensions: int) -> Self:
        """Return the frame that changes nothing."""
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
    """Return the inverse square root of a scatter."""
    sizes, axes = np.linalg.eigh(scatter)
    return axes / np.sqrt(sizes) @ axes.T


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
    ranks = min(count, squares.shape[1]) - 1, min(count, squares.shape[0]) - 1
    rows, columns = (
        np.isfinite(squares) & (squares <= np.partition(squares, rank, axis).take([rank], axis))
        for axis, rank in zip((1, 0), ranks, strict=True)
    )
    return rows, columns


@dataclass(frozen=True)
class Anchoring:
    """Landmarks that are mutually near, and what they teach."""

    anchors: np.ndarray
    weights: np.ndarray  # the say of each, in row order
    close: Frame  # fits the anchors closely, so that a landmark without one stands out
    frame: Frame  # keeps only as much of that as several populations bear out


def learn_frame(
    positions: list[np.ndarray],
    noise: np.ndarray,
    permitted: np.ndarray,
    known: np.ndarray,
    settings: Settings,
    *,
    is_overlap_known: bool = False,
) -> Anchoring:
    """Anchor landmarks that are mutually near and fit a frame to them, by turns."""
    neutral = Frame.neutral(len(noise))
    if not permitted.any():
        return Anchoring(permitted, np.zeros(0), neutral, neutral)

    def anchored(sizes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], Frame]:
        close = neutral
        for _ in range(N_STEPS):
            squares = np.where(permitted, close.squares(*positions), np.inf)
            anchors = (
                _reached(squares, sizes, settings) & _reached(squares.T, sizes[::-1], settings).T | known
            )
            # A type that one side lacks anchors to its sister. Such long anchors must not teach the frame.
            lengths = squares[anchors] / (np.median(squares[anchors]) + 1e-12)
            weights = np.where(known[anchors], 1, 1 / (1 + lengths**2))
            weights /= weights.sum()
            ends = [own[rows] for own, rows in zip(positions, anchors.nonzero(), strict=True)]
            # With both sides' residuals fading, true partners stand out. Labels would blur.
            close = fit_frame(ends, weights, noise, 2 * settings.residual_weight)
        return anchors, weights, ends, close

    # The cells' frame rests on the nearest anchors alone: more would drag a sorted side to the centre.
    _, weights, ends, _ = anchored([np.ones(len(own)) for own in positions])
    trust = 1.0 if is_overlap_known else _corroboration(ends, weights, noise)
    frame = fit_frame(ends, weights, noise, settings.residual_weight, trust)
    anchors, weights, _, close = anchored(
        [population_sizes(squared_distances(own, own), settings) for own in positions]
    )
    return Anchoring(anchors, weights, close, frame)


def _reached(squares: np.ndarray, sizes: list[np.ndarray], settings: Settings) -> np.ndarray:
    """Mark each row's nearest columns: more of them where both sides' populations are large.

    With a fixed count, a large population that has moved would anchor only where it faces its partner.
    """
    counts = settings.mutual_share * np.minimum(sizes[0], sizes[1][squares.argmin(axis=1)])
    ranks = np.minimum(np.maximum(counts.round().astype(int), settings.n_mutual), squares.shape[1]) - 1
    return np.isfinite(squares) & (squares <= np.take_along_axis(np.sort(squares), ranks[:, None], 1))


def fit_frame(
    ends: list[np.ndarray], weights: np.ndarray, noise: np.ndarray, fading: float, trust: float = 1.0
) -> Frame:
    """Fit a frame to paired rows. What still differs between partners is batch, and so fades.

    With less `trust` the frame does less, and with none it moves nothing.
    """
    centres = [weights @ own for own in ends]
    # The 1 is a cell's noise: it keeps the stretch near 1 when the pairs have no spread to measure it by.
    sizes = [spread(own @ whitening(noise), weights) + 1 for own in ends]
    stretch = float(np.sqrt(sizes[0] / sizes[1]) ** trust)
    residuals = ends[0] - centres[0] - stretch * (ends[1] - centres[1])
    shift = trust * (centres[0] - centres[1]) + (1 - stretch) * centres[1]
    return Frame(shift, stretch, noise + trust * fading * (residuals.T * weights) @ residuals)


def _corroboration(ends: list[np.ndarray], weights: np.ndarray, noise: np.ndarray) -> float:
    """Return 0 if all anchors lie in one population, and 1 if they are shared out evenly among two or more.

    A shift brings any two clouds together, so one population cannot tell a batch effect from its identity.
    """
    whitened = [own @ whitening(noise) for own in ends]
    gaps = np.minimum(*(squared_distances(own, own) for own in whitened)) / len(noise)
    return min(2 * float(weights @ -np.expm1(-(gaps**2)) @ weights), 1.0)
