"""The paper's Algorithm 1: greedy vertex covers of the conflict graph, which is never built.

The vertices are the allowed pairs, and an edge joins two that conflict. A vertex of the highest degree is
covered, again and again, until no edge is left. The uncovered vertices are then a conflict-free support.
"""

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
RANKED_TESTS_PER_CALL = 5 * TESTS_PER_CALL  # tests of ranks are quicker
CACHE_LINE_BYTES = 64
N_LANES = 64  # rows are padded to whole vector loops


class RankedDistances(NamedTuple):
    """(i, j) fits (k, l) iff `low[i, k] <= rank[j, l] < high[i, k]`.

    This is the float64 test exactly, at twice as many tests to a vector.
    """

    rank: np.ndarray  # m x padded m: of each entry of `D2`, among its distinct values (the levels)
    low: np.ndarray  # n x n
    high: np.ndarray  # n x n


def search_by_cover(problem: Problem, n_covers: int, rng: np.random.Generator) -> np.ndarray:
    """Return the complement of the minimal cover that lets most mass through."""
    ranked = rank_distances(problem)
    degrees = conflict_degrees(ranked, problem.allowed)
    seeds = rng.integers(2**63, size=n_covers)
    best_support, best_mass = problem.allowed, -1
    for first in progress(range(0, n_covers, n_threads()), "Trying covers"):
        covers = [Cover(ranked, degrees, seed) for seed in seeds[first : first + n_threads()]]
        for _ in progress(count(), "Covering conflicts"):
            if all(thread_map(Cover.advance, covers)):
                break
        for cover in covers:
            # Giving back every vertex that fits is what trims the cover to a minimal one.
            support = complete(problem, cover.degrees[:, : len(problem.b)] >= 0, problem.allowed)
            mass = flow_value(support, problem.a, problem.b)
            if mass > best_mass:
                best_support, best_mass = support, mass
    return best_support


def rank_distances(problem: Problem) -> RankedDistances:
    """Replace `D2` by ranks, and `D1` by the ranges of ranks that lie within rho."""
    levels2, rank2 = np.unique(problem.D2, return_inverse=True)
    m = len(problem.D2)
    padded = np.zeros((m, -(-m // N_LANES) * N_LANES), np.int32)
    padded[:, :m] = rank2.reshape(m, m)
    levels1, rank1 = np.unique(problem.D1, return_inverse=True)
    low, high = _ranges_within(levels1, levels2, problem.rho)
    rank1 = rank1.reshape(problem.D1.shape)
    return RankedDistances(aligned_copy(padded), low[rank1], high[rank1])


def conflict_degrees(ranked: RankedDistances, allowed: np.ndarray) -> np.ndarray:
    """Count each allowed pair's conflicts with the others. Padding and other pairs get -1."""
    n, m = allowed.shape
    degrees = np.full((n, ranked.rank.shape[1]), -1, np.int32)
    n_levels = int(ranked.rank.max()) + 1
    if allowed.all():
        per_call = max(TESTS_PER_CALL // (n * n + n_levels), 1)
        thread_map(
            lambda first: _degrees_by_counting(*ranked, n_levels, first, min(first + per_call, m), degrees),
            range(0, m, per_call),
        )
    else:
        padded = np.zeros_like(degrees)
        padded[:, :m] = allowed
        thread_map(lambda row: _degrees_by_testing(*ranked, padded, row, degrees), range(n))
    return degrees


class Cover:
    """One greedy cover, built in short runs so that Ctrl-C is heard."""

    def __init__(self, ranked: RankedDistances, degrees: np.ndarray, seed: int) -> None:
        self.ranked = ranked
        self.degrees = aligned_copy(degrees)  # negative for the covered pairs, and for those not allowed
        self.rng = np.random.default_rng(seed)

    def advance(self, max_vertices: int | None = None) -> bool:
        """Cover some more vertices; return whether no conflict is left."""
        n_vertices = self.degrees.size
        n_steps = max_vertices or min(RANKED_TESTS_PER_CALL // n_vertices + 1, n_vertices)
        tie_breakers = self.rng.random(n_steps)
        return bool(_cover_vertices(*self.ranked, self.degrees, self.degrees.max(axis=1), tie_breakers))


def aligned_copy(array: np.ndarray) -> np.ndarray:
    """Copy to the start of a cache line, so that no vector load or store straddles two."""
    buffer = np.empty(array.nbytes + CACHE_LINE_BYTES, np.uint8)
    offset = -buffer.ctypes.data % CACHE_LINE_BYTES
    aligned = buffer[offset : offset + array.nbytes].view(array.dtype).reshape(array.shape)
    aligned[...] = array
    return aligned


def flow_value(support: np.ndarray, a: np.ndarray, b: np.ndarray) -> int:
    """Return the most mass that the support carries, in units of 2**-30 of the smaller total."""
    n, m = support.shape
    max_mass = min(a.sum(), b.sum())
    rows, columns = np.nonzero(support)
    source, sink = n + m, n + m + 1
    tails = np.concatenate([np.full(n, source), n + np.arange(m), rows])
    heads = np.concatenate([np.arange(n), np.full(m, sink), n + columns])
    capacity = np.minimum(np.concatenate([a, b, a[rows]]) / max_mass, 1) * 2**30
    graph = sparse.csr_matrix((capacity.astype(np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    return int(maximum_flow(graph, source, sink).flow_value)


@kernel
def _ranges_within(values: np.ndarray, levels: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the sorted `levels` within rho of each sorted value. `searchsorted` would round differently."""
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
    n_below = np.empty(n_levels + 1, np.int32)
    for j in range(first, end):
        n_below[:] = 0
        for other in range(m):
            n_below[rank[j, other] + 1] += 1
        for level in range(n_levels):
            n_below[level + 1] += n_below[level]
        for i in range(n):
            n_fitting = 0
            for k in range(n):
                n_fitting += n_below[np.uint32(high[i, k])] - n_below[np.uint32(low[i, k])]
            out[i, j] = n * m - n_fitting


@kernel
def _degrees_by_testing(
    rank: np.ndarray, low: np.ndarray, high: np.ndarray, allowed: np.ndarray, i: int, out: np.ndarray
) -> None:
    """Count the conflicts of row `i`'s allowed pairs, by testing each against every allowed pair."""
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
    row_max: np.ndarray,
    tie_breakers: np.ndarray,
) -> bool:
    """Cover one vertex of the highest degree for each tie breaker; return whether no conflict is left."""
    n, width = degrees.shape
    ties = np.empty(degrees.size, np.int64)
    for tie_breaker in tie_breakers:
        max_degree = np.int32(0)
        for k in range(n):
            max_degree = max(max_degree, row_max[k])
        if max_degree == 0:
            return True
        n_ties = 0
        for k in range(n):
            if row_max[k] == max_degree:
                for other in range(width):
                    if degrees[k, other] == max_degree:
                        ties[n_ties] = k * width + other
                        n_ties += 1
        i, j = divmod(ties[int(tie_breaker * n_ties)], width)
        degrees[i, j] = -1
        for k in range(n):
            if row_max[k] > 0:
                # The casts keep the lanes 32 bits wide; one unsigned comparison tests both ends.
                first, span, new_row_max = low[i, k], np.uint32(high[i, k] - low[i, k]), np.int32(-1)
                for other in range(width):
                    degree = np.int32(degrees[k, other] - (np.uint32(rank[j, other] - first) >= span))
                    degrees[k, other] = degree
                    new_row_max = max(new_row_max, degree)
                row_max[k] = new_row_max
    return False
