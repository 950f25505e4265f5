"""Points sorted into small compact leaves, so that a leaf of queries need only search those around it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from sgw._runtime.caching import cached_property
from sgw._runtime.chunks import map_chunks, spans
from sgw._runtime.kernels import thread_map

LEAF = 32
ROWS_A_CHUNK, PAIRS_A_CHUNK = 2**14, 2**21
PAIRS_A_BLOCK = 2**17  # their distances stay in the cache


@dataclass(frozen=True)
class Leaves:
    """Rows of float32 points. A leaf that is not full ends in -1."""

    points: np.ndarray
    rows: np.ndarray  # leaves x LEAF

    @classmethod
    def of(
        cls, points: np.ndarray, rows: np.ndarray, groups: np.ndarray | None = None, finest: int = LEAF
    ) -> Self:
        """Sort `rows` down to runs of `finest`. `groups` labels all points; no leaf spans two groups."""
        points = np.ascontiguousarray(points, np.float32)
        labels = np.zeros(len(rows), int) if groups is None else groups[rows]
        sizes = np.bincount(labels)
        label_type = np.min_scalar_type(len(sizes))
        rows = rows[np.argsort(labels.astype(label_type), kind="stable")].astype(np.int32)
        starts = np.cumsum(sizes) - sizes
        parts = np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(starts // ROWS_A_CHUNK)) + 1)
        thread_map(lambda part: _sort(points, rows, starts[part], sizes[part], max(finest, LEAF)), parts)
        padded = np.insert(rows, np.repeat(starts + sizes, -sizes % LEAF), -1)
        return cls(points, padded.reshape(-1, LEAF))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows in each leaf."""
        return (self.rows >= 0).sum(axis=1)

    @cached_property
    def centres(self) -> "Leaves":
        """The mean of each leaf, sorted into leaves in turn."""
        sizes = self.sizes
        shares = (
            np.repeat(1 / sizes.astype(np.float32), sizes),
            self.rows[self.rows >= 0],
            np.r_[0, np.cumsum(sizes)],
        )
        means = sparse.csr_matrix(shares, (len(sizes), len(self.points))) @ self.points
        return Leaves.of(means, np.arange(len(means)))

    def search(self, among: "Leaves", wanted: np.ndarray, k: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's `k` nearest among the first `most` rows of the leaves `wanted` for its leaf.

        Their distances come too, and are infinite where those leaves hold too few.
        """
        rows, distances = (np.zeros((len(self.points), k), dtype) for dtype in (np.int32, np.float32))
        order = np.argsort(-self.sizes, kind="stable")  # a block is as wide as its fullest leaf
        parts = (order[span] for span in spans(len(order), PAIRS_A_CHUNK // (LEAF * most) + 1))
        chunks = [(self.rows[part], wanted[part], k, most) for part in parts]
        found = map_chunks(_search_chunk, chunks, shared=(self.points, among))
        row_type = f"V{4 * k}"  # a whole row as one value, which is faster to put
        for (leaves, *_), results in zip(chunks, found, strict=True):
            for whole, part in zip((rows, distances), results, strict=True):
                whole.view(row_type).put(leaves[leaves >= 0], part.view(row_type))
        return rows, distances


def least(squares: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and roots of the `k` least along the last axis, sorted. May overwrite `squares`.

    Each value's last bits are replaced by its index: NumPy selects plain numbers several times as fast as
    it selects indices, and ties then go to the first.
    """
    packed, mask = squares.astype(float, copy=False).view(np.int64), 2 ** squares.shape[-1].bit_length() - 1
    if squares.dtype == float:  # in a widened float32, those bits are already zero
        packed &= ~mask
    packed |= np.arange(squares.shape[-1])
    packed.partition(k - 1)
    packed = np.sort(packed[..., :k])
    return (packed & mask).astype(np.int32), np.sqrt((packed & ~mask).view(float).clip(0), dtype=np.float32)


def lifted(points: np.ndarray, origin: np.ndarray, as_queries: bool = False) -> np.ndarray:
    """Measure points from an origin and add two columns: a query times a point is their squared distance."""
    result = np.empty((*points.shape[:-1], points.shape[-1] + 2), origin.dtype)
    offsets = np.subtract(points, origin, out=result[..., :-2])
    result[..., -1 - as_queries], result[..., -2 + as_queries] = np.einsum("...i,...i", offsets, offsets), 1
    if as_queries:
        offsets *= -2
    return result


def _search_chunk(
    chunk: tuple[np.ndarray, np.ndarray, int, int], shared: tuple[np.ndarray, Leaves]
) -> tuple[np.ndarray, np.ndarray]:
    (leaves, wanted, k, most), (points, among) = chunk, shared
    offered, sizes = among.rows[wanted].reshape(len(leaves), -1), (leaves >= 0).sum(axis=1)
    offered = np.take_along_axis(offered, np.argsort(offered < 0, axis=1, kind="stable")[:, :most], axis=1)
    places, distances = (np.zeros((*leaves.shape, k), dtype) for dtype in (np.int32, np.float32))
    queries = points.take(leaves, axis=0)
    origins = queries[:, :1]  # measured from one of the queries, float32 keeps the digits of short distances
    queries = lifted(queries, origins, as_queries=True)
    for block in spans(len(leaves), PAIRS_A_BLOCK // (LEAF * most) + 1):
        candidates = lifted(among.points.take(offered[block], axis=0), origins[block])
        width = sizes[block].max()
        candidates[..., -1][offered[block] < 0] = np.finfo(np.float32).max / 2
        squares = queries[block, :width] @ candidates.transpose(0, 2, 1)
        places[block, :width], distances[block, :width] = least(squares, k)
    rows = offered.take(places + offered.shape[1] * np.arange(len(leaves))[:, None, None])[leaves >= 0]
    return rows, np.where(rows < 0, np.inf, distances[leaves >= 0])


def _sort(points: np.ndarray, rows: np.ndarray, starts: np.ndarray, sizes: np.ndarray, finest: int) -> None:
    """Order each run of rows so that each `finest` lie together, by halving along a long direction."""
    while (sizes > finest).any():
        starts, sizes = starts[sizes > finest], sizes[sizes > finest]
        sample = points.take(rows[starts[:, None] + np.arange(LEAF) * sizes[:, None] // LEAF], axis=0)
        sample -= sample[:, :1]  # or the sums below would round away a tight group's extent
        sample -= np.full((1, LEAF), 1 / LEAF, np.float32) @ sample
        # One step of power iteration, from the point that lies furthest out.
        furthest = sample[np.arange(len(sample)), np.einsum("...i,...i", sample, sample).argmax(axis=1)]
        directions = ((sample @ furthest[..., None]).transpose(0, 2, 1) @ sample)[:, 0]
        runs = np.repeat(np.arange(len(sizes)), sizes)
        places = np.arange(len(runs)) + (starts - np.cumsum(sizes) + sizes)[runs]
        along = np.einsum("ij,ij->i", points.take(rows[places], axis=0), directions.take(runs, axis=0))
        rows[places] = rows[places[_order_within(runs, along)]]
        halves = LEAF * -(-sizes // (2 * LEAF))
        starts, sizes = np.r_[starts, starts + halves], np.r_[halves, sizes - halves]


def _order_within(runs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Order by run, and then by value to as many digits as fit in one integer with the run and the place."""
    n_place_bits = len(runs).bit_length()
    n_value_bits = min(62 - n_place_bits - int(runs[-1]).bit_length(), 32)
    bits = values.view(np.int32)
    ranks = (bits ^ (bits >> 31 & 0x7FFFFFFF)).astype(np.int64) + 2**31  # these rise as the floats do
    packed = (runs << n_value_bits | ranks >> 32 - n_value_bits) << n_place_bits | np.arange(len(runs))
    return np.sort(packed) & 2**n_place_bits - 1
