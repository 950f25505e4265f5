"""Batches of one population, as after sorting. Any shift fits them, so it may not be a batch effect."""

import numpy as np

from sgw._method.batches.merging import Merging
from sgw._method.geometry.populations import total_variance
from sgw._method.geometry.space import Space
from sgw._method.matching.metric import noise_scatter
from sgw._settings import Settings


def look_sorted(spaces: list[Space], settings: Settings) -> np.ndarray:
    """Mark the batches whose populations lie little further apart than noise would put them."""
    noise = np.trace(noise_scatter(spaces, settings))
    return np.array(
        [
            total_variance(space.diffuse(space.positions), space.weights)
            < noise * (settings.min_structure + 1 / space.neighbors.shape[1])
            for space in spaces
        ]
    )


def moved_too_far(merging: Merging, proven: Merging, settings: Settings) -> np.ndarray:
    """Mark the batches that shift over twice as far as any does in `proven`, a merge of the unsorted ones."""
    noise = np.trace(noise_scatter(merging.spaces, settings))
    n_cells = np.array([len(space.points) for space in merging.spaces])
    allowance = noise * (settings.shift_noise_share + 1 / n_cells)
    return merging.shifts() > 4 * proven.shifts().max() + allowance  # the shifts are squared
