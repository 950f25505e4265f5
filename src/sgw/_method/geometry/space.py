"""The geometry of one side, measured on a subsample that covers it and extended to every cell."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from sgw._method.geometry import geodesics
from sgw._method.geometry.layout import Layout, choose_landmarks
from sgw._method.geometry.leaves import LEAF_SIZE, Leaves, Neighbors
from sgw._method.geometry.neighbors import means_by_label, nearest, nearest_by_leaves, settle
from sgw._runtime.caching import cached_property
from sgw._runtime.csr import by_rows, placed, times
from sgw._runtime.kernels import generators, thread_map
from sgw._settings import Settings

MAX_EDGES = 4_000_000  # in a graph of all cells
MIN_EDGES_PER_CELL = 4  # however many cells there are
N_SETTLING_STEPS = 4  # of k-means, for redrawn landmarks
N_INTERPOLATED = 4  # the sampled cells from which another cell's value is interpolated


@dataclass(frozen=True)
class Space:
    """Cells, a subsample of distinct ones with its graph, and landmarks within the subsample.

    A landmark stands for a group of cells. It has a centre, by which the groups were drawn; a cell of the
    group, from which paths start; and a position, by which it is matched.

    Its *population* is no cluster, but a soft neighbourhood: where a short random walk from it ends.
    """

    points: np.ndarray
    subsample: np.ndarray  # rows of `points`
    neighbors: np.ndarray  # for each cell, its nearest sampled cells, starting with itself if sampled
    neighbor_distances: np.ndarray
    graph_neighbors: Neighbors  # of each sampled cell, among the subsample and without itself
    landmarks: np.ndarray  # rows of `points`: the cells nearest to the centres, or any after `redrawn`
    centres: np.ndarray  # landmarks x axes
    landmark_of_cell: np.ndarray
    layout: Layout
    settings: Settings

    @property
    def n_neighbors(self) -> int:
        """The number of neighbours that each sampled cell is joined to in the graph."""
        return int(self.graph_neighbors.rows.shape[1])

    @property
    def landmarks_in_subsample(self) -> np.ndarray:
        """The position of each landmark's cell in the subsample, and so its node in the graph."""
        return np.searchsorted(self.subsample, self.landmarks)

    @property
    def landmark_of_sampled(self) -> np.ndarray:
        """The landmark that stands for each cell of the subsample."""
        return self.landmark_of_cell[self.subsample]

    @cached_property
    def graph(self) -> sparse.csr_matrix:
        """The connected graph among the subsample."""
        rows, distances = self.graph_neighbors
        return geodesics.neighbor_graph(self.points[self.subsample], rows, distances, self.settings)

    @cached_property
    def smoother(self) -> sparse.csr_matrix:
        """Cells x subsample: averages values of the subsample over each cell's neighbours."""
        return by_rows(self.neighbors, 1 / self.neighbors.shape[1], len(self.subsample))

    @cached_property
    def _sample_smoother(self) -> sparse.csr_matrix:
        return self.smoother if len(self.subsample) == len(self.points) else self.smoother[self.subsample]

    @cached_property
    def weights(self) -> np.ndarray:
        """The share of the cells that each landmark stands for."""
        return np.bincount(self.landmark_of_cell) / len(self.landmark_of_cell)

    @property
    def denoised(self) -> np.ndarray:
        """Each sampled cell moved to the mean of its neighbours."""
        return self._sample_smoother @ self.points[self.subsample].astype(float)

    @cached_property
    def scatter(self) -> np.ndarray:
        """The scatter matrix of the sampled cells about their neighbours' means."""
        offsets = self.points[self.subsample] - self.denoised
        return offsets.T @ offsets

    @cached_property
    def positions(self) -> np.ndarray:
        """The mean of each landmark's denoised cells."""
        return self.to_landmarks(self.points)

    @cached_property
    def landmark_distances(self) -> np.ndarray:
        """Subsample x landmarks: the user's distances or the blended ones, about 1 between average cells."""
        if self.layout.geodesics is None:
            sources = self.landmarks_in_subsample
            sampled = self.points[self.subsample]
            distances = geodesics.blended_distances(sources, self.centres, sampled, self.graph, self.settings)
        else:
            distances = self.layout.geodesics[self.subsample].astype(float)
        return self.with_unit_mean(distances)

    def with_unit_mean(self, distances: np.ndarray) -> np.ndarray:
        """Scale distances of subsample x landmarks so that they are 1 between average cells."""
        return distances / (self.weights @ means_by_label(distances, self.landmark_of_sampled) @ self.weights)

    @cached_property
    def _walk(self) -> np.ndarray:
        """Landmarks x landmarks: the population around each, as a short random walk on the graph finds it."""
        members = self.landmark_of_sampled
        n_landmarks = len(self.landmarks)
        # Two landmarks have a contact for each cell of one that has a cell of the other as a neighbour.
        pairs = n_landmarks * members[:, None] + members[self.neighbors[self.subsample]]
        contacts = np.bincount(pairs.ravel(), minlength=n_landmarks**2).reshape(n_landmarks, n_landmarks)
        contacts = contacts + contacts.T
        transitions = sparse.csr_matrix(contacts / contacts.sum(axis=1, keepdims=True))
        walk = np.eye(n_landmarks)
        for _ in range(self.settings.n_diffusion_steps):
            walk = transitions @ walk
        if self.layout.populations is not None:  # where the user named a population, it replaces the walk
            codes = self.layout.populations[self.landmarks]
            together = np.equal.outer(codes, codes)[codes >= 0] * self.weights
            walk[codes >= 0] = together / together.sum(axis=1, keepdims=True)
        return walk

    @cached_property
    def population_shares(self) -> np.ndarray:
        """The share of the cells that the population around each landmark holds: an inverse Simpson index."""
        return 1 / (self._walk**2 / self.weights).sum(axis=1)

    def redrawn(self, rng: np.random.Generator) -> Self:
        """Return the same cells and graph, with about as many other landmarks in each region."""
        sampled, members = self.points[self.subsample], self.landmark_of_sampled
        # Weighted sampling without replacement, in which the cells of each landmark together weigh the same.
        priorities = rng.exponential(size=len(members)) * np.bincount(members)[members]
        seeds = np.argsort(priorities)[: len(self.landmarks)]
        centres = settle(sampled, sampled[seeds], N_SETTLING_STEPS)
        nearest_centres = nearest(sampled, centres, 1).rows[:, 0]
        used, sources, members = np.unique(nearest_centres, return_index=True, return_inverse=True)
        landmark_of_cell = members[self.neighbors[:, 0]]
        landmark_of_cell[self.subsample] = members
        landmarks = self.subsample[sources]
        return replace(self, landmarks=landmarks, centres=centres[used], landmark_of_cell=landmark_of_cell)

    def diffuse(self, values: np.ndarray) -> np.ndarray:
        """Average values of the landmarks over the population around each; a gap in the graph stops them."""
        return self._walk @ values

    def to_landmarks(self, values: np.ndarray) -> np.ndarray:
        """Average values of all cells over each landmark's sampled ones, after smoothing."""
        smoothed = self._sample_smoother @ values[self.subsample].astype(float)
        return means_by_label(smoothed, self.landmark_of_sampled)

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Spread values of the landmarks smoothly over all cells."""
        return times(self.smoother, np.asarray(values, np.float32)[self.landmark_of_sampled])

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Keep values of the subsample, and interpolate each other cell's by inverse squared distance."""
        squares = self.neighbor_distances[:, :N_INTERPOLATED].astype(float) ** 2 + 1e-14
        weights = (1 / squares) / (1 / squares).sum(axis=1, keepdims=True)
        neighbors = self.neighbors[:, :N_INTERPOLATED]
        extended = by_rows(neighbors, weights, len(self.subsample)) @ values.astype(np.float32)
        extended[self.subsample] = values
        return extended

    @cached_property
    def neighbor_cells(self) -> np.ndarray:
        """Each cell's nearest, as rows of `points`."""
        return self.subsample.astype(np.int32).take(self.neighbors)

    def capped_n_edges(self, n_edges: int) -> int:
        """Cap the number of edges per cell, so that the graph of very many cells fits in memory."""
        return min(max(MAX_EDGES // len(self.points), MIN_EDGES_PER_CELL), n_edges)

    def cell_graph(self) -> sparse.csr_matrix:
        """Return the subsample's graph, with every other cell joined to its nearest sampled ones."""
        n_cells = len(self.points)
        among_sample = placed(self.graph, self.subsample, self.subsample, (n_cells, n_cells))
        if len(self.subsample) == n_cells:
            return among_sample.astype(np.float32)
        n_edges = self.capped_n_edges(self.neighbors.shape[1])
        lengths = np.maximum(self.neighbor_distances[:, :n_edges], np.float32(1e-12))
        lengths[self.subsample] = 0  # the subsample keeps only the edges of its own graph
        outwards = by_rows(self.neighbor_cells[:, :n_edges].copy(), lengths, n_cells)
        del lengths
        outwards.sort_indices()
        return (outwards + (outwards.T.tocsr() + among_sample)).astype(np.float32, copy=False)


def build_space(points: np.ndarray, layout: Layout, settings: Settings, rng: np.random.Generator) -> Space:
    """Choose a subsample and landmarks, and find every cell's neighbours in the subsample."""
    subsample, centres, sources, members, regions = choose_landmarks(points, layout, settings, rng)
    sampled = points[subsample].astype(float)
    n_sampled = len(subsample)
    n_neighbors, n_smoothing = _neighbor_counts(n_sampled, layout, settings)

    # Leaves that follow the landmarks keep a rare population together, so its cells find each other.
    sample_leaves = Leaves.of(sampled, np.arange(n_sampled), members)
    n_nearest = max(n_neighbors + 1, n_smoothing)
    rows, distances = nearest_by_leaves(sample_leaves, sample_leaves, n_nearest, layout.effort)
    graph_neighbors = Neighbors(rows[:, 1 : n_neighbors + 1], distances[:, 1 : n_neighbors + 1])
    if n_sampled < len(points):
        within_sample = rows[:, :n_smoothing], distances[:, :n_smoothing]
        run_size = LEAF_SIZE * len(points) // n_sampled // 2  # half of what a leaf of the subsample spans
        regions = nearest(points, centres, 1).rows[:, 0] if regions is None else regions
        cell_leaves = Leaves.of(points, np.arange(len(points)), regions, run_size)
        rows, distances = nearest_by_leaves(cell_leaves, sample_leaves, n_smoothing, layout.effort)
        rows[subsample], distances[subsample] = within_sample
    rows, distances = rows[:, :n_smoothing], distances[:, :n_smoothing]
    if layout.populations is not None:
        rows = _within_populations(rows, layout.populations, subsample)

    landmark_of_cell = members[rows[:, 0]]
    landmark_of_cell[subsample] = members
    return Space(
        points=points,
        subsample=subsample,
        neighbors=rows,
        neighbor_distances=distances,
        graph_neighbors=graph_neighbors,
        landmarks=subsample[sources],
        centres=centres,
        landmark_of_cell=landmark_of_cell,
        layout=layout,
        settings=settings,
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


def _neighbor_counts(n_sampled: int, layout: Layout, settings: Settings) -> tuple[int, int]:
    """Return how many neighbours a cell has in the graph, and over how many, itself too, it is smoothed."""
    n_neighbors = layout.n_neighbors or int(np.clip(n_sampled // 5, 2, layout.default_neighbors))
    # Among a handful of cells the nearest are of other types. Shapes are too noisy to do without them.
    min_others = 0 if layout.style == "adaptive" else 3
    n_others = int(np.clip(n_sampled // 20, min_others, settings.smallest_population))
    return min(n_neighbors, n_sampled - 1), min(n_others, n_sampled // 3) + 1


def _within_populations(neighbors: np.ndarray, populations: np.ndarray, subsample: np.ndarray) -> np.ndarray:
    """Replace each neighbour from another population by the nearest from the cell's own, if there is one."""
    is_alike = populations[subsample][neighbors] == populations[:, None]
    nearest_alike = np.take_along_axis(neighbors, is_alike.argmax(axis=1)[:, None], axis=1)
    return np.where(is_alike, neighbors, nearest_alike)
