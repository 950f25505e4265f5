"""Supervised optimal transport."""

from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sgw._input import scalars
from sgw._runtime.memory import require_memory
from sgw._runtime.progress import progress, reporting
from sgw._runtime.warnings import ConvergenceWarning, warn
from sgw.ot import _checks
from sgw.ot._dual import DualAscent
from sgw.ot._pattern import Pattern
from sgw.ot._results import TransportResult

BYTES_PER_DENSE_PAIR = 48  # to check the memory before solving


@reporting("Transporting")
def supervised_ot(
    cost: ArrayLike | sparse.sparray | sparse.spmatrix,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    epsilon: float | None = None,
    gamma: float | None = None,
    max_iter: int = 2000,
    tol: float = 1e-7,
) -> TransportResult:
    r"""Transport mass over the permitted pairs, leaving behind what cannot go or costs too much.

    Over plans :math:`P \ge 0` that are zero on forbidden pairs, with :math:`P 1 \le a` and
    :math:`P^\top 1 \le b`, minimise

    .. math::

        \langle C, P \rangle + \varepsilon \sum_{ij} P_{ij} (\log P_{ij} - 1)
        + \gamma \left( \|a - P 1\|_1 + \|b - P^\top 1\|_1 \right).

    The answer is :math:`P_{ij} = \exp((f_i + g_j - C_{ij}) / \varepsilon)` with potentials
    :math:`f, g \le \gamma`. As :math:`\varepsilon` shrinks, no pair that costs more than
    :math:`2 \gamma` is used. Memory, and the time of an iteration, are linear in the permitted pairs.

    Parameters
    ----------
    cost
        The n x m matrix :math:`C`. `inf` forbids a pair. In a sparse matrix an absent entry forbids it
        too, and a stored zero is a cost of zero. CSR with sorted indices is read without a copy.
        A very large one is solved faster if rows that share columns, and those columns, lie together.
    a, b
        The most mass that each row and each column may carry. Their totals may differ. By default
        each side has equal masses that sum to 1.
    epsilon
        The weight of the entropy, in units of cost. By default 1/100 of the finite costs' range.
    gamma
        The price, on each side, of a unit of mass left behind. By default half the largest finite
        cost plus ten times the range, so that nearly all the mass that can move does.
    max_iter
        The most iterations to make.
    tol
        Stop when the marginals are within this share of the transported mass from optimality.

    Returns
    -------
    TransportResult
        Its coupling is dense or CSR, as `cost` was dense or sparse. Its marginals never exceed
        `a` and `b`.

    Warns
    -----
    sgw.ConvergenceWarning
        If `max_iter` is reached first.

    Examples
    --------
    >>> import numpy as np
    >>> from sgw.ot import supervised_ot
    >>> result = supervised_ot([[0.0, 1.0], [np.inf, np.inf]])
    >>> result.coupling.round(3)
    array([[0.5, 0. ],
           [0. , 0. ]])
    """
    matrix = _cost_matrix(cost)
    n, m = matrix.shape
    a, b = _checks.masses(a, n, "a"), _checks.masses(b, m, "b")
    max_iter = scalars.positive_integer(max_iter, "max_iter")
    tol = scalars.positive(tol, "tol")
    if sparse.issparse(matrix):
        pattern, costs = Pattern(matrix.indptr, matrix.indices, m), matrix.data
    else:
        is_permitted = np.isfinite(matrix)
        pattern, costs = Pattern.from_mask(is_permitted), matrix[is_permitted]
    if not (a.all() and b.all()):  # forbid the pairs of a row or column without mass
        costs = np.where(np.repeat(a > 0, pattern.lengths) & (b > 0)[pattern.indices], costs, np.inf)
    epsilon, gamma = _epsilon_and_gamma(costs, epsilon, gamma)

    ascent = DualAscent(pattern, costs, a, b, epsilon, gamma)
    history = np.fromiter(progress(islice(ascent.run(tol), max_iter), "Transporting"), float)
    plan = ascent.plan()
    converged = ascent.error <= tol
    if not converged:
        warn(
            f"supervised_ot stopped after {max_iter} iterations with an error of {ascent.error:.2g}, above "
            f"`tol` = {tol:g}. Raise `max_iter`, `tol` or `epsilon`.",
            ConvergenceWarning,
        )

    if sparse.issparse(matrix):
        coupling = type(matrix)((plan.values, matrix.indices.copy(), matrix.indptr.copy()), shape=(n, m))
    else:
        coupling = np.zeros((n, m))
        coupling[is_permitted] = plan.values
    mass = float(plan.row_mass.sum())
    # cost + epsilon log P = f + g, which saves a pass over the entries.
    objective = (plan.f * plan.row_mass).sum() + (plan.g * plan.column_mass).sum() - epsilon * mass
    objective += gamma * (a.sum() + b.sum() - 2 * mass)
    return TransportResult(
        coupling=coupling,
        mass=mass,
        objective=float(objective),
        converged=converged,
        n_iter=len(history),
        history=history,
        epsilon=epsilon,
        gamma=gamma,
    )


def _cost_matrix(cost: Any) -> Any:
    """Return a float array, or a CSR matrix of floats with sorted, distinct entries."""
    if not sparse.issparse(cost) and getattr(cost, "ndim", 0) == 2:
        shape = cost.shape
        require_memory(
            BYTES_PER_DENSE_PAIR * shape[0] * shape[1],
            f"A dense `cost` of {shape[0]:,} x {shape[1]:,}",
            "Pass a sparse matrix that holds only each point's cheapest pairs.",
        )
    matrix: Any = cost if sparse.issparse(cost) else _checks.real_array(cost, "cost")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"`cost` has shape {matrix.shape}. Pass a matrix with at least one row and column.")
    if not sparse.issparse(matrix):
        return _checks.costs(matrix, "cost")
    matrix = (_with_stored_zeros(matrix) if matrix.format == "dia" else matrix).tocsr()
    if matrix.dtype not in (np.float32, np.float64):
        csr_arrays = (_checks.real_array(matrix.data, "cost"), matrix.indices, matrix.indptr)
        matrix = type(matrix)(csr_arrays, shape=matrix.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    _checks.costs(matrix.data, "cost")
    return matrix


def _with_stored_zeros(diagonals: Any) -> Any:
    """List the entries of a matrix of diagonals. SciPy would drop its zeros, which are the cheapest pairs."""
    # Convert the entries' numbers, counted from 1 so that none is zero, and then look up their values.
    entries = type(diagonals)(
        (np.arange(1, diagonals.data.size + 1).reshape(diagonals.data.shape), diagonals.offsets),
        diagonals.shape,
    ).tocoo()
    entries.data = diagonals.data.ravel()[entries.data - 1]
    return entries


def _epsilon_and_gamma(costs: np.ndarray, epsilon: float | None, gamma: float | None) -> tuple[float, float]:
    """Check epsilon and gamma, or choose them from the costs as `supervised_ot` documents."""
    if epsilon is None or gamma is None:
        finite = costs[np.isfinite(costs)]
        lowest, highest = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        # Costs that differ by rounding alone count as equal.
        cost_range = max(highest - lowest, 1e-4 * abs(highest)) or 1.0
        epsilon = cost_range / 100 if epsilon is None else epsilon
        gamma = max(highest, 0) / 2 + 10 * cost_range if gamma is None else gamma
    return scalars.positive(epsilon, "epsilon"), scalars.non_negative_number(gamma, "gamma")
