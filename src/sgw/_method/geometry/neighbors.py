"""Nearest neighbours, at a cost a query that is bounded however many points there are."""

from functools import partial

import numpy as np
from scipy import sparse

from sgw._method.geometry.leaves import LEAF, Leaves, insert
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import kernel, thread_map

MOST_EXACT_PAIRS = 2_500**2
# The leaves searched for each leaf of queries: to find nearly all true neighbours, most, or near ones.
THOROUGH, CAREFUL, QUICK = 200, 24, 8
QUERIES_A_CHUNK, PAIRS_A_CHUNK = 512, 2**19  # at least; less does not pay for a thread
RUN = 64
ENTRIES_A_BLOCK = 2**17  # a block of distances stays in the cache


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return all squared Euclidean distances between two sets of rows."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    squares = -2 * first @ second.T
    squares += (first**2).sum(axis=1)[:, None]
    squares += (second**2).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


def nearest(queries: np.ndarray, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each query's `k` nearest points, nearest first, and their distances."""
    k = min(k, len(points))
    if k == 1 and len(queries) > QUERIES_A_CHUNK and len(points) <= THOROUGH * LEAF:
        return _nearest_one(queries, points)
    if len(queries) * len(points) <= MOST_EXACT_PAIRS:
        return _exactly(queries, points, k)
    if len(points) > THOROUGH * LEAF:
        seekers, offered = (Leaves.of(own, np.arange(len(own))) for own in (queries, points))
        return nearest_by_leaves(seekers, offered, k, THOROUGH)
    seekers, offered = (
        Leaves.in_order(own, np.arange(len(own)), np.array([len(own)])) for own in (queries, points)
    )
    return seekers.search(
        offered, np.broadcast_to(np.arange(len(offered.rows)), (len(seekers.rows), len(offered.rows))), k
    )


def nearest_by_leaves(
    seekers: Leaves, offered: Leaves, k: int, n_leaves: int = QUICK
) -> tuple[np.ndarray, np.ndarray]:
    """Search as `nearest` does, but in a large search as few as `n_leaves`. A row in no leaf gets zeros."""
    asking, held = (np.sort(own.rows[own.rows >= 0]) for own in (seekers, offered))
    k = min(k, len(held))
    rows, distances = (
        np.zeros((len(seekers.points), k), np.int32),
        np.zeros((len(seekers.points), k), np.float32),
    )
    if len(asking) * len(held) > MOST_EXACT_PAIRS:
        first, second = (Leaves.of(own.centres(), np.arange(len(own.rows))) for own in (seekers, offered))
        n_leaves = max(n_leaves, 4 * k // LEAF, MOST_EXACT_PAIRS // (len(asking) * LEAF))
        count = n_leaves * offered.rows.size // len(held)  # some leaves are part empty
        rows, distances = seekers.search(offered, nearest_by_leaves(first, second, count, 4 * QUICK)[0], k)
        asking = np.flatnonzero(np.isinf(distances[:, -1]))  # their leaves held too few
    if len(asking):
        found, distances[asking] = _exactly(seekers.points[asking], offered.points[held], k)
        rows[asking] = held[found]
    return rows, distances


def _nearest_one(queries: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    origin = points.mean(axis=0).astype(np.float32)
    points = (points - origin).astype(np.float32)
    columns, lengths = -2 * points.T, (points**2).sum(axis=1)

    def of_span(span: slice) -> tuple[np.ndarray, np.ndarray]:
        own = (queries[span] - origin).astype(np.float32)
        parts = spans(len(own), ENTRIES_A_BLOCK // len(points) + 1)
        rows = np.concatenate(
            [(own[part] @ columns + lengths).argmin(axis=1) for part in parts], dtype=np.int32
        )
        own -= points[rows]
        return rows, np.sqrt(np.einsum("ij,ij->i", own, own))

    rows, distances = zip(*thread_map(of_span, spans(len(queries), 2**14)), strict=True)
    return np.concatenate(rows)[:, None], np.concatenate(distances)[:, None]


def _exactly(queries: np.ndarray, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    chunks = [
        queries[span] for span in spans(len(queries), max(QUERIES_A_CHUNK, PAIRS_A_CHUNK // len(points)))
    ]
    rows, distances = zip(*thread_map(partial(_search, points=points, k=k), chunks), strict=True)
    return np.concatenate(rows), np.concatenate(distances)


def by_rows(columns: np.ndarray, values: np.ndarray | float, n_columns: int) -> sparse.csr_matrix:
    """Build the sparse matrix that has `values[i]` at `columns[i]` in row i."""
    n_rows, k = columns.shape
    data = np.broadcast_to(np.asarray(values, np.float32), columns.shape).flatten()
    return sparse.csr_matrix((data, columns.ravel(), np.arange(n_rows + 1) * k), shape=(n_rows, n_columns))


def _search(queries: np.ndarray, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    queries, points = np.column_stack([queries, np.ones(len(queries))]), np.asarray(points, float)
    norms = np.einsum("ij,ij->i", queries[:, :-1], queries[:, :-1])[:, None]
    rows, keys = np.full((len(queries), k), -1, np.int32), np.full((len(queries), k), np.inf)
    for part in spans(len(points), 1024):
        # With these columns one product gives |p|^2 - 2 q.p, which ranks points as the distance does.
        columns = np.vstack([-2 * points[part].T, (points[part] ** 2).sum(axis=1)])
        for block in spans(len(queries), ENTRIES_A_BLOCK // columns.shape[1]):
            _keep_least(queries[block] @ columns, part.start, keys[block], rows[block])
    return rows, np.sqrt(np.maximum(keys + norms, 0)).astype(np.float32)


@kernel
def _keep_least(candidates: np.ndarray, first_row: int, keys: np.ndarray, rows: np.ndarray) -> None:
    """Merge each row of candidates into the sorted row of the least keys so far."""
    for query in range(candidates.shape[0]):
        worst = keys[query, -1]
        for start in range(0, candidates.shape[1], RUN):
            run, n_nearer = candidates[query, start : start + RUN], 0
            for offset in range(len(run)):  # most runs hold nothing nearer, and this test is vectorised
                n_nearer += run[offset] < worst
            for offset in range(len(run) if n_nearer else 0):
                if run[offset] < worst:
                    insert(run[offset], first_row + start + offset, keys, rows, query)
                    worst = keys[query, -1]


def means_by_label(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Average the rows that share a label. Labels run from 0, with none unused."""
    return (by_rows(labels[:, None], 1, labels.max() + 1).T @ values) / np.bincount(labels)[:, None]


def settle(points: np.ndarray, centres: np.ndarray, n_steps: int) -> np.ndarray:
    """Move each centre to the mean of the points nearest to it, repeatedly. Drop those that get none."""
    for _ in range(n_steps):
        labels = np.unique(nearest(points, centres, 1)[0][:, 0], return_inverse=True)[1]
        centres = means_by_label(np.asarray(points, float), labels)
    return centres
