"""The geometry of one side, measured on a sample that covers it and extended to every cell."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from sgw._method.geometry import geodesics
from sgw._method.geometry.layout import Layout, choose_landmarks
from sgw._method.geometry.leaves import LEAF, Leaves
from sgw._method.geometry.neighbors import means_by_label, nearest, nearest_by_leaves, settle
from sgw._runtime.caching import cached_property
from sgw._runtime.csr import by_rows, placed, times
from sgw._runtime.kernels import generators, thread_map
from sgw._settings import Settings

FEWEST_LINKS, MOST_LINKS_IN_ALL = 4, 4_000_000
SETTLING_STEPS = 4


@dataclass(frozen=True)
class Space:
    """Cells, a sample of distinct ones with its graph, and landmarks within the sample."""

    points: np.ndarray
    sample: np.ndarray  # rows of `points`
    neighbors: np.ndarray  # for each cell, its nearest sampled cells, starting with itself if sampled
    neighbor_distances: np.ndarray
    links: tuple[np.ndarray, np.ndarray]  # each sampled cell's neighbours in the graph, and their distances
    landmarks: np.ndarray  # rows of `points`
    centres: np.ndarray  # of which each landmark is the nearest cell
    members: np.ndarray  # for each cell, the landmark that stands for it
    layout: Layout
    settings: Settings

    @property
    def n_neighbors(self) -> int:
        """The number of neighbours that each sampled cell links to."""
        return int(self.links[0].shape[1])

    @cached_property
    def graph(self) -> sparse.csr_matrix:
        """The connected graph among the sample."""
        return geodesics.neighbor_graph(self.points[self.sample], *self.links, self.settings)

    @cached_property
    def smoother(self) -> sparse.csr_matrix:
        """Cells x sample: averages values of the sample over each cell's neighbours."""
        return by_rows(self.neighbors, 1 / self.neighbors.shape[1], len(self.sample))

    @cached_property
    def _sample_smoother(self) -> sparse.csr_matrix:
        return self.smoother if len(self.sample) == len(self.points) else self.smoother[self.sample]

    @cached_property
    def weights(self) -> np.ndarray:
        """The share of the cells that each landmark stands for."""
        return np.bincount(self.members) / len(self.members)

    @property
    def denoised(self) -> np.ndarray:
        """Each sampled cell moved to the mean of its neighbours."""
        return self._sample_smoother @ self.points[self.sample].astype(float)

    @cached_property
    def scatter(self) -> np.ndarray:
        """The scatter matrix of the sampled cells about their neighbours' means."""
        offsets = self.points[self.sample] - self.denoised
        return offsets.T @ offsets

    @cached_property
    def positions(self) -> np.ndarray:
        """The mean of each landmark's denoised cells."""
        return self.to_landmarks(self.points)

    @cached_property
    def profiles(self) -> np.ndarray:
        """Sample x landmarks: the user's distances or the blended ones, about 1 between average cells."""
        if self.layout.geodesics is None:
            sources, sampled = np.searchsorted(self.sample, self.landmarks), self.points[self.sample]
            profiles = geodesics.blended_distances(sources, self.centres, sampled, self.graph, self.settings)
        else:
            profiles = self.layout.geodesics[self.sample].astype(float)
        return self.with_unit_mean(profiles)

    def with_unit_mean(self, profiles: np.ndarray) -> np.ndarray:
        """Scale distances of sample x landmarks so that they are 1 between average cells."""
        return profiles / (self.weights @ means_by_label(profiles, self.members[self.sample]) @ self.weights)

    @cached_property
    def _walk(self) -> np.ndarray:
        """Landmarks x landmarks: the population around each, as a short random walk on the graph finds it."""
        members, count = self.members[self.sample], len(self.landmarks)
        pairs = count * members[:, None] + members[self.neighbors[self.sample]]
        contacts = np.bincount(pairs.ravel(), minlength=count**2).reshape(count, count)
        contacts = contacts + contacts.T
        step, walk = sparse.csr_matrix(contacts / contacts.sum(axis=1, keepdims=True)), np.eye(count)
        for _ in range(self.settings.n_diffusion_steps):
            walk = step @ walk
        if self.layout.populations is not None:
            codes = self.layout.populations[self.landmarks]
            together = np.equal.outer(codes, codes)[codes >= 0] * self.weights
            walk[codes >= 0] = together / together.sum(axis=1, keepdims=True)
        return walk

    @cached_property
    def population_shares(self) -> np.ndarray:
        """The share of the cells that the population around each landmark holds."""
        return 1 / (self._walk**2 / self.weights).sum(axis=1)

    def redrawn(self, rng: np.random.Generator) -> Self:
        """Return the same cells and graph, with about as many other landmarks in each region."""
        sampled, members = self.points[self.sample], self.members[self.sample]
        turns = rng.exponential(size=len(members)) * np.bincount(members)[members]
        centres = settle(sampled, sampled[np.argsort(turns)[: len(self.landmarks)]], SETTLING_STEPS)
        used, sources, members = np.unique(
            nearest(sampled, centres, 1)[0][:, 0], return_index=True, return_inverse=True
        )
        cell_members = members[self.neighbors[:, 0]]
        cell_members[self.sample] = members
        return replace(self, landmarks=self.sample[sources], centres=centres[used], members=cell_members)

    def diffuse(self, values: np.ndarray) -> np.ndarray:
        """Average values of the landmarks over the population around each; a gap in the graph stops them."""
        return self._walk @ values

    def to_landmarks(self, values: np.ndarray) -> np.ndarray:
        """Average values of all cells over each landmark's sampled ones, after smoothing."""
        smoothed = self._sample_smoother @ values[self.sample].astype(float)
        return means_by_label(smoothed, self.members[self.sample])

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Spread values of the landmarks smoothly over all cells."""
        return times(self.smoother, np.asarray(values, np.float32)[self.members[self.sample]])

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Keep values of the sample, and give each other cell the mean over its nearest few."""
        squares = self.neighbor_distances[:, :4].astype(float) ** 2 + 1e-14
        weights = (1 / squares) / (1 / squares).sum(axis=1, keepdims=True)
        extended = by_rows(self.neighbors[:, :4], weights, len(self.sample)) @ values.astype(np.float32)
        extended[self.sample] = values
        return extended

    @cached_property
    def neighbor_cells(self) -> np.ndarray:
        """Each cell's nearest, as rows of `points`."""
        return self.sample.astype(np.int32).take(self.neighbors)

    def affordable(self, n_links: int) -> int:
        """Cap the number of links per cell, so that the graph of very many cells fits in memory."""
        return min(max(MOST_LINKS_IN_ALL // len(self.points), FEWEST_LINKS), n_links)

    def cell_graph(self) -> sparse.csr_matrix:
        """Return the sample's graph, with every other cell linked to its nearest sampled ones."""
        n_cells = len(self.points)
        among_sample = placed(self.graph, self.sample, self.sample, (n_cells, n_cells))
        if len(self.sample) == n_cells:
            return among_sample.astype(np.float32)
        count = self.affordable(self.neighbors.shape[1])
        lengths = np.maximum(self.neighbor_distances[:, :count], np.float32(1e-12))
        lengths[self.sample] = 0
        outwards = by_rows(self.neighbor_cells[:, :count].copy(), lengths, n_cells)
        del lengths
        outwards.sort_indices()
        return (outwards + (outwards.T.tocsr() + among_sample)).astype(np.float32, copy=False)


def build_space(points: np.ndarray, layout: Layout, settings: Settings, rng: np.random.Generator) -> Space:
    """Choose a sample and landmarks, and link every cell to its neighbours in the sample."""
    sample, centres, sources, members, regions = choose_landmarks(points, layout, settings, rng)
    sampled, size = points[sample].astype(float), len(sample)
    n_neighbors = min(layout.n_neighbors or int(np.clip(size // 5, 2, layout.default_neighbors)), size - 1)
    # Among a handful of cells the nearest are of other types. Shapes are too noisy to do without them.
    fewest = 0 if layout.style == "adaptive" else 3
    n_smoothing = min(int(np.clip(size // 20, fewest, settings.smallest_population)) + 1, size // 3 + 1)

    # Leaves that follow the landmarks keep a rare population together, so its cells find each other.
    offered = Leaves.of(sampled, np.arange(size), members)
    rows, distances = nearest_by_leaves(offered, offered, max(n_neighbors + 1, n_smoothing), layout.effort)
    links = rows[:, 1 : n_neighbors + 1], distances[:, 1 : n_neighbors + 1]
    if size < len(points):
        of_sample = rows[:, :n_smoothing], distances[:, :n_smoothing]
        finest = LEAF * len(points) // size // 2  # half of what a leaf of the sample spans
        regions = nearest(points, centres, 1)[0][:, 0] if regions is None else regions
        seekers = Leaves.of(points, np.arange(len(points)), regions, finest)
        rows, distances = nearest_by_leaves(seekers, offered, n_smoothing, layout.effort)
        rows[sample], distances[sample] = of_sample
    rows, distances = rows[:, :n_smoothing], distances[:, :n_smoothing]
    if layout.populations is not None:
        rows = _within_populations(rows, layout.populations, sample)

    cell_members = members[rows[:, 0]]
    cell_members[sample] = members
    return Space(
        points,
        sample,
        rows,
        distances,
        links,
        sample[sources],
        centres,
        cell_members,
        layout,
        settings,
    )


def build_spaces(
    points: list[np.ndarray], layouts: list[Layout], settings: Settings, rng: np.random.Generator
) -> list[Space]:
    """Build each side's space."""

    def build(side: tuple[np.ndarray, Layout, np.random.Generator]) -> Space:
        side_points, layout, side_rng = side
        return build_space(side_points, layout, settings, side_rng)

    sides = zip(points, layouts, generators(rng, len(points)), strict=True)
    return thread_map(build, sides, "Finding neighbours")


def _within_populations(neighbors: np.ndarray, populations: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Replace each neighbour from another population by the nearest from the cell's own, if there is one."""
    alike = populations[sample][neighbors] == populations[:, None]
    return np.where(alike, neighbors, np.take_along_axis(neighbors, alike.argmax(axis=1)[:, None], axis=1))
