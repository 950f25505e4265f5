"""Nearest neighbours: exact in small searches, approximate in large ones, at a bounded cost per query."""

import numpy as np
from scipy import sparse

from sgw._method.geometry.leaves import LEAF, PAIRS_A_BLOCK, Leaves, least, lifted
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map

MOST_EXACT_PAIRS = 2_500**2
# The points searched for each leaf of queries: to find nearly all true neighbours, or at least near ones.
THOROUGH, AMPLE, QUICK, SEARCHED_A_NEIGHBOR = 6_400, 512, 128, 12
PAIRS_A_CHUNK = 2**20  # less does not pay for a thread


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return all squared Euclidean distances between two sets of rows."""
    origin = np.zeros(1)
    squares = lifted(first, origin, as_queries=True) @ lifted(second, origin).T
    return np.maximum(squares, 0, out=squares)


def nearest(queries: np.ndarray, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each query's `k` nearest points, nearest first, and their distances."""
    k = min(k, len(points))
    if k == 1 and len(queries) > 512 and len(points) <= THOROUGH:
        return _nearest_one(queries, points)
    if len(queries) * len(points) <= MOST_EXACT_PAIRS or len(points) <= THOROUGH:
        return _exactly(queries, points, k)
    seekers, offered = (Leaves.of(cells, np.arange(len(cells))) for cells in (queries, points))
    return nearest_by_leaves(seekers, offered, k, fewest=THOROUGH)


def nearest_by_leaves(
    seekers: Leaves, offered: Leaves, k: int, effort: float = 1.0, fewest: int = QUICK
) -> tuple[np.ndarray, np.ndarray]:
    """Search as `nearest` does, but in a large search among as few as `fewest` points for each.

    With less `effort`, smaller searches count as large. A row in no leaf gets zeros.
    """
    n_asking, n_held = seekers.sizes.sum(), offered.sizes.sum()
    k = min(k, n_held)
    budget, fewest = int(effort**2 * MOST_EXACT_PAIRS), max(fewest, SEARCHED_A_NEIGHBOR * k)
    if n_asking * n_held > budget and n_held > 2 * fewest:
        first, second = seekers.centres, offered.centres
        most = max(fewest, min(budget // 2 // n_asking, AMPLE))
        count = -(-most * len(offered.rows) // n_held)  # some leaves are part empty
        wanted = nearest_by_leaves(first, second, count, fewest=8 * QUICK)[0]
        rows, distances = seekers.search(offered, wanted, k, most)
        asking = np.flatnonzero(np.isinf(distances[:, -1]))
    else:
        rows, distances = (np.zeros((len(seekers.points), k), dtype) for dtype in (np.int32, np.float32))
        asking = np.sort(seekers.rows[seekers.rows >= 0])
    if len(asking):
        held = np.sort(offered.rows[offered.rows >= 0])
        found, distances[asking] = _exactly(seekers.points[asking], offered.points[held], k)
        rows[asking] = held[found]
    return rows, distances


def _nearest_one(queries: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    origin = points.mean(axis=0).astype(np.float32)
    lifts = lifted(points, origin)

    def of_span(span: slice) -> tuple[np.ndarray, np.ndarray]:
        query_lifts = lifted(queries[span], origin, as_queries=True)
        parts = spans(len(query_lifts), PAIRS_A_BLOCK // len(points) + 1)
        rows = np.concatenate(
            [(query_lifts[part] @ lifts.T).argmin(axis=1) for part in parts], dtype=np.int32
        )
        offsets = query_lifts[:, :-2] / 2 + lifts.take(rows, axis=0)[:, :-2]
        return rows, np.sqrt(np.einsum("ij,ij->i", offsets, offsets))

    rows, distances = zip(*thread_map(of_span, spans(len(queries), 2**14)), strict=True)
    return np.concatenate(rows)[:, None], np.concatenate(distances)[:, None]


def _exactly(queries: np.ndarray, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    origin = points[0].astype(float)
    columns = lifted(points, origin).T
    rows, distances = (np.empty((len(queries), k), dtype) for dtype in (np.int32, np.float32))

    def fill(span: slice) -> None:
        query_lifts = lifted(queries[span], origin, as_queries=True)
        block_size = max(PAIRS_A_BLOCK // len(points), min(LEAF, 2**22 // len(points) + 1))
        for block in spans(len(query_lifts), block_size):
            rows[span][block], distances[span][block] = least(query_lifts[block] @ columns, k)

    thread_map(fill, spans(len(queries), PAIRS_A_CHUNK // len(points) + LEAF))
    return rows, distances


def means_by_label(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Average the rows that share a label. Labels run from 0, with none unused."""
    sizes, count = np.bincount(labels), len(labels)
    members = sparse.csc_matrix(
        (np.ones(count, np.float32), labels, np.arange(count + 1)), (len(sizes), count)
    )
    return members @ values / sizes[:, None]


def settle(points: np.ndarray, centres: np.ndarray, n_steps: int) -> np.ndarray:
    """Run steps of Lloyd's k-means from these centres, and drop those that get no points."""
    points = np.asarray(points, np.float32)
    for _ in range(n_steps):
        labels = nearest(points, centres, 1)[0][:, 0]
        centres = means_by_label(points, (np.cumsum(np.bincount(labels) > 0) - 1)[labels])
    return centres


def farthest_first(points: np.ndarray, count: int) -> list[int]:
    """Choose rows by farthest-first traversal. It takes all pairwise distances, so points must be few."""
    squares = squared_distances(points, points)
    chosen = [int(squares.sum(axis=1).argmax())]
    while len(chosen) < min(count, len(points)):
        chosen.append(int(squares[chosen].min(axis=0).argmax()))
    return chosen
