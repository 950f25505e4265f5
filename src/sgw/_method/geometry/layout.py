"""Decide which cells are sampled, how many landmarks there are, and which cells each stands for."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from sgw._input.order import places_in
from sgw._method.geometry import landmarks
from sgw._method.geometry.coverage import add_missed_centres
from sgw._method.geometry.neighbors import means_by_label, nearest
from sgw._method.geometry.priorities import first_of_each
from sgw._settings import Settings

RANDOM_SAMPLE = 6_000  # cells; those of the populations that it misses are added
MAX_LANDMARKS = 2_000
# The default number of landmarks (an upper bound, on small data) is what each search can afford.
DEFAULT_LANDMARKS = {"adaptive": 400, "settled": 150, "plain": 100}
MIN_ADAPTIVE = 50  # landmarks, however small the side or many the batches
BATCHES_IN_FULL = 6  # more batches than this share a budget of landmarks
DEFAULT_NEIGHBORS = 50  # shortest paths need many
NEIGHBORS_IN_PER_BATCH = 15  # batches are matched without paths

Style = Literal["plain", "settled", "adaptive"]


@dataclass(frozen=True)
class Layout:
    """How to lay out a space.

    "plain" landmarks are the paper's. "settled" ones move to the centres of their cells. "adaptive" ones
    also grow in number with the cells, and with the populations that they would miss.
    """

    downsample: str | None = "geosketch"
    n_landmarks: int | None = None
    n_neighbors: int | None = None
    cells: np.ndarray | None = None  # the user's own landmarks
    geodesics: np.ndarray | None = None  # and each cell's distances to them
    centres: np.ndarray | None = None  # points that the landmarks are to be the nearest cells to
    populations: np.ndarray | None = None  # the user's own, as a code for each cell; -1 where unknown
    style: Style = "settled"
    uses_geosketch_package: bool = False  # rather than our sketch on a grid: see `landmarks`
    effort: float = 1.0  # the share of the default subsample and landmarks that can be afforded
    default_neighbors: int = DEFAULT_NEIGHBORS

    @property
    def may_be_redrawn(self) -> bool:
        """Whether other landmarks would serve the user as well, and can be afforded."""
        is_free = self.cells is None and self.populations is None and self.downsample is not None
        return is_free and self.style == "adaptive" and self.effort == 1

    def among_batches(self, n_batches: int) -> Self:
        """Return the layout of one of so many batches. Their tables of landmarks share one budget."""
        least_effort = MIN_ADAPTIVE / DEFAULT_LANDMARKS["adaptive"]
        effort = float(np.clip(np.sqrt(BATCHES_IN_FULL / n_batches), least_effort, 1))
        return replace(self, effort=effort, default_neighbors=NEIGHBORS_IN_PER_BATCH)

    def among(self, rows: np.ndarray) -> Self:
        """Return the layout for some of the cells, in the order of `rows`."""
        if self.cells is not None and not np.isin(self.cells, rows).all():
            raise ValueError("`landmarks` includes a cell that is all zero. Leave it out.")
        return replace(
            self,
            cells=None if self.cells is None else places_in(rows, self.cells),
            geodesics=None if self.geodesics is None else self.geodesics[rows],
            populations=None if self.populations is None else self.populations[rows],
        )


class Choice(NamedTuple):
    """A sample of the cells, and its landmarks."""

    subsample: np.ndarray
    centres: np.ndarray
    sources: np.ndarray  # the sampled cell nearest to each centre
    members: np.ndarray  # each sampled cell's centre
    regions: np.ndarray | None = None  # compact groups of all cells, if any were found on the way


def choose_landmarks(
    points: np.ndarray, layout: Layout, settings: Settings, rng: np.random.Generator
) -> Choice:
    """Draw the subsample, and choose the landmarks within it."""
    required = _required_rows(layout, settings, rng)
    subsample = _distinct_sample(points, required, _sample_size(layout), rng)
    sampled = points[subsample].astype(float)
    n_landmarks = _n_landmarks(len(subsample), layout, settings)
    takes_all = layout.centres is None and (layout.downsample is None or n_landmarks >= len(subsample))
    if layout.cells is not None or takes_all:
        sources = (
            np.arange(len(subsample)) if layout.cells is None else np.searchsorted(subsample, layout.cells)
        )
        members = nearest(sampled, sampled[sources], 1)[0][:, 0]
        members[sources] = np.arange(len(sources))
        return Choice(subsample, sampled[sources], sources, members)

    centres = _centres(sampled, n_landmarks, layout, rng) if layout.centres is None else layout.centres
    regions = None
    if layout.style == "adaptive" and layout.n_landmarks is None and layout.centres is None:
        centres, regions, needed_rows = add_missed_centres(
            points, centres, subsample, settings.smallest_population, rng, layout.effort
        )
        distinct_rows = _first_seen(points, np.r_[subsample, needed_rows])
        subsample = np.union1d(subsample, distinct_rows).astype(np.int32)
        sampled = points[subsample].astype(float)
    if layout.populations is None:
        members = nearest(sampled, centres, 1)[0][:, 0]
    else:
        centres, members = _split_by_population(sampled, centres, layout.populations[subsample])

    # Centres without a cell are dropped. Each other one is represented by its nearest member.
    occupied, members = np.unique(members, return_inverse=True)
    centres = centres[occupied]
    offsets = np.linalg.norm(sampled - centres[members], axis=1)
    group_starts = np.searchsorted(np.sort(members), np.arange(len(centres)))
    sources = np.lexsort((offsets, members))[group_starts]
    return Choice(subsample, centres, sources, members, regions)


def _centres(points: np.ndarray, n_landmarks: int, layout: Layout, rng: np.random.Generator) -> np.ndarray:
    if layout.downsample == "mapper":
        return landmarks.by_mapper(points, n_landmarks, rng)
    sketch = landmarks.by_geosketch if layout.uses_geosketch_package else landmarks.by_grid_sketch
    seeds = sketch(points, n_landmarks, rng)
    return seeds if layout.style == "plain" else landmarks.settled(points, seeds)


def most_groups(n_cells: int) -> int:
    """Return the most groups that leave two cells to each; tiny data sets get ten regardless."""
    return max(n_cells // 2, min(n_cells, 10))


def _sample_size(layout: Layout) -> int:
    is_default = layout.n_landmarks is None and layout.n_neighbors is None and layout.downsample is not None
    return round(layout.effort * RANDOM_SAMPLE) if is_default else RANDOM_SAMPLE


def _n_landmarks(n_cells: int, layout: Layout, settings: Settings) -> int:
    if layout.n_landmarks:
        return layout.n_landmarks
    if layout.style == "adaptive":
        n_supported = max(n_cells // settings.smallest_population, MIN_ADAPTIVE)
    else:
        n_supported = most_groups(n_cells)
    n_affordable = round(layout.effort * DEFAULT_LANDMARKS[layout.style])
    return min(n_supported, n_affordable)


def _required_rows(layout: Layout, settings: Settings, rng: np.random.Generator) -> np.ndarray:
    """List the user's landmarks or, failing those, a few cells of each of the user's populations."""
    if layout.cells is not None:
        return layout.cells
    if layout.populations is None:
        return np.zeros(0, int)
    priorities = rng.random(len(layout.populations))
    return first_of_each(layout.populations, priorities, settings.smallest_population)


def _distinct_sample(
    points: np.ndarray, required: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw sorted rows. Copies are left out, since they would give neighbourhoods of no size."""
    rows = np.arange(len(points)) if len(points) <= size else rng.permutation(len(points))
    rows = np.r_[required, rows]
    n_drawn = size + size // 8  # with some to spare for copies
    while len(distinct := _first_seen(points, rows[:n_drawn])) < size and n_drawn < len(rows):
        n_drawn *= 4
    return np.union1d(required, distinct[:size]).astype(np.int32)


def _first_seen(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Drop each row whose point equals that of an earlier one."""
    values = np.ascontiguousarray(points[rows] + 0.0)  # -0.0 has other bytes than 0.0
    row_bytes = values.view(f"V{values[0].nbytes}").ravel()
    return rows[np.sort(np.unique(row_bytes, return_index=True)[1])]


def _split_by_population(
    points: np.ndarray, centres: np.ndarray, populations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each population the centres at which it is the commonest, or else one of its own."""
    codes = np.unique(populations, return_inverse=True)[1]
    counts = np.zeros((len(centres), codes.max() + 1), int)  # centres x populations
    np.add.at(counts, (nearest(points, centres, 1)[0][:, 0], codes), 1)
    commonest = counts.argmax(axis=1)
    without_centre = np.setdiff1d(codes, commonest)
    centre_codes = np.r_[commonest, without_centre]
    centres = np.vstack([centres, means_by_label(points, codes)[without_centre]])
    members = np.zeros(len(codes), int)
    for code in range(codes.max() + 1):
        candidates = np.flatnonzero(centre_codes == code)
        nearest_candidates = nearest(points[codes == code], centres[candidates], 1)[0][:, 0]
        members[codes == code] = candidates[nearest_candidates]
    return centres, members
