"""Where a section has tissue."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from sgw._kernels import n_threads

WIDEST_RADIUS = 3  # times the median: a stray cell is no evidence of tissue around it


@dataclass(frozen=True)
class Coverage:
    """The distinct places of a section, and for each the radius of its nearest two an axis."""

    tree: KDTree
    cells: np.ndarray  # a cell at each place
    radii: np.ndarray

    @classmethod
    def of(cls, coordinates: np.ndarray) -> Self:
        """Measure the spacing of the cells."""
        places, cells = np.unique(coordinates, axis=0, return_index=True)
        tree, count = KDTree(places), min(2 * places.shape[1] + 1, len(places))
        radii = tree.query(places, [count], workers=n_threads())[0][:, 0]
        return cls(tree, cells, np.minimum(radii, WIDEST_RADIUS * np.median(radii)))

    @property
    def radius(self) -> float:
        """The typical radius."""
        return float(np.median(self.radii))

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's nearest cell, and its distance from that in the cell's radii."""
        gaps, places = self.tree.query(points, workers=n_threads())
        return self.cells[places], gaps / self.radii[places]
