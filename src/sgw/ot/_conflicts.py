"""Find the pairs that fit a set of matches, and add them until none is left."""

from typing import NamedTuple

import numpy as np

from sgw._kernels import kernel
from sgw._progress import progress
from sgw.ot._problem import Problem

TESTS_PER_CALL = 200_000_000  # kernels return to Python this often, so that Ctrl-C is heard
FIRST_LOOK = 16  # most pairs fail against the first few matches
QUOTA_GROWTH = 4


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
    found = Candidates(np.empty(len(pairs), np.uint32), np.empty(len(pairs), np.uint32), np.empty(len(pairs)))
    left, right = problem.D1.take(rows, axis=1), problem.D2.take(columns, axis=1)
    n_found, batch = 0, TESTS_PER_CALL // (len(rows) + 1)
    for first in range(0, len(pairs), batch):
        n_found = _screen(left, right, problem.rho, pairs[first : first + batch], n_found, *found)
    return Candidates(*(array[:n_found] for array in found))


def complete(
    problem: Problem, support: np.ndarray, among: np.ndarray, priority: np.ndarray | None = None
) -> np.ndarray:
    """Extend a conflict-free support until no pair of `among` can join it.

    Rows take turns, so that the first cannot crowd out the rest. Each takes its pairs of highest
    `priority`, or by default of least distortion. A row takes more at each turn, because a batch from one
    row costs no more to test against than a single pair.
    """
    support = support.copy()
    rows, columns, distortion = compatible_pairs(problem, *np.nonzero(support), among & ~support)
    order = np.lexsort((distortion if priority is None else -priority[rows, columns], rows))
    rows, columns, quota = rows[order], columns[order], 1
    while len(rows):
        waiting = np.ones(len(rows), dtype=bool)
        for first in progress(np.unique(rows, return_index=True)[1].tolist(), "Completing the support"):
            _admit_from_row(
                problem.D1, problem.D2, problem.rho, rows, columns, first, quota, waiting, support
            )
        rows, columns, quota = rows[waiting], columns[waiting], quota * QUOTA_GROWTH
    return support


@kernel
def _screen(
    left: np.ndarray,
    right: np.ndarray,
    rho: float,
    pairs: np.ndarray,
    n_found: int,
    rows: np.ndarray,
    columns: np.ndarray,
    distortion: np.ndarray,
) -> int:
    """Append the flat `pairs` that fit, given each row's and each column's distances to the matches."""
    m, n_matches = right.shape
    gaps, row = np.empty(n_matches), 0
    for pair in pairs:
        while pair >= (row + 1) * m:
            row += 1
        column = pair - row * m
        if n_matches > FIRST_LOOK:
            n_conflicts = 0
            for match in range(FIRST_LOOK):
                n_conflicts += abs(left[row, match] - right[column, match]) > rho
            if n_conflicts:
                continue
        n_conflicts = 0
        for match in range(n_matches):  # no early exit, so that it vectorises
            gap = left[row, match] - right[column, match]
            gaps[match] = gap
            n_conflicts += abs(gap) > rho
        if not n_conflicts:
            rows[n_found], columns[n_found], distortion[n_found] = row, column, np.dot(gaps, gaps)
            n_found += 1
    return n_found


@kernel
def _admit_from_row(
    D1: np.ndarray,
    D2: np.ndarray,
    rho: float,
    rows: np.ndarray,
    columns: np.ndarray,
    first: int,
    quota: int,
    waiting: np.ndarray,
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
        if waiting[pair] and (n_admitted == 0 or farthest[column] <= rho):
            for other in range(len(D2)):
                distance = D2[column, other]
                nearest[other] = min(nearest[other], distance) if n_admitted else distance
                farthest[other] = max(farthest[other], distance) if n_admitted else distance
            support[row, column], waiting[pair] = True, False
            n_admitted += 1
    if n_admitted:
        for pair in range(len(rows)):
            distance, column = D1[row, rows[pair]], columns[pair]
            waiting[pair] &= (distance - nearest[column] <= rho) & (farthest[column] - distance <= rho)
