"""Points sorted into small compact leaves, so that a leaf of queries need only search those around it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._runtime.chunks import map_chunks, spans
from sgw._runtime.kernels import inlined, kernel, thread_map

LEAF = 32
LEAVES_A_CHUNK, LEAF_PAIRS_A_CHUNK = 512, 2**14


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
        points, rows = np.ascontiguousarray(points, np.float32), rows.astype(np.int32)
        runs = [rows]
        if groups is not None:
            runs = np.split(
                rows[np.argsort(groups[rows], kind="stable")], np.cumsum(np.bincount(groups[rows]))
            )
        thread_map(lambda run: _sort(points, run, max(finest, LEAF)), runs)
        return cls.in_order(points, runs)

    @classmethod
    def in_order(cls, points: np.ndarray, runs: list[np.ndarray]) -> Self:
        """Cut runs of rows into leaves as they come."""
        padded = [np.append(run, np.full(-len(run) % LEAF, -1)) for run in runs]
        return cls(
            np.ascontiguousarray(points, np.float32), np.concatenate(padded, dtype=np.int32).reshape(-1, LEAF)
        )

    def centres(self) -> np.ndarray:
        """Return the mean of each leaf."""
        chunks = spans(len(self.rows), LEAVES_A_CHUNK)
        return np.vstack(thread_map(lambda span: _means(self.points, self.rows[span]), chunks))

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
            _put(own, near, squares, rows, distances)
        return rows, distances


def _search_chunk(
    chunk: tuple[np.ndarray, np.ndarray, int], shared: tuple[np.ndarray, Leaves]
) -> tuple[np.ndarray, np.ndarray]:
    (leaves, wanted, k), (points, among) = chunk, shared
    queries = points.take(np.where(leaves < 0, leaves[:, :1], leaves), axis=0)
    rows, squares = np.zeros((*leaves.shape, k), np.int32), np.full((*leaves.shape, k), np.inf, np.float32)
    _search(queries, np.array(wanted, np.int32), among.points, among.rows, rows, squares)
    return rows, squares


@kernel
def _put(
    leaves: np.ndarray, found: np.ndarray, squares: np.ndarray, rows: np.ndarray, distances: np.ndarray
) -> None:
    for (leaf, place), row in np.ndenumerate(leaves):
        for rank in range(rows.shape[1] if row >= 0 else 0):
            rows[row, rank], distances[row, rank] = (
                found[leaf, place, rank],
                np.sqrt(max(squares[leaf, place, rank], 0)),
            )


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
    wanted: np.ndarray,
    points: np.ndarray,
    leaves: np.ndarray,
    rows: np.ndarray,
    squares: np.ndarray,
) -> None:
    n_dimensions, k = points.shape[1], rows.shape[2]
    found = np.empty(wanted.shape[1] * LEAF, np.int32)
    # Allocated once: Dask's workers hand memory back to the system as soon as it is freed.
    candidates = np.empty((len(found), n_dimensions), np.float32)
    squared, all_keys = np.empty_like(candidates), np.empty((len(found), LEAF), np.float32)
    for leaf in range(len(queries)):
        # Measured from one of the queries, so that float32 keeps the digits of short distances.
        origin, count = queries[leaf, 0], 0
        for row in leaves[wanted[leaf]].ravel():
            if row >= 0:
                for axis in range(n_dimensions):
                    offset = points[row, axis] - origin[axis]
                    candidates[count, axis], squared[count, axis] = offset, offset * offset
                found[count], count = row, count + 1
        own = queries[leaf] - origin
        keys = np.dot(candidates[:count], (np.float32(-2) * own).T, all_keys[:count])
        _add_row_sums(squared[:count], keys)
        bounds, own_keys, own_rows = _bounds(keys, k), squares[leaf], rows[leaf]
        for candidate in range(count):
            for query in range(LEAF):
                if (
                    keys[candidate, query] <= bounds[query]
                    and keys[candidate, query] < own_keys[query, k - 1]
                ):
                    insert(keys[candidate, query], found[candidate], own_keys, own_rows, query)
        own_keys += (own * own).sum(axis=1).reshape(-1, 1)


@inlined
def _add_row_sums(squared: np.ndarray, keys: np.ndarray) -> None:
    lengths = squared @ np.ones(squared.shape[1], np.float32)
    for candidate in range(len(keys)):
        for query in range(keys.shape[1]):
            keys[candidate, query] += lengths[candidate]


@inlined
def _bounds(keys: np.ndarray, k: int) -> np.ndarray:
    """Return a key that at least `k` of each column reach: the k-th least of the minima of `2 k` parts.

    Inserting is slow, since its branches cannot be foreseen. These loops have none, and spare most of it.
    """
    n_parts, n_queries = 2 * k, keys.shape[1]
    least, bounds = np.full((n_parts, n_queries), np.inf, np.float32), np.full(n_queries, np.inf, np.float32)
    flat_least, flat_keys = least.ravel(), keys.ravel()
    for start in range(0, keys.size, least.size):
        run = flat_keys[start : start + least.size]
        for place in range(len(run)):
            flat_least[place] = run[place] if run[place] < flat_least[place] else flat_least[place]
    ranks = np.empty(n_queries, np.int32)
    for part in range(n_parts):
        ranks[:] = 0
        for other in range(n_parts):
            for query in range(n_queries):
                ranks[query] = np.int32(ranks[query] + np.int32(least[other, query] <= least[part, query]))
        for query in range(n_queries):
            bounds[query] = min(
                bounds[query], least[part, query] if ranks[query] >= k else np.float32(np.inf)
            )
    return bounds


@kernel
def _sort(points: np.ndarray, rows: np.ndarray, finest: int) -> None:
    """Order rows so that each `finest` of them lie together, by halving along the longest direction."""
    pending, along = [(0, len(rows))], np.empty(len(rows), np.float32)
    while pending:
        first, end = pending.pop()
        if end - first <= finest:
            continue
        some = points[rows[first : end : (end - first) // LEAF]]
        some -= np.full(len(some), 1 / len(some), np.float32) @ some
        direction = (
            some @ some[((some * some) @ np.ones(some.shape[1], np.float32)).argmax()]
        ) @ some  # a power step
        along[first:end] = points[rows[first:end]] @ direction
        middle = first + LEAF * ((end - first + 2 * LEAF - 1) // (2 * LEAF))
        rows[first:end] = rows[first:end][np.argsort(along[first:end])]
        pending.extend([(first, middle), (middle, end)])


@kernel
def _means(points: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    means = np.zeros((len(leaves), points.shape[1]), np.float32)
    for leaf in range(len(leaves)):
        rows = leaves[leaf][leaves[leaf] >= 0]
        for row in rows:
            for axis in range(points.shape[1]):
                means[leaf, axis] += points[row, axis] / len(rows)
    return means
