"""Some cells of all batches in one space, so that each batch can be matched with all the others at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._method.geometry.coverage import cover
from sgw._method.geometry.landmarks import by_grid_sketch, settled
from sgw._method.geometry.layout import DEFAULT_LANDMARKS, RANDOM_SAMPLE, Layout
from sgw._method.geometry.space import Space, build_space
from sgw._method.geometry.turns import first_of_each, random_ranks
from sgw._settings import Settings

# Each batch is matched with the whole pool, so the pool shrinks as the batches grow in number.
CELLS_MET, SMALLEST_POOL = 40_000, 1_500


@dataclass(frozen=True)
class Pool:
    """Cells of every population, from as many batches as have it."""

    cells: np.ndarray  # row numbers among all batches' cells, stacked
    points: np.ndarray
    batches: np.ndarray
    centres: np.ndarray | None  # of the landmarks, unless the cells are too few to be grouped beforehand
    effort: float  # that of the batches' layouts

    @classmethod
    def of(
        cls,
        merged: list[np.ndarray],
        effort: float,
        settings: Settings,
        rng: np.random.Generator,
    ) -> Self:
        """Choose among the merged batches' cells."""
        points, batches = np.vstack(merged), np.repeat(np.arange(len(merged)), list(map(len, merged)))
        size = int(np.clip(CELLS_MET // len(merged), SMALLEST_POOL, RANDOM_SAMPLE))
        cells, centres = np.arange(len(points)), None
        if len(points) > SMALLEST_POOL:
            some, smallest = rng.permutation(len(points))[:size], settings.smallest_population
            sampled = points[some].astype(float)
            n_landmarks = min(len(some) // smallest, DEFAULT_LANDMARKS["adaptive"])
            centres = settled(sampled, by_grid_sketch(sampled, n_landmarks, rng))
            centres, owners, _ = cover(points, centres, some, smallest, rng)
            if len(points) > size:
                turns = random_ranks(owners * len(merged) + batches, rng) + rng.random(len(points))
                cells = first_of_each(owners, turns, max(size // len(centres), smallest))
        cells = np.sort(cells)
        return cls(cells, points[cells], batches[cells], centres, effort)

    def without(self, batch: int, settings: Settings, rng: np.random.Generator) -> Space:
        """Return the space of the cells of all other batches."""
        layout = Layout(
            n_neighbors=settings.smallest_population,
            centres=self.centres,
            style="adaptive",
            effort=self.effort,
        )
        return build_space(self.points[self.batches != batch], layout, settings, rng)
