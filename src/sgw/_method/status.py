"""Label each cell as matched, uncertain or new, and group the uncertain and the new into populations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._input.sides import MIN_CELLS
from sgw._method.artefacts import KnownTypes
from sgw._method.batches.novel import populations
from sgw._method.geometry.space import Space
from sgw._method.matching.loop import Match
from sgw._settings import Settings

STATUSES = "matched", "uncertain", "new"
MATCHED, UNCERTAIN, NEW = range(3)
KINDS = "new", "uncertain", "doublets", "shallow"  # of populations, in the order in which they are numbered
MIN_NAMED = 10  # cells, for a population to be named in `.obs` and listed by default


@dataclass(frozen=True)
class Statuses:
    """The status and the population of each of one side's cells."""

    codes: np.ndarray  # each cell's index in `STATUSES`
    populations: np.ndarray  # each cell's population, or -1
    kinds: np.ndarray  # each population's index in `KINDS`

    @classmethod
    def of_cells(cls, match: Match, side: int, settings: Settings) -> Self:
        """Give each cell a status, without forming populations."""
        is_matched = match.cell_solution.coupling.getnnz(axis=1 - side) > 0
        is_doubted = match.certainties[side] <= 1 - settings.uncertain_from
        codes = np.where(is_matched, np.where(is_doubted, UNCERTAIN, MATCHED), NEW).astype(np.int8)
        return cls(codes, np.full(len(codes), -1, np.int32), np.zeros(0, np.int8))

    @classmethod
    def of(cls, match: Match, side: int, space: Space, depths: np.ndarray | None) -> Self:
        """Give each cell a status, and classify the populations. `depths` are detected features per cell."""
        settings, compared_points = space.settings, match.placement.compared_points
        codes = cls.of_cells(match, side, settings).codes
        groups = [
            (STATUSES[status], cells)
            for status in (NEW, UNCERTAIN)
            for cells in populations(space.points, space.landmarks, codes == status, MIN_CELLS, settings)
        ]
        if groups:
            points = space.points if compared_points is None else compared_points[side]
            known_types = KnownTypes.of(space, points, codes == MATCHED, match.placement.decoder, depths)
            groups = [(known_types.artefact(cells) or kind, cells) for kind, cells in groups]
        groups.sort(key=lambda group: _sort_key(*group))
        numbers = np.full(len(codes), -1, np.int32)
        for number, (_, cells) in enumerate(groups):
            numbers[cells] = number
        return cls(codes, numbers, np.array([KINDS.index(kind) for kind, _ in groups], np.int8))


def _sort_key(kind: str, cells: np.ndarray) -> tuple[bool, int, int]:
    """Put the populations large enough to be named first; then sort by kind, and then the largest first."""
    return len(cells) < MIN_NAMED, KINDS.index(kind), -len(cells)
