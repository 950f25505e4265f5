"""Build a support from a coupling that may break rho."""

import numpy as np

from sgw._runtime.kernels import kernel
from sgw.ot._conflicts import compatible_pairs, complete
from sgw.ot._growth import NO_LIMIT, Grower, Matches
from sgw.ot._problem import Problem

NEGLIGIBLE = 1e-3  # an entropic plan's far tails weigh next to nothing, yet would rule out much
# Both are quadratic in their number of entries. Peeling more than the heaviest keeps no more mass.
PEELED_PER_POINT = 2
MAX_CONTESTED = 20_000


def support_from_coupling(problem: Problem, coupling: np.ndarray) -> np.ndarray:
    """Return a maximal support that keeps much of the coupling's mass."""
    coupling = coupling * problem.allowed
    rows, columns = _without_tail(coupling)
    support, bulk = np.zeros_like(problem.allowed), np.zeros_like(problem.allowed)
    bulk[rows, columns] = True
    rows, columns = rows[:MAX_CONTESTED], columns[:MAX_CONTESTED]
    kept = _heavy_compatible_subset(problem, rows, columns, coupling[rows, columns])
    rows, columns = rows[kept], columns[kept]
    support[rows, columns] = True
    if bulk.sum() > MAX_CONTESTED:
        support = complete(problem, support, bulk, priority=coupling)
        rows, columns = np.nonzero(support)
    if not len(compatible_pairs(problem, rows, columns, problem.allowed & ~bulk).rows):
        return support

    held = Matches(rows.astype(np.int64), columns.astype(np.int64), np.full(len(rows), NO_LIMIT))
    grown = Grower(problem).grow(held)
    support[grown.rows, grown.columns] = True
    return complete(problem, support, problem.allowed)


def _without_tail(coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the entries, heaviest first, but for those negligible in both their row and their column."""
    rows, columns = np.nonzero(coupling)
    weights = coupling[rows, columns]
    bulk = weights >= NEGLIGIBLE * np.minimum(coupling.max(axis=1)[rows], coupling.max(axis=0)[columns])
    order = np.argsort(-weights[bulk], kind="stable")
    return rows[bulk][order], columns[bulk][order]


def _heavy_compatible_subset(
    problem: Problem, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Take entries by weight, or first drop the most conflicted ones: whichever keeps more."""
    rows, columns = rows.astype(np.uint32), columns.astype(np.uint32)
    geometry = problem.D1, problem.D2, problem.rho
    # Whole numbers, so that an entry's conflicts cancel to exactly zero.
    units = np.ceil(weights / weights.max(initial=0) * 2**30).astype(np.int64)
    heavy = slice(PEELED_PER_POINT * (len(problem.a) + len(problem.b)))
    survives = np.arange(len(rows)) < heavy.stop
    peeled = rows[heavy].copy(), columns[heavy].copy(), units[heavy]
    _peel(*geometry, *peeled, np.zeros_like(units[heavy]), np.arange(len(units[heavy])), survives)
    subsets = []
    for order in (np.argsort(~survives, kind="stable"), np.arange(len(rows))):
        subsets.append(order[: _take_in_order(*geometry, rows[order], columns[order], order)])
    return max(subsets, key=lambda subset: units[subset].sum())


@kernel
def _take_in_order(
    D1: np.ndarray, D2: np.ndarray, rho: float, rows: np.ndarray, columns: np.ndarray, identity: np.ndarray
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
            rows[n_taken], columns[n_taken], identity[n_taken] = row, column, identity[pair]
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
    against: np.ndarray,
    identity: np.ndarray,
    survives: np.ndarray,
) -> None:
    """Unmark the most conflicted pair in turn. `against`, from zero, is the weight in conflict with each."""
    size = len(rows)
    for pair in range(size):
        row, column, weight, total = rows[pair], columns[pair], weights[pair], 0
        for other in range(pair):
            conflict = abs(D1[row, rows[other]] - D2[column, columns[other]]) > rho
            total += conflict * weights[other]
            against[other] += conflict * weight
        against[pair] = total
    while size:
        most = 0
        for pair in range(size):
            most = max(most, against[pair])
        if most == 0:
            break
        worst = size - 1
        while against[worst] != most:
            worst -= 1
        row, column, weight = rows[worst], columns[worst], weights[identity[worst]]
        survives[identity[worst]] = False
        size -= 1
        rows[worst], columns[worst] = rows[size], columns[size]
        against[worst], identity[worst] = against[size], identity[size]
        for other in range(size):
            against[other] -= (abs(D1[row, rows[other]] - D2[column, columns[other]]) > rho) * weight
