"""Find the samples within a side: an offset that recurs across populations is no new type."""

import numpy as np

from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import nearness, population_weights
from sgw._method.geometry.space import Space
from sgw._method.matching.frame import whitening
from sgw._settings import Settings


def sample_offsets(
    space: Space, positions: np.ndarray, squares: np.ndarray, noise: np.ndarray, settings: Settings
) -> np.ndarray:
    """Return, for each landmark, the move that brings it onto the same population of the leading sample.

    Its twin is the landmark that its nearest partner prefers; `squares` are the distances to the partners.
    It moves onto the twin if unrelated populations lie off their own twins in the same direction.
    """
    offsets = space.diffuse(positions[squares.argmin(axis=0)[squares.argmin(axis=1)]] - positions)
    twins, at_home = positions + offsets, squared_distances(positions, positions)
    weights, apart = (
        population_weights(at_home, settings),
        np.minimum(at_home, squared_distances(twins, twins)),
    )
    # Types of one lineage, all absent from the other side, share a long offset too. They do not count.
    reach = settings.population_width * (weights @ apart @ weights) + (offsets**2).sum(axis=1) / 2 + 1e-12
    say = weights * (1 - nearness((apart / reach[:, None]) ** 2))

    own = offsets @ whitening(noise)
    others = say @ own
    along = np.maximum((own * others).sum(axis=1), 0) ** 2
    squares = (own**2).sum(axis=1)
    # What the others share must exceed noise, and be more than a negligible part of a long offset.
    least = len(noise) / settings.smallest_population + settings.negligible_share**2 * squares
    explained = along / ((others**2).sum(axis=1) + least)
    recurs = space.diffuse(explained) > settings.least_recurrence * space.diffuse(squares)
    return recurs[:, None] * offsets
