"""Nearest neighbours, at a cost a query that is bounded however many points there are."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from sgw._chunks import map_chunks, spans
from sgw._kernels import inlined, kernel, thread_map

EXACT_UP_TO = 8_000  # points to search among; beyond it, only the nearest buckets are searched
BUCKET_SIZE = 600
BUCKETS_SEARCHED = 8
QUERIES_A_CHUNK = 8_192
RUN = 64
ENTRIES_A_BLOCK = 2**17  # a block of distances stays in the cache


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return all squared Euclidean distances between two sets of rows."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    return np.maximum((first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T, 0)


def nearest(queries: np.ndarray, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each query's `k` nearest points, nearest first, and their distances."""
    k = min(k, len(points))
    if len(points) > EXACT_UP_TO and len(queries) > EXACT_UP_TO:
        return _nearest_by_buckets(queries, points, k)
    search = partial(_search, points=points, k=k)
    if len(queries) > EXACT_UP_TO:
        found = map_chunks(
            search, [queries[span] for span in spans(len(queries), QUERIES_A_CHUNK)], "Neighbours"
        )
    else:  # too few to be worth sending the points to a cluster
        found = iter(
            thread_map(search, [queries[span] for span in spans(len(queries), QUERIES_A_CHUNK // 16)])
        )
    rows, distances = zip(*found, strict=True)
    return np.concatenate(rows), np.concatenate(distances)


def by_rows(columns: np.ndarray, values: np.ndarray | float, n_columns: int) -> sparse.csr_matrix:
    """Build the sparse matrix that has `values[i]` at `columns[i]` in row i."""
    n_rows, k = columns.shape
    data = np.broadcast_to(values, columns.shape).astype(np.float32).ravel()
    return sparse.csr_matrix((data, columns.ravel(), np.arange(n_rows + 1) * k), shape=(n_rows, n_columns))


def _search(
    queries: np.ndarray, points: np.ndarray, k: int, bounds: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Search exactly, within a bound for each query if given. A place not filled is infinitely far."""
    queries, points = np.column_stack([queries, np.ones(len(queries))]), np.asarray(points, float)
    norms = np.einsum("ij,ij->i", queries[:, :-1], queries[:, :-1])[:, None]
    rows, keys = np.full((len(queries), k), -1, np.int32), np.full((len(queries), k), np.inf)
    if bounds is not None:
        keys[:] = (1.001 * bounds[:, None].astype(float)) ** 2 + 1e-9 - norms
    for part in spans(len(points), 1024):
        # With these columns one product gives |p|^2 - 2 q.p, which ranks points as the distance does.
        columns = np.vstack([-2 * points[part].T, (points[part] ** 2).sum(axis=1)])
        for block in spans(len(queries), ENTRIES_A_BLOCK // columns.shape[1]):
            _keep_least(queries[block] @ columns, part.start, keys[block], rows[block])
    return rows, np.where(rows < 0, np.inf, np.sqrt(np.maximum(keys + norms, 0))).astype(np.float32)


@inlined
def _insert(key: float, row: int, keys: np.ndarray, rows: np.ndarray, query: int) -> None:
    """Put a key into a query's sorted keys, dropping the last."""
    place = keys.shape[1] - 1
    while place > 0 and keys[query, place - 1] > key:
        keys[query, place], rows[query, place] = keys[query, place - 1], rows[query, place - 1]
        place -= 1
    keys[query, place], rows[query, place] = key, row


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
                    _insert(run[offset], first_row + start + offset, keys, rows, query)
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


def _nearest_by_buckets(queries: np.ndarray, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Search an inverted file: each query looks only in the buckets whose centres are nearest."""
    rng, n_buckets = np.random.default_rng(0), len(points) // BUCKET_SIZE
    training = points[rng.choice(len(points), 32 * n_buckets, replace=False)]
    centres = settle(training, training[:n_buckets], 3)
    members = _grouped(nearest(points, centres, 1)[0], len(centres))
    visitors = _grouped(nearest(queries, centres, BUCKETS_SEARCHED)[0], len(centres))
    visits = [
        (who[span], bucket[part])
        for who, bucket in zip(visitors, members, strict=True)
        for span in spans(len(who), 2 * QUERIES_A_CHUNK)
        # Identical points cannot be told apart, so a bucket swollen by them is searched only in part.
        for part in spans(len(bucket), EXACT_UP_TO)[:1]
    ]
    rows, distances = np.zeros((len(queries), k), np.int32), np.full((len(queries), k), np.inf, np.float32)

    def load(visit: tuple[np.ndarray, np.ndarray]) -> tuple[Any, ...]:
        return queries[visit[0]], points[visit[1]], k, distances[visit[0], -1]

    found = map_chunks(_search_bucket, visits, "Neighbours", load)
    for (who, bucket), (new_rows, new_distances) in zip(visits, found, strict=True):
        _merge(who, bucket[new_rows], new_distances, rows, distances)
    short = np.flatnonzero(np.isinf(distances[:, -1]))
    if len(short):
        rows[short], distances[short] = _search(queries[short], points, k)
    return rows, distances


def _search_bucket(arguments: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    return _search(*arguments)


def _grouped(labels: np.ndarray, n_labels: int) -> list[np.ndarray]:
    """List, for each label, the rows in which it appears."""
    table = by_rows(labels, 1, n_labels).tocsc()
    return np.split(table.indices.astype(np.int32), table.indptr[1:-1])


@kernel
def _merge(
    queries: np.ndarray, new_rows: np.ndarray, new_distances: np.ndarray, rows: np.ndarray, keys: np.ndarray
) -> None:
    """Merge sorted finds into the sorted rows of the named queries."""
    for index, query in enumerate(queries):
        for column in range(keys.shape[1]):
            if not new_distances[index, column] < keys[query, -1]:
                break
            _insert(new_distances[index, column], new_rows[index, column], keys, rows, query)
