"""Find the pairs that fit a set of matches, and add them until none is left.

A *pair* is any (row, column), and a *match* is one in the support. A pair *fits* if it conflicts with none.
"""

from typing import NamedTuple

import numpy as np

from sgw._runtime.kernels import kernel
from sgw._runtime.progress import progress
from sgw.ot._problem import Problem

TESTS_PER_CALL = 200_000_000  # kernels return to Python this often, so that Ctrl-C is heard
MATCHES_PER_GROUP = 256  # bounds the memory, however large the support
N_QUICK_TESTS = 16  # are made first, as most pairs fail against the first few matches
QUOTA_GROWTH = 4  # the factor by which the pairs that a row may add grow from turn to turn


class Candidates(NamedTuple):
    """Pairs in row order, each with its summed squared distortion against a set of matches."""

    rows: np.ndarray
    columns: np.ndarray
    distortion: np.ndarray


def compatible_pairs(
    problem: Problem, rows: np.ndarray, columns: np.ndarray, among: np.ndarray
) -> Candidates:
    """Return the pairs of the mask `among` that conflict with none of the matches `(rows, columns)`."""
    pairs = np.flatnonzero(among)
    n_pairs = len(pairs)
    candidates = Candidates(np.empty(n_pairs, np.uint32), np.empty(n_pairs, np.uint32), np.zeros(n_pairs))
    n_groups = len(rows) // MATCHES_PER_GROUP + 1
    pairs_per_call = TESTS_PER_CALL // MATCHES_PER_GROUP
    for group in range(n_groups):
        from_rows = problem.D1.take(rows[group::n_groups], axis=1)
        from_columns = problem.D2.take(columns[group::n_groups], axis=1)
        n_kept = 0
        for first in range(0, n_pairs, pairs_per_call):
            end = min(first + pairs_per_call, n_pairs)
            n_kept = _screen(from_rows, from_columns, problem.rho, first, end, n_kept, pairs, *candidates)
        n_pairs = n_kept
        if n_pairs == 0:
            break
    return Candidates(*(array[:n_pairs] for array in candidates))


def complete(
    problem: Problem, support: np.ndarray, among: np.ndarray, priority: np.ndarray | None = None
) -> np.ndarray:
    """Extend a conflict-free support until no pair of `among` can join it.

    Rows take turns, so that the first cannot crowd out the rest. Each takes its pairs of highest
    `priority`, or by default of least distortion. A row takes more at each turn, because a batch from one
    row costs no more to test against than a single pair.
    """
    support = support.copy()
    match_rows, match_columns = np.nonzero(support)
    rows, columns, distortion = compatible_pairs(problem, match_rows, match_columns, among & ~support)
    order = np.lexsort((distortion if priority is None else -priority[rows, columns], rows))
    rows, columns = rows[order], columns[order]
    quota = 1
    while len(rows):
        is_waiting = np.ones(len(rows), dtype=bool)
        row_starts = np.unique(rows, return_index=True)[1].tolist()
        for first in progress(row_starts, "Completing the support"):
            _admit_from_row(
                problem.D1, problem.D2, problem.rho, rows, columns, first, quota, is_waiting, support
            )
        rows, columns = rows[is_waiting], columns[is_waiting]
        quota *= QUOTA_GROWTH
    return support


@kernel
def _screen(
    from_rows: np.ndarray,
    from_columns: np.ndarray,
    rho: float,
    first: int,
    end: int,
    n_kept: int,
    pairs: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    distortion: np.ndarray,
) -> int:
    """Append those of `pairs[first:end]` that fit to the first `n_kept`, in place; return the new count.

    `pairs` are ascending flat indices. `from_rows` and `from_columns` hold the distances to the matches.
    """
    n_columns, n_matches = from_columns.shape
    gaps, row = np.empty(n_matches), 0
    for index in range(first, end):
        pair = pairs[index]
        while pair >= (row + 1) * n_columns:
            row += 1
        column = pair - row * n_columns
        if n_matches > N_QUICK_TESTS:
            n_conflicts = 0
            for match in range(N_QUICK_TESTS):
                n_conflicts += abs(from_rows[row, match] - from_columns[column, match]) > rho
            if n_conflicts:
                continue
        n_conflicts = 0
        for match in range(n_matches):  # no early exit, so that it vectorises
            gap = from_rows[row, match] - from_columns[column, match]
            gaps[match] = gap
            n_conflicts += abs(gap) > rho
        if not n_conflicts:
            pairs[n_kept], rows[n_kept], columns[n_kept] = pair, row, column
            distortion[n_kept] = distortion[index] + np.dot(gaps, gaps)
            n_kept += 1
    return n_kept


@kernel
def _admit_from_row(
    D1: np.ndarray,
    D2: np.ndarray,
    rho: float,
    rows: np.ndarray,
    columns: np.ndarray,
    first: int,
    quota: int,
    is_waiting: np.ndarray,
    support: np.ndarray,
) -> None:
    """Admit up to `quota` pairs of the row that begins at `first`, and strike out all that they rule out."""
    row, n_admitted = rows[first], 0
    # A pair fits the whole batch if it fits the batch's nearest and farthest columns.
    nearest, farthest = np.empty(len(D2)), np.empty(len(D2))
    for pair in range(first, len(rows)):
        if rows[pair] != row or n_admitted == quota:
            break
        column = columns[pair]
        if is_waiting[pair] and (n_admitted == 0 or farthest[column] <= rho):
            for other in range(len(D2)):
                distance = D2[column, other]
                nearest[other] = min(nearest[other], distance) if n_admitted else distance
                farthest[other] = max(farthest[other], distance) if n_admitted else distance
            support[row, column], is_waiting[pair] = True, False
            n_admitted += 1
    if n_admitted:
        for pair in range(len(rows)):
            distance, column = D1[row, rows[pair]], columns[pair]
            is_waiting[pair] &= (distance - nearest[column] <= rho) & (farthest[column] - distance <= rho)
