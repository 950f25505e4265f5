"""A data set reduced to weighted landmarks."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw.geometry.neighbors import nearest, settle


@dataclass(frozen=True)
class Sketch:
    """All that matching needs to know of one side, with a row for each landmark."""

    n_cells: int
    weights: np.ndarray  # shares of the cells
    positions: np.ndarray
    radii: np.ndarray  # the size of a cell's neighbourhood there
    distances: np.ndarray  # the diagonal holds the distance from a landmark to its own cells
    contacts: np.ndarray  # how many edges of the neighbour graph run between two landmarks' cells

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def spread(self) -> float:
        """The root-mean-square distance of the landmarks from their centre."""
        return float(
            np.sqrt(self.weights @ ((self.positions - self.weights @ self.positions) ** 2).sum(axis=1))
        )

    def separations(self) -> np.ndarray:
        """Return the distances less the landmarks' own extents, so that neighbours are close to 0 apart."""
        extents = self.distances.diagonal()
        return np.maximum(self.distances - np.add.outer(extents, extents) / 2, 0)

    def diffuse(self, values: np.ndarray, n_steps: int) -> np.ndarray:
        """Average values over the population around each landmark; a gap in the graph stops them."""
        walk = self.contacts / self.contacts.sum(axis=1, keepdims=True)
        for _ in range(n_steps):
            values = walk @ values
        return values

    def merged(self, most: int, cells_a_group: int, rng: np.random.Generator) -> tuple[Self, np.ndarray]:
        """Merge landmarks into at most `most` groups of a few cells or more.

        Also returns groups x landmarks, each row the shares of a group's weight.
        """
        count = group_count(self.n_cells, most, cells_a_group)
        if len(self) <= count:
            return self, np.eye(len(self))
        seeds = rng.choice(len(self), count, replace=False, p=self.weights)
        centres = settle(self.positions, self.positions[seeds], 5)
        labels = nearest(self.positions, centres, 1)[0][:, 0]
        members = (np.unique(labels)[:, None] == labels).astype(float)
        weights = members @ self.weights
        shares = members * self.weights / weights[:, None]
        groups = type(self)(
            self.n_cells,
            weights,
            shares @ self.positions,
            shares @ self.radii,
            shares @ self.distances @ shares.T,
            members @ self.contacts @ members.T,
        )
        return groups, shares


def group_count(n_cells: int, most: int, cells_a_group: int) -> int:
    """Return the most groups that leave a few cells to each; tiny data sets get ten regardless."""
    return min(most, max(n_cells // cells_a_group, min(n_cells, 10)))
