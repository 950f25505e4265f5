"""The paper's Algorithm 1: greedy vertex covers of the conflict graph, which is never built."""

from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from sgw._runtime.kernels import kernel, n_threads, thread_map
from sgw._runtime.progress import progress
from sgw.ot._conflicts import TESTS_PER_CALL, complete
from sgw.ot._problem import Problem

DEFAULT_N_COVERS = 10
RANKED_TESTS_PER_CALL = 5 * TESTS_PER_CALL
CACHE_LINE = 64
LANES = 64  # rows are padded to whole vector loops


class RankedDistances(NamedTuple):
    """(i, j) fits (k, l) iff `low[i, k] <= rank[j, l] < high[i, k]`.

    This is the float64 test exactly, at twice as many tests to a vector.
    """

    rank: np.ndarray
    low: np.ndarray
    high: np.ndarray


def search_by_cover(problem: Problem, n_covers: int, rng: np.random.Generator) -> np.ndarray:
    """Return the complement of the minimal cover that lets most mass through."""
    ranked = rank_distances(problem)
    degrees = conflict_degrees(ranked, problem.allowed)
    seeds = rng.integers(2**63, size=n_covers)
    best, most = problem.allowed, -1
    for first in progress(range(0, n_covers, n_threads()), "Trying covers"):
        covers = [Cover(ranked, degrees, seed) for seed in seeds[first : first + n_threads()]]
        for _ in progress(count(), "Covering conflicts"):
            if all(thread_map(Cover.advance, covers)):
                break
        for cover in covers:
            # Giving back every vertex that fits is what trims the cover to a minimal one.
            support = complete(problem, cover.degrees[:, : len(problem.b)] >= 0, problem.allowed)
            mass = flow_value(support, problem.a, problem.b)
            if mass > most:
                best, most = support, mass
    return best


def rank_distances(problem: Problem) -> RankedDistances:
    """Replace `D2` by ranks, and `D1` by the ranges of ranks that lie within rho."""
    levels, rank = np.unique(problem.D2, return_inverse=True)
    m = len(problem.D2)
    padded = np.zeros((m, -(-m // LANES) * LANES), np.int32)
    padded[:, :m] = rank.reshape(m, m)
    own_levels, own_rank = np.unique(problem.D1, return_inverse=True)
    low, high = _ranges_within(own_levels, levels, problem.rho)
    own_rank = own_rank.reshape(problem.D1.shape)
    return RankedDistances(aligned_copy(padded), low[own_rank], high[own_rank])


def conflict_degrees(ranked: RankedDistances, allowed: np.ndarray) -> np.ndarray:
    """Count each allowed pair's conflicts with the others. Padding and other pairs get -1."""
    n, m = allowed.shape
    degrees = np.full((n, ranked.rank.shape[1]), -1, np.int32)
    n_levels = int(ranked.rank.max()) + 1
    if allowed.all():
        batch = max(TESTS_PER_CALL // (n * n + n_levels), 1)
        thread_map(
            lambda first: _degrees_by_counting(*ranked, n_levels, first, min(first + batch, m), degrees),
            range(0, m, batch),
        )
    else:
        padded = np.zeros_like(degrees)
        padded[:, :m] = allowed
        thread_map(lambda row: _degrees_by_testing(*ranked, padded, row, degrees), range(n))
    return degrees


class Cover:
    """One greedy cover, built in short runs so that Ctrl-C is heard."""

    def __init__(self, ranked: RankedDistances, degrees: np.ndarray, seed: int) -> None:
        self.ranked, self.degrees, self.rng = ranked, aligned_copy(degrees), np.random.default_rng(seed)

    def advance(self, max_vertices: int | None = None) -> bool:
        """Cover some more vertices; return whether no conflict is left."""
        size = self.degrees.size
        draws = self.rng.random(max_vertices or min(RANKED_TESTS_PER_CALL // size + 1, size))
        return bool(_cover_vertices(*self.ranked, self.degrees, self.degrees.max(axis=1), draws))


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """Copy to the start of a cache line, so that no vector load or store straddles two."""
    buffer = np.empty(array.nbytes + CACHE_LINE, np.uint8)
    offset = -buffer.ctypes.data % CACHE_LINE
    aligned = buffer[offset : offset + array.nbytes].view(array.dtype).reshape(array.shape)
    aligned[...] = array
    return aligned


def flow_value(support: np.ndarray, a: np.ndarray, b: np.ndarray) -> int:
    """Return the most mass that the support carries, in units of 2**-30 of the smaller total."""
    (n, m), most = support.shape, min(a.sum(), b.sum())
    rows, columns = np.nonzero(support)
    source, sink = n + m, n + m + 1
    tails = np.concatenate([np.full(n, source), n + np.arange(m), rows])
    heads = np.concatenate([np.arange(n), np.full(m, sink), n + columns])
    capacity = np.minimum(np.concatenate([a, b, a[rows]]) / most, 1) * 2**30
    graph = sparse.csr_matrix((capacity.astype(np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    return int(maximum_flow(graph, source, sink).flow_value)


@kernel
def _ranges_within(values: np.ndarray, levels: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Merge two sorted lists. `searchsorted(levels, values + rho)` would round differently from the test."""
    low, high = np.empty(len(values), np.int32), np.empty(len(values), np.int32)
    first = end = 0
    for index in range(len(values)):
        while first < len(levels) and values[index] - levels[first] > rho:
            first += 1
        while end < len(levels) and levels[end] - values[index] <= rho:
            end += 1
        low[index], high[index] = first, end
    return low, high


@kernel
def _degrees_by_counting(
    rank: np.ndarray, low: np.ndarray, high: np.ndarray, n_levels: int, first: int, end: int, out: np.ndarray
) -> None:
    """With every pair allowed, a column's cumulative counts answer for a whole row of pairs at once."""
    n, m = len(low), len(rank)
    below = np.empty(n_levels + 1, np.int32)
    for j in range(first, end):
        below[:] = 0
        for other in range(m):
            below[rank[j, other] + 1] += 1
        for level in range(n_levels):
            below[level + 1] += below[level]
        for i in range(n):
            n_fitting = 0
            for k in range(n):
                n_fitting += below[np.uint32(high[i, k])] - below[np.uint32(low[i, k])]
            out[i, j] = n * m - n_fitting


@kernel
def _degrees_by_testing(
    rank: np.ndarray, low: np.ndarray, high: np.ndarray, allowed: np.ndarray, i: int, out: np.ndarray
) -> None:
    for j in range(len(rank)):
        if allowed[i, j]:
            degree = 0
            for k in range(len(low)):
                first, end = low[i, k], high[i, k]
                for other in range(rank.shape[1]):
                    degree += allowed[k, other] & ((rank[j, other] < first) | (rank[j, other] >= end))
            out[i, j] = degree


@kernel
def _cover_vertices(
    rank: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    degrees: np.ndarray,
    row_peak: np.ndarray,
    draws: np.ndarray,
) -> bool:
    """For each draw, cover a vertex of the highest degree. Covered vertices have negative degrees."""
    n, width = degrees.shape
    ties = np.empty(degrees.size, np.int64)
    for draw in draws:
        peak = np.int32(0)
        for k in range(n):
            peak = max(peak, row_peak[k])
        if peak == 0:
            return True
        n_ties = 0
        for k in range(n):
            if row_peak[k] == peak:
                for other in range(width):
                    if degrees[k, other] == peak:
                        ties[n_ties] = k * width + other
                        n_ties += 1
        i, j = divmod(ties[int(draw * n_ties)], width)
        degrees[i, j] = -1
        for k in range(n):
            if row_peak[k] > 0:
                # The casts keep the lanes 32 bits wide; one unsigned comparison tests both ends.
                first, span, top = low[i, k], np.uint32(high[i, k] - low[i, k]), np.int32(-1)
                for other in range(width):
                    degree = np.int32(degrees[k, other] - (np.uint32(rank[j, other] - first) >= span))
                    degrees[k, other] = degree
                    top = max(top, degree)
                row_peak[k] = top
    return False
