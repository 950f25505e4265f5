"""Points sorted into small compact leaves, so that a leaf of queries need only search those around it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from sgw._runtime.chunks import map_chunks, spans
from sgw._runtime.kernels import inlined, kernel, thread_map

LEAF = 32
LEAVES_A_CHUNK, LEAF_PAIRS_A_CHUNK = 512, 2**14
ROWS_A_CHUNK = 2**13


@dataclass(frozen=True)
class Leaves:
    """Rows of float32 points. A leaf that is not full ends in -1."""

    points: np.ndarray
    rows: np.ndarray  # leaves x LEAF

    @classmethod
    def of(
        cls, points: np.ndarray, rows: np.ndarray, groups: np.ndarray | None = None, finest: int = LEAF
    ) -> Self:
        """Sort some rows, down to runs of `finest`. `groups` numbers all points, and no leaf spans two."""
        points = np.ascontiguousarray(points, np.float32)
        own = np.zeros(len(rows), int) if groups is None else groups[rows]
        rows, sizes = rows[np.argsort(own, kind="stable")].astype(np.int32), np.bincount(own)
        starts = np.cumsum(sizes) - sizes
        runs = np.column_stack([starts, starts + sizes])[sizes > max(finest, LEAF)]
        parts = np.array_split(runs, min(len(rows) // ROWS_A_CHUNK, len(runs)) + 1)
        thread_map(lambda part: _sort(points, rows, part, max(finest, LEAF)), parts)
        return cls.in_order(points, rows, sizes)

    @classmethod
    def in_order(cls, points: np.ndarray, rows: np.ndarray, sizes: np.ndarray) -> Self:
        """Cut rows into leaves as they come, and start a new one after each run of these sizes."""
        padded = np.insert(rows.astype(np.int32), np.repeat(np.cumsum(sizes), -sizes % LEAF), -1)
        return cls(np.ascontiguousarray(points, np.float32), padded.reshape(-1, LEAF))

    def centres(self) -> np.ndarray:
        """Return the mean of each leaf."""
        is_row = self.rows >= 0
        counts = is_row.sum(axis=1)
        shares = (
            np.repeat(1 / counts, counts).astype(np.float32),
            self.rows[is_row],
            np.r_[0, np.cumsum(counts)],
        )
        return sparse.csr_matrix(shares, (len(counts), len(self.points))) @ self.points

    def search(self, among: "Leaves", wanted: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's nearest rows within the leaves that its leaf wants, and their distances."""
        rows, distances = (
            np.zeros((len(self.points), k), np.int32),
            np.zeros((len(self.points), k), np.float32),
        )
        size = min(LEAF_PAIRS_A_CHUNK // wanted.shape[1] + 1, LEAVES_A_CHUNK)
        chunks = [(self.rows[span], wanted[span], k) for span in spans(len(self.rows), size)]
        found = map_chunks(_search_chunk, chunks, shared=(self.points, among))
        for (own, _, _), (near, squares) in zip(chunks, found, strict=True):
            is_row = own >= 0
            rows[own[is_row]], distances[own[is_row]] = near[is_row], squares[is_row]
        return rows, np.sqrt(np.maximum(distances, 0, out=distances), out=distances)


def _search_chunk(
    chunk: tuple[np.ndarray, np.ndarray, int], shared: tuple[np.ndarray, Leaves]
) -> tuple[np.ndarray, np.ndarray]:
    (leaves, wanted, k), (points, among) = chunk, shared
    queries = points.take(np.where(leaves < 0, leaves[:, :1], leaves), axis=0)
    rows, squares = np.zeros((*leaves.shape, k), np.int32), np.full((*leaves.shape, k), np.inf, np.float32)
    _search(
        queries,
        (leaves >= 0).sum(axis=1),
        np.array(wanted, np.int32),
        among.points,
        among.rows,
        rows,
        squares,
    )
    return rows, squares


@inlined
def insert(key: float, item: int, keys: np.ndarray, items: np.ndarray, row: int) -> None:
    """Put a key into a row of sorted keys, dropping the last."""
    place = keys.shape[1] - 1
    while place > 0 and keys[row, place - 1] > key:
        keys[row, place], items[row, place] = keys[row, place - 1], items[row, place - 1]
        place -= 1
    keys[row, place], items[row, place] = key, item


@kernel
def _search(
    queries: np.ndarray,
    n_queries: np.ndarray,
    wanted: np.ndarray,
    points: np.ndarray,
    leaves: np.ndarray,
    rows: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Plain loops throughout: array expressions would take several times as long to compile."""
    n_dimensions, k = points.shape[1], rows.shape[2]
    found = np.empty(wanted.shape[1] * LEAF, np.int32)
    # Allocated once: Dask's workers hand memory back to the system as soon as it is freed.
    candidates, lengths = np.empty((len(found), n_dimensions), np.float32), np.empty(len(found), np.float32)
    all_keys, own = np.empty((len(found), LEAF), np.float32), np.empty((n_dimensions, LEAF), np.float32)
    least, bounds = np.empty((2 * k, LEAF), np.float32), np.empty(LEAF, np.float32)
    ranks, hits = np.empty(LEAF, np.int32), np.empty(len(found), np.int32)
    for leaf in range(len(queries)):
        # Measured from one of the queries, so that float32 keeps the digits of short distances.
        origin, count = queries[leaf, 0], 0
        for other in wanted[leaf]:
            for row in leaves[other]:
                if row >= 0:
                    lengths[count] = _offset(points, row, origin, candidates, count)
                    found[count], count = row, count + 1
        for query in range(LEAF):
            for axis in range(n_dimensions):
                own[axis, query] = 2 * (origin[axis] - queries[leaf, query, axis])
        keys = np.dot(candidates[:count], own, all_keys[:count])
        _bound(keys, lengths, least, ranks, bounds)
        for query in range(n_queries[leaf]):
            n_hits, length = 0, np.float32(0)
            for candidate in range(count):  # with no branch, since none could be foreseen
                hits[n_hits] = candidate
                n_hits += keys[candidate, query] <= bounds[query]
            for candidate in hits[:n_hits]:
                if keys[candidate, query] < squares[leaf, query, k - 1]:
                    insert(keys[candidate, query], found[candidate], squares[leaf], rows[leaf], query)
            for axis in range(n_dimensions):
                length += own[axis, query] ** 2
            for rank in range(k):
                squares[leaf, query, rank] += length / 4


@inlined
def _offset(points: np.ndarray, row: int, origin: np.ndarray, offsets: np.ndarray, place: int) -> float:
    """Write a point's offset from the origin, and return its squared length."""
    for axis in range(len(origin)):
        offsets[place, axis] = points[row, axis] - origin[axis]
    even = odd = np.float32(0)  # two sums need not wait for each other
    for axis in range(1, len(origin), 2):
        even += offsets[place, axis - 1] ** 2
        odd += offsets[place, axis] ** 2
    return float(even + odd + len(origin) % 2 * offsets[place, -1] ** 2)


@inlined
def _bound(
    keys: np.ndarray, lengths: np.ndarray, least: np.ndarray, ranks: np.ndarray, bounds: np.ndarray
) -> None:
    """Add the lengths to the keys, and find a key that `k` of each column reach.

    That is the k-th least of the minima of `2 k` parts. These loops are vectorised, and spare most inserting.
    """
    n_parts, n_queries, part = len(least), len(bounds), 0
    least.fill(np.inf)
    bounds.fill(np.inf)
    for candidate in range(len(keys)):
        for query in range(n_queries):
            key = keys[candidate, query] + lengths[candidate]
            keys[candidate, query] = key
            least[part, query] = key if key < least[part, query] else least[part, query]
        part = part + 1 if part + 1 < n_parts else 0
    for part in range(n_parts):
        ranks.fill(0)
        for other in range(n_parts):
            for query in range(n_queries):
                ranks[query] = np.int32(ranks[query] + np.int32(least[other, query] <= least[part, query]))
        for query in range(n_queries):
            is_reached = 2 * ranks[query] >= n_parts and least[part, query] < bounds[query]
            bounds[query] = least[part, query] if is_reached else bounds[query]


@kernel
def _sort(points: np.ndarray, rows: np.ndarray, runs: np.ndarray, finest: int) -> None:
    """Order each run of rows so that each `finest` lie together, by halving along a long direction."""
    pending, direction = np.empty((64, 2), np.int64), np.empty(points.shape[1], np.float32)
    for run in range(len(runs)):
        start = runs[run, 0]
        along, own = np.empty(runs[run, 1] - start, np.float32), rows[start : runs[run, 1]]
        pending[0, 0], pending[0, 1], n_pending = 0, len(own), 1
        while n_pending:
            n_pending -= 1
            first, end = pending[n_pending, 0], pending[n_pending, 1]
            if end - first <= finest:
                continue
            _long_direction(points, own[first : end : (end - first) // LEAF], direction)
            for place in range(first, end):
                total = np.float32(0)
                for axis in range(len(direction)):
                    total += points[own[place], axis] * direction[axis]
                along[place] = total
            middle = first + LEAF * ((end - first + 2 * LEAF - 1) // (2 * LEAF))
            _select(along, own, first, end - 1, middle)
            pending[n_pending, 1], pending[n_pending + 1, 0], pending[n_pending + 1, 1] = middle, middle, end
            n_pending += 2


@inlined
def _long_direction(points: np.ndarray, some: np.ndarray, direction: np.ndarray) -> None:
    """Take one power step from the point that lies furthest out."""
    centred, furthest, most = np.empty((len(some), len(direction)), np.float32), 0, 0.0
    direction.fill(0)
    for row in some:
        for axis in range(len(direction)):
            direction[axis] += points[row, axis]
    for axis in range(len(direction)):
        direction[axis] /= len(some)
    for place in range(len(some)):
        length = _offset(points, some[place], direction, centred, place)
        if length > most:
            furthest, most = place, length
    direction.fill(0)
    for place in range(len(some)):
        weight = np.float32(0)
        for axis in range(len(direction)):
            weight += centred[place, axis] * centred[furthest, axis]
        for axis in range(len(direction)):
            direction[axis] += weight * centred[place, axis]


@inlined
def _select(keys: np.ndarray, items: np.ndarray, low: int, high: int, middle: int) -> None:
    """Move the least keys before `middle`, with their items, by Hoare's selection."""
    while low < high:
        pivot, left, right = keys[middle], low, high
        while left <= right:
            while keys[left] < pivot:
                left += 1
            while pivot < keys[right]:
                right -= 1
            if left <= right:
                keys[left], keys[right] = keys[right], keys[left]
                items[left], items[right] = items[right], items[left]
                left, right = left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high
