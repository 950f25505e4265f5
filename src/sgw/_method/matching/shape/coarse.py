"""What the search over shapes knows of one side."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._method.geometry.layout import most_groups
from sgw._method.geometry.neighbors import means_by_label, nearest, settle
from sgw._method.geometry.space import Space


@dataclass(frozen=True)
class CoarseShape:
    """A weighted metric space, with a row for each landmark or group of them."""

    weights: np.ndarray  # shares of the cells
    radii: np.ndarray  # the size of a cell's neighbourhood there
    distances: np.ndarray  # the diagonal holds the distance from a landmark to its own cells

    @classmethod
    def of(cls, space: Space, profiles: np.ndarray) -> Self:
        """Summarise a space by its landmarks, given their distances to the sample."""
        members = space.landmark_of_sampled
        distances = means_by_label(profiles, members)
        radii = means_by_label(space.neighbor_distances[space.subsample].astype(float), members).mean(axis=1)
        return cls(space.weights, np.maximum(radii, 1e-6), (distances + distances.T) / 2)

    def separations(self) -> np.ndarray:
        """Return the distances less the landmarks' own extents, so that neighbours are close to 0 apart."""
        extents = self.distances.diagonal()
        return np.maximum(self.distances - np.add.outer(extents, extents) / 2, 0)

    def merged(self, shares: np.ndarray) -> Self:
        """Return the shape of the groups that `grouped` made."""
        return type(self)(
            (shares > 0) @ self.weights, shares @ self.radii, shares @ self.distances @ shares.T
        )


def grouped(space: Space, max_groups: int, rng: np.random.Generator) -> np.ndarray:
    """Merge landmarks by k-means. Return groups x landmarks, as shares of each group."""
    n_groups = min(max_groups, most_groups(len(space.subsample)))
    n_landmarks = len(space.landmarks)
    if n_landmarks <= n_groups:
        return np.eye(n_landmarks)
    seeds = rng.choice(n_landmarks, n_groups, replace=False, p=space.weights)
    centres = settle(space.positions, space.positions[seeds], n_steps=5)
    labels = nearest(space.positions, centres, 1)[0][:, 0]
    weights = (np.unique(labels)[:, None] == labels) * space.weights
    return weights / weights.sum(axis=1, keepdims=True)
