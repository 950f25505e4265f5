"""The geometry of one data set, measured on a bounded sample and extended to every cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from sgw.geometry import geodesics, landmarks
from sgw.geometry.neighbors import by_rows, means_by_label, nearest
from sgw.geometry.sketch import Sketch, group_count

SAMPLE_SIZE = 5_000
MOST_LANDMARKS = 2_000
DEFAULT_LANDMARKS = 150
DEFAULT_NEIGHBORS = 50
SMOOTHING_NEIGHBORS = 10
NEIGHBORHOOD_SHARE = 1 / 50  # a share, so that a radius means the same at any number of cells


@dataclass(frozen=True)
class Layout:
    """How to lay out a space. `cells` are the user's own landmarks, and `geodesics` distances to them."""

    downsample: str | None = "geosketch"
    n_landmarks: int | None = None
    n_neighbors: int | None = None
    cells: np.ndarray | None = None
    geodesics: np.ndarray | None = None

    def among(self, rows: np.ndarray) -> Self:
        """Return the layout for some of the cells, given as sorted rows."""
        if self.cells is None:
            return self
        if not np.isin(self.cells, rows).all():
            raise ValueError("`landmarks` includes a cell that is all zero. Leave it out.")
        geodesics = None if self.geodesics is None else self.geodesics[rows]
        return replace(self, cells=np.searchsorted(rows, self.cells), geodesics=geodesics)


@dataclass(frozen=True)
class Space:
    """Cells, a sample of distinct ones with its graph, and landmarks within the sample."""

    points: np.ndarray
    sample: np.ndarray  # rows of `points`
    neighbors: np.ndarray  # for each cell, its nearest sampled cells, starting with itself if sampled
    neighbor_distances: np.ndarray
    n_neighbors: int
    graph: sparse.csr_matrix  # among the sample
    landmarks: np.ndarray  # rows of `points`
    labels: np.ndarray  # for each cell, the landmark that stands for it
    profiles: np.ndarray  # sample x landmarks distances
    sketch: Sketch

    @cached_property
    def smoother(self) -> sparse.csr_matrix:
        """Cells x sample: averages values of the sample over each cell's neighbours."""
        return by_rows(self.neighbors, 1 / self.neighbors.shape[1], len(self.sample))

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Spread values of the landmarks smoothly over all cells."""
        return self.smoother @ np.asarray(values, np.float32)[self.labels[self.sample]]

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Keep values of the sample, and give each other cell the mean over its nearest few."""
        squares = self.neighbor_distances[:, :4].astype(float) ** 2 + 1e-14
        weights = (1 / squares) / (1 / squares).sum(axis=1, keepdims=True)
        extended = by_rows(self.neighbors[:, :4], weights, len(self.sample)) @ values.astype(np.float32)
        extended[self.sample] = values
        return extended

    def cell_graph(self) -> sparse.csr_matrix:
        """Return the sample's graph, with every other cell linked to its nearest sampled ones."""
        n_cells, edges = len(self.points), self.graph.tocoo()
        others = np.setdiff1d(np.arange(n_cells), self.sample)
        rows = np.r_[self.sample[edges.row], np.repeat(others, self.neighbors.shape[1])]
        columns = self.sample[np.r_[edges.col, self.neighbors[others].ravel()]]
        lengths = np.r_[edges.data, np.maximum(self.neighbor_distances[others].ravel(), 1e-12)]
        graph = sparse.csr_matrix((lengths, (rows, columns)), (n_cells, n_cells), np.float32)
        return graph.maximum(graph.T)


def build_space(points: np.ndarray, layout: Layout, rng: np.random.Generator) -> Space:
    """Sample the cells, link them, choose landmarks and measure from those."""
    sample = _distinct_sample(points, layout.cells, rng)
    sampled = points[sample].astype(float)
    size = len(sample)
    n_neighbors = min(layout.n_neighbors or int(np.clip(size // 5, 2, DEFAULT_NEIGHBORS)), size - 1)
    n_around = min(max(int(size * NEIGHBORHOOD_SHARE), 3), size - 1)
    n_smoothing = min(int(np.clip(size // 20, 3, SMOOTHING_NEIGHBORS)) + 1, size // 3 + 1)

    rows, distances = nearest(sampled, sampled, max(n_neighbors + 1, n_around + 1, n_smoothing))
    linked = slice(1, n_neighbors + 1)
    graph = geodesics.neighbor_graph(sampled, rows[:, linked], distances[:, linked])
    if size == len(points):
        neighbors, neighbor_distances = rows[:, :n_smoothing], distances[:, :n_smoothing]
    else:
        neighbors, neighbor_distances = nearest(points, sampled, n_smoothing)

    centres, sources, labels = _place_landmarks(sampled, sample, layout, rng)
    if layout.geodesics is None:
        profiles = geodesics.distances_from(sources, centres, sampled, graph)
    else:
        profiles = layout.geodesics[sample].astype(float)
    cell_labels = labels[neighbors[:, 0]]
    cell_labels[sample] = labels
    weights = np.bincount(cell_labels) / len(points)
    between = means_by_label(profiles, labels)
    unit = weights @ between @ weights

    smoother, members = (
        by_rows(rows[:, :n_smoothing], 1 / n_smoothing, size),
        by_rows(labels[:, None], 1, len(sources)),
    )
    radii = distances[:, 1 : n_around + 1].mean(axis=1, keepdims=True, dtype=float)
    sketch = Sketch(
        size,
        weights,
        means_by_label(smoother @ sampled, labels),
        np.maximum(means_by_label(radii, labels)[:, 0], 1e-6),
        (between + between.T) / (2 * unit),
        (members.T @ (smoother + smoother.T) @ members).toarray().astype(float),
    )
    return Space(
        points,
        sample,
        neighbors,
        neighbor_distances,
        n_neighbors,
        graph,
        sample[sources],
        cell_labels,
        profiles / unit,
        sketch,
    )


def _distinct_sample(points: np.ndarray, required: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Draw sorted rows. Copies are left out, since they would give neighbourhoods of no size."""
    rows = np.arange(len(points)) if len(points) <= SAMPLE_SIZE else rng.permutation(len(points))
    rows = rows if required is None else np.r_[required, rows]
    drawn = 2 * SAMPLE_SIZE
    while True:
        first_seen = np.sort(np.unique(points[rows[:drawn]], axis=0, return_index=True)[1])
        if len(first_seen) >= SAMPLE_SIZE or drawn >= len(rows):
            sample = rows[first_seen[:SAMPLE_SIZE]]
            return np.unique(sample if required is None else np.r_[required, sample]).astype(np.int32)
        drawn *= 4


def _place_landmarks(
    sampled: np.ndarray, sample: np.ndarray, layout: Layout, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the landmarks' centres, the sampled cell nearest to each, and each sampled cell's landmark."""
    count = layout.n_landmarks or group_count(len(sample), DEFAULT_LANDMARKS, 2)
    if layout.cells is not None or layout.downsample is None or count >= len(sample):
        sources = np.arange(len(sample)) if layout.cells is None else np.searchsorted(sample, layout.cells)
        labels = nearest(sampled, sampled[sources], 1)[0][:, 0]
        labels[sources] = np.arange(len(sources))
        return sampled[sources], sources, labels
    choose = landmarks.by_geosketch if layout.downsample == "geosketch" else landmarks.by_mapper
    centres = choose(sampled, count, rng)
    labels, offsets = (found[:, 0] for found in nearest(sampled, centres, 1))
    used, labels = np.unique(labels, return_inverse=True)
    sources = np.lexsort((offsets, labels))[np.searchsorted(np.sort(labels), np.arange(len(used)))]
    return centres[used], sources, labels
