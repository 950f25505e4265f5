"""Where a section has tissue."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from sgw._runtime.kernels import n_threads

WIDEST_RADIUS = 3  # times the median: a stray cell is no evidence of tissue around it


@dataclass(frozen=True)
class Footprint:
    """A section's distinct places, and the radius around each cell that holds two neighbours per axis."""

    coordinates: np.ndarray
    tree: KDTree  # of the distinct places
    cells: np.ndarray  # one at each place
    radii: np.ndarray

    @classmethod
    def of(cls, coordinates: np.ndarray) -> Self:
        """Measure the spacing of the cells."""
        places, cells, inverse = np.unique(coordinates, axis=0, return_index=True, return_inverse=True)
        tree = KDTree(places)
        n_nearest = min(2 * places.shape[1] + 1, len(places))  # counting the place itself
        radii = tree.query(places, [n_nearest], workers=n_threads())[0][:, 0]
        radii = np.minimum(radii, WIDEST_RADIUS * np.median(radii))
        return cls(coordinates, tree, cells, radii[inverse.ravel()])

    @property
    def radius(self) -> float:
        """The typical radius."""
        return float(np.median(self.radii))

    def locate(self, other: Self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest cell to each of another section's, and their distance in the radii there.

        A cell on the edge has too wide a radius, so the local spacing is a geometric mean of both sections'.
        """
        gaps, place_rows = self.tree.query(other.coordinates, workers=n_threads())
        nearest = self.cells[place_rows]
        return nearest, gaps / np.sqrt(self.radii[nearest] * self.radius * other.radii / other.radius)
