"""Some cells of all batches in one space, so that each batch can be matched with all the others at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._method.geometry.coverage import add_missed_centres
from sgw._method.geometry.landmarks import by_grid_sketch, settled
from sgw._method.geometry.layout import DEFAULT_LANDMARKS, RANDOM_SAMPLE, Layout
from sgw._method.geometry.priorities import first_of_each, random_ranks
from sgw._method.geometry.space import Space, build_space
from sgw._settings import Settings

# Each batch is matched with the whole pool, so the pool shrinks as the batches grow in number.
CELLS_MET = 40_000  # the pool's size times the number of batches
SMALLEST_POOL = 1_500  # cells, however many batches there are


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
        points = np.vstack(merged)
        batches = np.repeat(np.arange(len(merged)), list(map(len, merged)))
        pool_size = int(np.clip(CELLS_MET // len(merged), SMALLEST_POOL, RANDOM_SAMPLE))
        cells, centres = np.arange(len(points)), None
        if len(points) > SMALLEST_POOL:
            sample = rng.permutation(len(points))[:pool_size]
            fewest_cells = settings.smallest_population
            n_centres = min(len(sample) // fewest_cells, DEFAULT_LANDMARKS["adaptive"])
            sampled = points[sample].astype(float)
            centres = settled(sampled, by_grid_sketch(sampled, n_centres, rng))
            centres, owners, _ = add_missed_centres(points, centres, sample, fewest_cells, rng)
            if len(points) > pool_size:  # around each centre, the batches take turns to give a cell
                priorities = random_ranks(owners * len(merged) + batches, rng) + rng.random(len(points))
                cells = first_of_each(owners, priorities, max(pool_size // len(centres), fewest_cells))
        cells = np.sort(cells)
        return cls(cells=cells, points=points[cells], batches=batches[cells], centres=centres, effort=effort)

    def without(self, batch: int, settings: Settings, rng: np.random.Generator) -> Space:
        """Return the space of the cells of all other batches."""
        layout = Layout(
            n_neighbors=settings.smallest_population,
            centres=self.centres,
            style="adaptive",
            effort=self.effort,
        )
        return build_space(self.points[self.batches != batch], layout, settings, rng)
