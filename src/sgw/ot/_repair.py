"""Build a support from a coupling that may break rho.

The *bulk* is the coupling without its negligible entries. Greedy searches for a heavy independent set of the
conflict graph settle the heaviest of them. The support is then grown and completed.
"""

import numpy as np

from sgw._runtime.kernels import kernel
from sgw.ot._conflicts import compatible_pairs, complete
from sgw.ot._growth import NO_LIMIT, Grower, Matches
from sgw.ot._problem import Problem

TAIL_SHARE = 1e-3  # an entropic plan's far tails weigh next to nothing, yet would rule out much
# Both searches are quadratic in their number of entries, so they take only the heaviest.
MAX_CONTESTED = 20_000  # entries that `_take_in_order` tests against each other
PEELED_PER_POINT = 2  # entries that `_peel` takes, for each row and column; more keep no more mass


def support_from_coupling(problem: Problem, coupling: np.ndarray) -> np.ndarray:
    """Return a maximal support that keeps much of the coupling's mass."""
    coupling = coupling * problem.allowed
    rows, columns = _bulk_entries(coupling)
    support, is_bulk = np.zeros_like(problem.allowed), np.zeros_like(problem.allowed)
    is_bulk[rows, columns] = True
    rows, columns = rows[:MAX_CONTESTED], columns[:MAX_CONTESTED]
    compatible = _heavy_compatible_subset(problem, rows, columns, coupling[rows, columns])
    rows, columns = rows[compatible], columns[compatible]
    support[rows, columns] = True
    if is_bulk.sum() > MAX_CONTESTED:
        support = complete(problem, support, is_bulk, priority=coupling)
        rows, columns = np.nonzero(support)
    if not len(compatible_pairs(problem, rows, columns, problem.allowed & ~is_bulk).rows):
        return support  # no pair outside the bulk fits, so it is maximal already

    start = Matches(rows.astype(np.int64), columns.astype(np.int64), np.full(len(rows), NO_LIMIT))
    grown = Grower(problem).grow(start)
    support[grown.rows, grown.columns] = True
    return complete(problem, support, problem.allowed)


def _bulk_entries(coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the entries, heaviest first, but for those negligible in both their row and their column."""
    rows, columns = np.nonzero(coupling)
    weights = coupling[rows, columns]
    is_bulk = weights >= TAIL_SHARE * np.minimum(coupling.max(axis=1)[rows], coupling.max(axis=0)[columns])
    order = np.argsort(-weights[is_bulk], kind="stable")
    return rows[is_bulk][order], columns[is_bulk][order]


def _heavy_compatible_subset(
    problem: Problem, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the indices of entries taken by weight, or after peeling: whichever keeps more weight."""
    rows, columns = rows.astype(np.uint32), columns.astype(np.uint32)
    D1, D2, rho = problem.D1, problem.D2, problem.rho
    # Whole numbers, so that an entry's conflicts cancel to exactly zero.
    units = np.ceil(weights / weights.max(initial=0) * 2**30).astype(np.int64)
    n_peeled = min(PEELED_PER_POINT * (len(problem.a) + len(problem.b)), len(rows))
    survives = np.arange(len(rows)) < n_peeled
    peeled = rows[:n_peeled].copy(), columns[:n_peeled].copy(), units[:n_peeled]
    _peel(D1, D2, rho, *peeled, np.zeros(n_peeled, np.int64), np.arange(n_peeled), survives)
    survivors_first = np.argsort(~survives, kind="stable")
    heaviest_first = np.arange(len(rows))
    subsets = []
    for order in (survivors_first, heaviest_first):
        n_taken = _take_in_order(D1, D2, rho, rows[order], columns[order], order)  # overwrites `order`
        subsets.append(order[:n_taken])
    return max(subsets, key=lambda subset: units[subset].sum())


@kernel
def _take_in_order(
    D1: np.ndarray, D2: np.ndarray, rho: float, rows: np.ndarray, columns: np.ndarray, indices: np.ndarray
) -> int:
    """Move to the front each pair that fits all those moved before it, and count them."""
    n_taken = 0
    for pair in range(len(rows)):
        row, column, fits = rows[pair], columns[pair], True
        for other in range(n_taken):
            if abs(D1[row, rows[other]] - D2[column, columns[other]]) > rho:
                fits = False
                break
        if fits:
            rows[n_taken], columns[n_taken], indices[n_taken] = row, column, indices[pair]
            n_taken += 1
    return n_taken


@kernel
def _peel(
    D1: np.ndarray,
    D2: np.ndarray,
    rho: float,
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    conflict_weight: np.ndarray,
    indices: np.ndarray,
    survives: np.ndarray,
) -> None:
    """Drop the pair in conflict with most weight, in turn, until no conflict is left; unmark `survives`.

    `conflict_weight` must start at zero and `indices` at 0, 1, 2... Both are overwritten, as are the pairs.
    """
    n_left = len(rows)
    for pair in range(n_left):
        row, column, weight, total = rows[pair], columns[pair], weights[pair], 0
        for other in range(pair):
            is_conflict = abs(D1[row, rows[other]] - D2[column, columns[other]]) > rho
            total += is_conflict * weights[other]
            conflict_weight[other] += is_conflict * weight
        conflict_weight[pair] = total
    while n_left:
        max_conflict = 0
        for pair in range(n_left):
            max_conflict = max(max_conflict, conflict_weight[pair])
        if max_conflict == 0:
            break
        worst = n_left - 1
        while conflict_weight[worst] != max_conflict:
            worst -= 1
        row, column, weight = rows[worst], columns[worst], weights[indices[worst]]
        survives[indices[worst]] = False
        n_left -= 1
        rows[worst], columns[worst] = rows[n_left], columns[n_left]
        conflict_weight[worst], indices[worst] = conflict_weight[n_left], indices[n_left]
        for other in range(n_left):
            conflict_weight[other] -= (abs(D1[row, rows[other]] - D2[column, columns[other]]) > rho) * weight
