"""Find the samples within a side: an offset that recurs across populations is no new type."""

from typing import NamedTuple

import numpy as np

from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import exp_kernel, population_weights
from sgw._method.geometry.space import Space
from sgw._method.matching.metric import whitening
from sgw._settings import Settings


class SampleEffects(NamedTuple):
    """What the samples within a side do to its landmarks."""

    moves: np.ndarray  # that bring each onto the same population of the leading sample
    recurrence: np.ndarray  # the share of its squared offset along the moves of unrelated populations


def sample_effects(
    space: Space, positions: np.ndarray, squares: np.ndarray, noise: np.ndarray, settings: Settings
) -> SampleEffects:
    """Measure how far each landmark lies off its twin, and how much of that offset recurs.

    Its twin is the nearest partner of its nearest partner; `squares` are the squared distances across sides.
    It moves onto the twin if unrelated populations lie off their own twins in the same direction.
    """
    twin_rows = squares.argmin(axis=0)[squares.argmin(axis=1)]
    offsets = space.diffuse(positions[twin_rows] - positions)
    twins = positions + offsets
    within_side = squared_distances(positions, positions)
    weights = population_weights(within_side, settings)
    # Two landmarks are unrelated if both they and their twins lie far apart.
    gaps = np.minimum(within_side, squared_distances(twins, twins))
    # Types of one lineage, all absent from the other side, share a long offset too. They do not count.
    widths = settings.population_width * (weights @ gaps @ weights) + (offsets**2).sum(axis=1) / 2 + 1e-12
    unrelated = weights * (1 - exp_kernel((gaps / widths[:, None]) ** 2))

    whitened = offsets @ whitening(noise)
    squared_lengths = (whitened**2).sum(axis=1)
    # What the others share must exceed noise, and be more than a negligible part of a long offset.
    damping = len(noise) / settings.smallest_population + settings.min_shared_offset**2 * squared_lengths

    def share_along(directions: np.ndarray) -> np.ndarray:
        """Return the share of each population's squared offset that points along its direction."""
        along = np.maximum((whitened * directions).sum(axis=1), 0) ** 2
        explained = along / ((directions**2).sum(axis=1) + damping)
        return space.diffuse(explained) / (space.diffuse(squared_lengths) + 1e-12)

    is_moved = share_along(unrelated @ whitened)[:, None] > settings.min_recurrence
    return SampleEffects(is_moved * offsets, share_along(unrelated @ (is_moved * whitened)))
