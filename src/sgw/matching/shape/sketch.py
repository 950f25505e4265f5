"""What the search over shapes knows of one side."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw.geometry.layout import most_groups
from sgw.geometry.neighbors import means_by_label, nearest, settle
from sgw.geometry.space import Space


@dataclass(frozen=True)
class Sketch:
    """A weighted metric space, with a row for each landmark or group of them."""

    n_cells: int
    weights: np.ndarray  # shares of the cells
    positions: np.ndarray
    radii: np.ndarray  # the size of a cell's neighbourhood there
    distances: np.ndarray  # the diagonal holds the distance from a landmark to its own cells

    @classmethod
    def of(cls, space: Space) -> Self:
        """Summarise a space by its landmarks."""
        members = space.members[space.sample]
        between = means_by_label(space.profiles, members)
        radii = means_by_label(space.neighbor_distances[space.sample].astype(float), members).mean(axis=1)
        distances = (between + between.T) / 2
        return cls(len(members), space.weights, space.positions, np.maximum(radii, 1e-6), distances)

    def __len__(self) -> int:
        return len(self.weights)

    def separations(self) -> np.ndarray:
        """Return the distances less the landmarks' own extents, so that neighbours are close to 0 apart."""
        extents = self.distances.diagonal()
        return np.maximum(self.distances - np.add.outer(extents, extents) / 2, 0)

    def merged(self, most: int, rng: np.random.Generator) -> tuple[Self, np.ndarray]:
        """Merge landmarks into at most `most` groups.

        Also returns groups x landmarks, each row the shares of a group's weight.
        """
        count = min(most, most_groups(self.n_cells))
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
        )
        return groups, shares
