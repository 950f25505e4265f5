"""The space that the matches teach: one shift and stretch, and a metric in which batch directions fade."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sgw._settings import Settings
from sgw.geometry.neighbors import squared_distances
from sgw.geometry.space import Space

N_STEPS = 6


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


def noise_scatter(spaces: tuple[Space, ...], settings: Settings) -> np.ndarray:
    """Return how cells vary within a population: the scatter about their neighbours' mean."""
    offsets = np.vstack([space.points[space.sample] - space.denoised for space in spaces])
    return shrunk(offsets.T @ offsets / len(offsets), settings)


def nearest_pairs(squares: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Mark each row's nearest columns, and each column's nearest rows. Infinity is never near."""
    rows, columns = (
        np.isfinite(squares) & (squares <= np.sort(squares, axis).take([min(count, size) - 1], axis))
        for axis, size in ((1, squares.shape[1]), (0, squares.shape[0]))
    )
    return rows, columns


def learn_frame(
    positions: list[np.ndarray],
    noise: np.ndarray,
    frame: Frame,
    permitted: np.ndarray,
    known: np.ndarray,
    settings: Settings,
) -> tuple[Frame, np.ndarray]:
    """Anchor landmarks that are mutually near and fit the frame to them, by turns. Return both."""
    for _ in range(N_STEPS):
        squares = np.where(permitted, frame.squares(*positions), np.inf)
        anchors = np.logical_and(*nearest_pairs(squares, settings.n_mutual)) | known
        if anchors.any():
            rows, columns = anchors.nonzero()
            frame = fit_frame(positions[0][rows], positions[1][columns], noise, settings)
    return frame, anchors


def fit_frame(first: np.ndarray, second: np.ndarray, noise: np.ndarray, settings: Settings) -> Frame:
    """Fit the frame to paired rows. Whatever still differs between partners is batch, and so fades."""
    # The 1 is a cell's noise: it keeps the stretch near 1 when the pairs have no spread to measure it by.
    sizes = [(own @ whitening(noise)).var(axis=0).sum() + 1 for own in (first, second)]
    stretch = float(np.sqrt(sizes[0] / sizes[1]))
    shift = first.mean(axis=0) - stretch * second.mean(axis=0)
    residuals = first - stretch * second - shift
    return Frame(shift, stretch, noise + settings.residual_weight * residuals.T @ residuals / len(residuals))
