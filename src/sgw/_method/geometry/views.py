"""The ways to measure a distance within one side. Which of them two assays agree on is not known ahead."""

from typing import Literal

import numpy as np

from sgw._method.geometry.neighbors import means_by_label, nearest, squared_distances
from sgw._method.geometry.space import Space

View = Literal["straight", "angular", "graph"]


def views_of(spaces: tuple[Space, Space]) -> list[View]:
    """List the views worth trying, the most exacting first. The user's own distances leave no choice."""
    if any(space.layout.geodesics is not None for space in spaces):
        return ["graph"]
    is_wide = any(space.points.shape[1] >= space.settings.min_dimensions for space in spaces)
    return ["straight", "angular", "graph"] if is_wide else ["straight", "graph"]


def profiles_in(space: Space, view: View) -> np.ndarray:
    """Return the distances of subsample x landmarks, about 1 between average cells."""
    if view == "graph":
        return space.landmark_distances
    denoised = space.denoised
    members = space.landmark_of_sampled
    if view == "angular" and space.points.shape[1] >= space.settings.min_dimensions:
        directions = unit_rows(space.points[space.subsample].astype(float))
        neighbors = nearest(directions, directions, space.neighbors.shape[1]).rows
        denoised = directions[neighbors].mean(axis=1)
    centres = means_by_label(denoised, members)
    return space.with_unit_mean(np.sqrt(squared_distances(denoised, centres)))


def unit_rows(points: np.ndarray) -> np.ndarray:
    """Scale each row to length 1, unless it is zero."""
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return points / np.where(lengths > 0, lengths, 1)
