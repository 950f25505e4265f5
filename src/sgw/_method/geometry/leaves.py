"""Points sorted into small compact leaves, so that a leaf of queries need only search those around it.

The leaves are those of a principal-axis tree: a run of points is halved along its longest direction until it
is small. The tree itself is not kept. Nearby leaves are found by a search among the leaves' means.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sgw._runtime.caching import cached_property
from sgw._runtime.chunks import map_chunks, spans
from sgw._runtime.kernels import thread_map

LEAF_SIZE = 32  # points
ROWS_PER_CHUNK = 2**14  # that a thread sorts at a time
PAIRS_PER_CHUNK = 2**21  # of a query and a candidate, in one task of a search
PAIRS_PER_BLOCK = 2**17  # their distances stay in the cache


class Neighbors(NamedTuple):
    """Each query's nearest points, nearest first. Both arrays are queries x k."""

    rows: np.ndarray
    distances: np.ndarray


class _Chunk(NamedTuple):
    """One task of a search: some leaves of queries, and where to look."""

    query_rows: np.ndarray  # leaves x LEAF_SIZE
    nearby_leaves: np.ndarray  # for each of those leaves, the leaves to search, nearest first
    k: int
    n_candidates: int


@dataclass(frozen=True)
class Leaves:
    """Rows of float32 points, in leaves. A leaf that is not full is padded with -1."""

    points: np.ndarray
    rows: np.ndarray  # leaves x LEAF_SIZE

    @classmethod
    def of(
        cls, points: np.ndarray, rows: np.ndarray, groups: np.ndarray | None = None, run_size: int = LEAF_SIZE
    ) -> Self:
        """Sort `rows` down to runs of `run_size`. `groups` labels all points; no leaf spans two groups."""
        points = np.ascontiguousarray(points, np.float32)
        labels = np.zeros(len(rows), int) if groups is None else groups[rows]
        sizes = np.bincount(labels)
        label_type = np.min_scalar_type(len(sizes))
        rows = rows[np.argsort(labels.astype(label_type), kind="stable")].astype(np.int32)
        starts = np.cumsum(sizes) - sizes
        chunk_starts = np.flatnonzero(np.diff(starts // ROWS_PER_CHUNK)) + 1
        chunks = np.split(np.arange(len(sizes)), chunk_starts)  # of whole groups
        run_size = max(run_size, LEAF_SIZE)
        thread_map(lambda chunk: _sort_runs(points, rows, starts[chunk], sizes[chunk], run_size), chunks)
        n_padding = -sizes % LEAF_SIZE  # fills each group's last leaf
        padded = np.insert(rows, np.repeat(starts + sizes, n_padding), -1)
        return cls(points, padded.reshape(-1, LEAF_SIZE))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows in each leaf."""
        return (self.rows >= 0).sum(axis=1)

    @cached_property
    def centres(self) -> "Leaves":
        """The mean of each leaf, sorted into leaves in turn."""
        sizes = self.sizes
        weights = np.repeat(1 / sizes.astype(np.float32), sizes)
        indices = self.rows[self.rows >= 0]
        indptr = np.r_[0, np.cumsum(sizes)]
        means = sparse.csr_matrix((weights, indices, indptr), (len(sizes), len(self.points))) @ self.points
        return Leaves.of(means, np.arange(len(means)))

    def search(self, targets: "Leaves", nearby_leaves: np.ndarray, k: int, n_candidates: int) -> Neighbors:
        """Return each point's `k` nearest among the first `n_candidates` rows of its leaf's `nearby_leaves`.

        Those are leaves of `targets`. The distances are infinite where they hold too few rows.
        """
        rows = np.zeros((len(self.points), k), np.int32)
        distances = np.zeros((len(self.points), k), np.float32)
        order = np.argsort(-self.sizes, kind="stable")  # a block is as wide as its fullest leaf
        leaves_per_chunk = PAIRS_PER_CHUNK // (LEAF_SIZE * n_candidates) + 1
        chunks = [
            _Chunk(self.rows[order[span]], nearby_leaves[order[span]], k, n_candidates)
            for span in spans(len(order), leaves_per_chunk)
        ]
        results = map_chunks(_search_chunk, chunks, shared=(self.points, targets))
        row_type = f"V{4 * k}"  # a whole row as one value, which is faster to put
        for chunk, (chunk_rows, chunk_distances) in zip(chunks, results, strict=True):
            queries = chunk.query_rows[chunk.query_rows >= 0]
            rows.view(row_type).put(queries, chunk_rows.view(row_type))
            distances.view(row_type).put(queries, chunk_distances.view(row_type))
        return Neighbors(rows, distances)


def k_smallest(squares: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and roots of the `k` least along the last axis, sorted. May overwrite `squares`.

    Each value's last bits are replaced by its index: NumPy selects plain numbers several times as fast as
    it selects indices, and ties then go to the first.
    """
    packed = squares.astype(float, copy=False).view(np.int64)
    index_mask = 2 ** squares.shape[-1].bit_length() - 1
    if squares.dtype == float:  # in a widened float32, those bits are already zero
        packed &= ~index_mask
    packed |= np.arange(squares.shape[-1])
    packed.partition(k - 1)
    packed = np.sort(packed[..., :k])
    indices = (packed & index_mask).astype(np.int32)
    roots = np.sqrt((packed & ~index_mask).view(float).clip(0), dtype=np.float32)
    return indices, roots


def lifted(points: np.ndarray, origin: np.ndarray, as_queries: bool = False) -> np.ndarray:
    """Measure points from an origin and add two columns: a query times a point is their squared distance.

    A query `q` becomes `[-2 q, |q|², 1]`, and a point `p` becomes `[p, 1, |p|²]`.
    """
    lifts = np.empty((*points.shape[:-1], points.shape[-1] + 2), origin.dtype)
    offsets = np.subtract(points, origin, out=lifts[..., :-2])
    square_column, ones_column = (-2, -1) if as_queries else (-1, -2)
    lifts[..., square_column] = np.einsum("...i,...i", offsets, offsets)
    lifts[..., ones_column] = 1
    if as_queries:
        offsets *= -2
    return lifts


def _search_chunk(chunk: _Chunk, shared: tuple[np.ndarray, Leaves]) -> tuple[np.ndarray, np.ndarray]:
    """Return the neighbours' rows and distances, for the chunk's queries in order and without the padding."""
    query_rows, nearby_leaves, k, n_candidates = chunk
    points, targets = shared
    n_leaves = len(query_rows)
    is_query = query_rows >= 0
    sizes = is_query.sum(axis=1)
    # Move the padding to the end of each leaf's candidates before they are cut short.
    candidate_rows = targets.rows[nearby_leaves].reshape(n_leaves, -1)
    candidate_rows = np.take_along_axis(
        candidate_rows, np.argsort(candidate_rows < 0, axis=1, kind="stable")[:, :n_candidates], axis=1
    )
    positions = np.zeros((*query_rows.shape, k), np.int32)  # among the leaf's candidates
    distances = np.zeros((*query_rows.shape, k), np.float32)
    queries = points.take(query_rows, axis=0)
    origins = queries[:, :1]  # measured from one of the queries, float32 keeps the digits of short distances
    queries = lifted(queries, origins, as_queries=True)
    for block in spans(n_leaves, PAIRS_PER_BLOCK // (LEAF_SIZE * n_candidates) + 1):
        candidates = lifted(targets.points.take(candidate_rows[block], axis=0), origins[block])
        width = sizes[block].max()
        candidates[..., -1][candidate_rows[block] < 0] = np.finfo(np.float32).max / 2  # padding comes last
        squares = queries[block, :width] @ candidates.transpose(0, 2, 1)
        positions[block, :width], distances[block, :width] = k_smallest(squares, k)
    leaf_starts = candidate_rows.shape[1] * np.arange(n_leaves)[:, None, None]
    rows = candidate_rows.take(positions + leaf_starts)[is_query]
    return rows, np.where(rows < 0, np.inf, distances[is_query])


def _sort_runs(
    points: np.ndarray, rows: np.ndarray, starts: np.ndarray, sizes: np.ndarray, run_size: int
) -> None:
    """Order each run of rows so that each `run_size` lie together, by halving along a long direction."""
    while (sizes > run_size).any():
        starts, sizes = starts[sizes > run_size], sizes[sizes > run_size]
        sampled = starts[:, None] + np.arange(LEAF_SIZE) * sizes[:, None] // LEAF_SIZE
        sample = points.take(rows[sampled], axis=0)  # runs x LEAF_SIZE x dimensions, evenly spaced
        sample -= sample[:, :1]  # or the sums below would round away a tight group's extent
        sample -= np.full((1, LEAF_SIZE), 1 / LEAF_SIZE, np.float32) @ sample
        # One step of power iteration, from the point that lies furthest out.
        furthest = sample[np.arange(len(sample)), np.einsum("...i,...i", sample, sample).argmax(axis=1)]
        directions = ((sample @ furthest[..., None]).transpose(0, 2, 1) @ sample)[:, 0]
        runs = np.repeat(np.arange(len(sizes)), sizes)  # the run of each row
        positions = np.arange(len(runs)) + (starts - np.cumsum(sizes) + sizes)[runs]
        heights = np.einsum("ij,ij->i", points.take(rows[positions], axis=0), directions.take(runs, axis=0))
        rows[positions] = rows[positions[_order_within(runs, heights)]]
        halves = LEAF_SIZE * -(-sizes // (2 * LEAF_SIZE))  # rounded up to whole leaves
        starts, sizes = np.r_[starts, starts + halves], np.r_[halves, sizes - halves]


def _order_within(runs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Order by run, and then by value to as many digits as fit in one integer with the run and the index."""
    n_index_bits = len(runs).bit_length()
    n_value_bits = min(62 - n_index_bits - int(runs[-1]).bit_length(), 32)
    bits = values.view(np.int32)
    ranks = (bits ^ (bits >> 31 & 0x7FFFFFFF)).astype(np.int64) + 2**31  # these rise as the floats do
    packed = (runs << n_value_bits | ranks >> (32 - n_value_bits)) << n_index_bits | np.arange(len(runs))
    return np.sort(packed) & (2**n_index_bits - 1)
