"""Nearest neighbours: exact in small searches, approximate in large ones, at a bounded cost per query."""

import numpy as np
from scipy import sparse

from sgw._method.geometry.leaves import LEAF_SIZE, PAIRS_PER_BLOCK, Leaves, Neighbors, k_smallest, lifted
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map

MAX_EXACT_PAIRS = 2_500**2  # of a query and a point; a search with more is approximate
# The candidates are the points that are searched for each leaf of queries.
THOROUGH_CANDIDATES = 6_400  # find nearly all true neighbours
QUICK_CANDIDATES = 128  # find near points, if not the nearest
AMPLE_CANDIDATES = 512  # a quick search takes up to this many, if its budget allows
CANDIDATES_PER_NEIGHBOR = 12  # at least, for each neighbour that is asked for
CENTRE_CANDIDATES = 8 * QUICK_CANDIDATES  # in the search among the leaves' means
PAIRS_PER_TASK = 2**20  # less does not pay for a thread
QUERIES_PER_TASK = 2**14  # in the search for a single neighbour
MANY_QUERIES = 512  # with more, a single neighbour is found by `argmin` in float32


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return all squared Euclidean distances between two sets of rows."""
    origin = np.zeros(1)
    squares = lifted(first, origin, as_queries=True) @ lifted(second, origin).T
    return np.maximum(squares, 0, out=squares)


def nearest(queries: np.ndarray, points: np.ndarray, k: int) -> Neighbors:
    """Return the rows of each query's `k` nearest points, nearest first, and their distances."""
    k = min(k, len(points))
    if k == 1 and len(queries) > MANY_QUERIES and len(points) <= THOROUGH_CANDIDATES:
        return _nearest_one(queries, points)
    if len(queries) * len(points) <= MAX_EXACT_PAIRS or len(points) <= THOROUGH_CANDIDATES:
        return _nearest_exactly(queries, points, k)
    query_leaves = Leaves.of(queries, np.arange(len(queries)))
    target_leaves = Leaves.of(points, np.arange(len(points)))
    return nearest_by_leaves(query_leaves, target_leaves, k, min_candidates=THOROUGH_CANDIDATES)


def nearest_by_leaves(
    queries: Leaves, targets: Leaves, k: int, effort: float = 1.0, min_candidates: int = QUICK_CANDIDATES
) -> Neighbors:
    """Search as `nearest` does, but in a large search among as few as `min_candidates` points for each.

    With less `effort`, smaller searches count as large. A row in no leaf gets zeros.
    """
    n_queries, n_targets = queries.sizes.sum(), targets.sizes.sum()
    k = min(k, n_targets)
    max_pairs = int(effort**2 * MAX_EXACT_PAIRS)
    min_candidates = max(min_candidates, CANDIDATES_PER_NEIGHBOR * k)
    if n_queries * n_targets > max_pairs and n_targets > 2 * min_candidates:
        n_candidates = max(min_candidates, min(max_pairs // 2 // n_queries, AMPLE_CANDIDATES))
        n_leaves = -(-n_candidates * len(targets.rows) // n_targets)  # over the mean leaf size, rounded up
        nearby_leaves = nearest_by_leaves(
            queries.centres, targets.centres, n_leaves, min_candidates=CENTRE_CANDIDATES
        ).rows
        rows, distances = queries.search(targets, nearby_leaves, k, n_candidates)
        unanswered = np.flatnonzero(np.isinf(distances[:, -1]))
    else:
        rows = np.zeros((len(queries.points), k), np.int32)
        distances = np.zeros((len(queries.points), k), np.float32)
        unanswered = np.sort(queries.rows[queries.rows >= 0])
    if len(unanswered):
        target_rows = np.sort(targets.rows[targets.rows >= 0])
        positions, distances[unanswered] = _nearest_exactly(
            queries.points[unanswered], targets.points[target_rows], k
        )
        rows[unanswered] = target_rows[positions]
    return Neighbors(rows, distances)


def _nearest_one(queries: np.ndarray, points: np.ndarray) -> Neighbors:
    """Find each query's one nearest point by brute force, in float32."""
    origin = points.mean(axis=0).astype(np.float32)
    point_lifts = lifted(points, origin)

    def search_span(span: slice) -> tuple[np.ndarray, np.ndarray]:
        query_lifts = lifted(queries[span], origin, as_queries=True)
        blocks = spans(len(query_lifts), PAIRS_PER_BLOCK // len(points) + 1)
        rows = np.concatenate(
            [(query_lifts[block] @ point_lifts.T).argmin(axis=1) for block in blocks], dtype=np.int32
        )
        # A lifted query starts with -2 times the query, so this is the point less the query.
        offsets = query_lifts[:, :-2] / 2 + point_lifts.take(rows, axis=0)[:, :-2]
        return rows, np.sqrt(np.einsum("ij,ij->i", offsets, offsets))

    rows, distances = zip(*thread_map(search_span, spans(len(queries), QUERIES_PER_TASK)), strict=True)
    return Neighbors(np.concatenate(rows)[:, None], np.concatenate(distances)[:, None])


def _nearest_exactly(queries: np.ndarray, points: np.ndarray, k: int) -> Neighbors:
    """Find each query's `k` nearest points by brute force, in float64."""
    origin = points[0].astype(float)
    point_lifts = lifted(points, origin).T
    rows = np.empty((len(queries), k), np.int32)
    distances = np.empty((len(queries), k), np.float32)

    def search_span(span: slice) -> None:
        query_lifts = lifted(queries[span], origin, as_queries=True)
        block_size = max(PAIRS_PER_BLOCK // len(points), min(LEAF_SIZE, 2**22 // len(points) + 1))
        for block in spans(len(query_lifts), block_size):
            rows[span][block], distances[span][block] = k_smallest(query_lifts[block] @ point_lifts, k)

    thread_map(search_span, spans(len(queries), PAIRS_PER_TASK // len(points) + LEAF_SIZE))
    return Neighbors(rows, distances)


def means_by_label(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Average the rows that share a label. Labels run from 0, with none unused."""
    sizes, n_rows = np.bincount(labels), len(labels)
    members = sparse.csc_matrix(
        (np.ones(n_rows, np.float32), labels, np.arange(n_rows + 1)), (len(sizes), n_rows)
    )
    return members @ values / sizes[:, None]


def settle(points: np.ndarray, centres: np.ndarray, n_steps: int) -> np.ndarray:
    """Run steps of Lloyd's k-means from these centres, and drop those that get no points."""
    points = np.asarray(points, np.float32)
    for _ in range(n_steps):
        labels = nearest(points, centres, 1).rows[:, 0]
        renumbered = np.cumsum(np.bincount(labels) > 0) - 1  # without the empty centres
        centres = means_by_label(points, renumbered[labels])
    return centres


def farthest_first(points: np.ndarray, n_rows: int) -> list[int]:
    """Choose rows by farthest-first traversal. It takes all pairwise distances, so points must be few."""
    squares = squared_distances(points, points)
    rows = [int(squares.sum(axis=1).argmax())]
    while len(rows) < min(n_rows, len(points)):
        rows.append(int(squares[rows].min(axis=0).argmax()))
    return rows
