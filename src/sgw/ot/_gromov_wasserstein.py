"""Supervised Gromov-Wasserstein transport."""

from itertools import islice
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from sgw._input import scalars
from sgw._runtime.memory import require_memory
from sgw._runtime.progress import progress, reporting
from sgw._runtime.warnings import ConvergenceWarning, warn
from sgw.ot import _checks
from sgw.ot._mass_search import default_n_starts, search_by_mass
from sgw.ot._mirror import MirrorDescent
from sgw.ot._problem import Problem
from sgw.ot._repair import support_from_coupling
from sgw.ot._results import GromovWassersteinResult
from sgw.ot._vertex_cover import DEFAULT_N_COVERS, search_by_cover

BYTES_PER_DISTANCE = 24  # for each entry of `D1` and `D2`, to check the memory before solving
BYTES_PER_PAIR = 64  # likewise, for each entry of the coupling
MAX_STARTS = 100_000  # a larger `n_starts` is refused


@reporting("Finding conflicts")
def supervised_gromov_wasserstein(
    D1: ArrayLike,
    D2: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    rho: float,
    epsilon: float | None = None,
    gamma: float | None = None,
    eta: float = 1.0,
    search: Literal["mass", "gvc"] = "mass",
    allowed: ArrayLike | None = None,
    cost: ArrayLike | None = None,
    init: ArrayLike | None = None,
    n_starts: int | None = None,
    rng: int | np.random.Generator | None = 0,
    max_iter: int = 1000,
    tol: float = 1e-5,
) -> GromovWassersteinResult:
    r"""Match as much of two metric spaces as can be matched without distorting any distance by over `rho`.

    The pairs :math:`(i, j)` and :math:`(k, l)` conflict when :math:`|D^1_{ik} - D^2_{jl}| > \rho`.
    A heuristic search first picks a support free of conflict. Over plans :math:`P \ge 0` on it, with
    :math:`P 1 \le a` and :math:`P^\top 1 \le b`, Mirror-C descent then finds a local minimum of

    .. math::

        \frac{1}{2} \sum_{ijkl} (D^1_{ik} - D^2_{jl})^2 P_{ij} P_{kl} + \langle C, P \rangle
        + \varepsilon \sum_{ij} P_{ij} (\log P_{ij} - 1)
        + \gamma \left( \|a - P 1\|_1 + \|b - P^\top 1\|_1 \right).

    Neither the four-way tensor nor the graph of conflicts is built.

    Parameters
    ----------
    D1, D2
        The n x n and m x m distances: finite, non-negative and symmetric, with zero diagonals.
    a, b
        The most mass that each point may carry. Their totals may differ. By default each side has
        equal masses that sum to 1.
    rho
        The largest distortion permitted, in the units of the distances.
    epsilon
        The weight of the entropy. By default 1/50 of the gradient's scale, which is `rho` squared (or the
        largest distance squared, if that is less) times the smaller total mass, plus the range of `cost`.
    gamma
        The price, on each side, of a unit of mass left behind. By default ten times that scale plus half
        the largest `cost`, so that the support carries nearly all it can.
    eta
        The step, in (0, 1]. It is halved whenever the iterates overshoot.
    search
        `"mass"` grows supports from random pairs and reworks those that carry most. `"gvc"` is the
        greedy vertex cover of Cang, Wu and Zhao.
    allowed
        An n x m boolean matrix of the pairs that may match. By default all may.
    cost
        The n x m matrix :math:`C` of a linear term. `inf` forbids a pair.
    init
        A non-negative n x m coupling to start from, for `search="mass"`. The support is then built once,
        without randomness: it keeps as much of this coupling as it can, and is completed within `allowed`.
    n_starts
        The effort of the search. For `"mass"` it is the number of random starts (by default 256, falling
        to 32 on large problems); for `"gvc"`, the number of covers (by default 10). Unused with `init`.
    rng
        The seed or generator of the search. The result does not depend on the number of threads.
    max_iter
        The most Mirror-C steps to make.
    tol
        Stop when a step moves less than `eta * tol` of the plan's mass.

    Returns
    -------
    GromovWassersteinResult
        No two non-zeros of its coupling conflict, and its marginals never exceed `a` and `b`.

    Warns
    -----
    sgw.ConvergenceWarning
        If `max_iter` is reached first.

    Examples
    --------
    Three points on a line are found among four, in reverse order:

    >>> import numpy as np
    >>> from sgw.ot import supervised_gromov_wasserstein
    >>> x, y = np.array([0.0, 1.0, 3.0]), np.array([0.0, 2.0, 3.0, 9.0])
    >>> result = supervised_gromov_wasserstein(abs(x - x[:, None]), abs(y - y[:, None]), rho=0.5)
    >>> result.coupling.argmax(axis=1).tolist(), round(result.mass, 3)
    ([2, 1, 0], 0.75)
    """
    problem = _checked_problem(D1, D2, a, b, rho, allowed, cost)
    epsilon, gamma = _epsilon_and_gamma(problem, epsilon, gamma)
    eta = scalars.positive(eta, "eta", at_most=1)
    tol = scalars.positive(tol, "tol")
    max_iter = scalars.positive_integer(max_iter, "max_iter")
    generator = scalars.generator(rng)
    n_starts = None if n_starts is None else scalars.positive_integer(n_starts, "n_starts")
    if n_starts is not None and n_starts > MAX_STARTS:
        raise ValueError(
            f"`n_starts` is {n_starts:,}; the limit is {MAX_STARTS:,}. A few hundred usually do."
        )
    if search not in ("mass", "gvc"):
        raise ValueError(f'`search` is {search!r}. Pass "mass" or "gvc".')
    if init is not None:
        if search != "mass":
            raise ValueError('`init` works only with `search="mass"`. Leave out one of the two.')
        init = _checks.non_negative(_checks.pair_matrix(init, problem.cost.shape, "init"), "init")

    support, start = _choose_support(problem, search, init, n_starts, generator)
    descent = MirrorDescent(problem, support, start, epsilon, gamma, eta)
    history = np.fromiter(progress(islice(descent.run(tol), max_iter), "Descending"), float)
    if not descent.converged:
        warn(
            f"supervised_gromov_wasserstein stopped after {max_iter} steps, short of `tol` = {tol:g}; the "
            f"last moved {descent.change:.2g} of the plan. Raise `max_iter`, `tol` or `epsilon`.",
            ConvergenceWarning,
        )
    coupling = np.zeros(support.shape)
    coupling[support] = descent.plan
    return GromovWassersteinResult(
        coupling=coupling,
        support=support,
        mass=float(coupling.sum()),
        objective=float(history[-1]),
        converged=descent.converged,
        n_iter=len(history),
        history=history,
        epsilon=epsilon,
        gamma=gamma,
    )


def _checked_problem(
    D1: ArrayLike,
    D2: ArrayLike,
    a: ArrayLike | None,
    b: ArrayLike | None,
    rho: float,
    allowed: ArrayLike | None,
    cost: ArrayLike | None,
) -> Problem:
    n, m = (max(getattr(D, "shape", ()), default=0) for D in (D1, D2))
    require_memory(
        BYTES_PER_DISTANCE * (n * n + m * m) + BYTES_PER_PAIR * n * m,
        f"Matching {n:,} points with {m:,}",
        "Solve on a few thousand landmarks, or call `sgw.tl.align`, which does so.",
    )
    D1, rounding1 = _checks.distances(D1, "D1")
    D2, rounding2 = _checks.distances(D2, "D2")
    shape = len(D1), len(D2)
    a, b = _checks.masses(a, shape[0], "a"), _checks.masses(b, shape[1], "b")
    rho = scalars.positive(rho, "rho", at_most=np.inf)
    if rounding1 or rounding2:
        # Tighten rho by what symmetrising moved, so that it holds for the matrices as they were given.
        rho = rho * (1 - 1e-15) - rounding1 - rounding2
        if rho < 0:
            raise ValueError(
                "`rho` is smaller than the rounding in `D1` and `D2`. Raise it, or make them exactly "
                "symmetric with zero diagonals."
            )
    cost = (
        np.zeros(shape) if cost is None else _checks.costs(_checks.pair_matrix(cost, shape, "cost"), "cost")
    )
    is_usable = np.outer(a > 0, b > 0) & np.isfinite(cost)
    if allowed is not None:
        is_usable &= _checks.mask(allowed, shape, "allowed")
    return Problem(D1=D1, D2=D2, a=a, b=b, rho=rho, allowed=is_usable, cost=np.where(is_usable, cost, 0))


def _epsilon_and_gamma(problem: Problem, epsilon: float | None, gamma: float | None) -> tuple[float, float]:
    """Check epsilon and gamma, or choose them from the scale of the gradient as the solver documents."""
    # The gradient is a difference of squared distances, so rounding hides anything much finer than this.
    distortion = np.clip(problem.rho, 1e-3 * problem.diameter, problem.diameter)
    costs = problem.cost[problem.allowed] if problem.allowed.any() else np.zeros(1)
    scale = max(distortion**2 * problem.max_mass + np.ptp(costs), 1e-4 * np.abs(costs).max()) or 1.0
    epsilon = scale / 50 if epsilon is None else epsilon
    gamma = 10 * scale + max(costs.max(), 0) / 2 if gamma is None else gamma
    return scalars.positive(epsilon, "epsilon"), scalars.non_negative_number(gamma, "gamma")


def _choose_support(
    problem: Problem, search: str, init: np.ndarray | None, n_starts: int | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a maximal conflict-free support, and the plan that the descent starts from."""
    if not problem.allowed.any():
        return problem.allowed, np.zeros(problem.allowed.shape)
    product_plan = np.outer(problem.a / max(problem.a.sum(), problem.b.sum()), problem.b)
    if problem.rho >= problem.diameter:  # nothing conflicts
        start = product_plan if init is None else _within_max_mass(problem, init * problem.allowed)
        return problem.allowed, start
    if init is not None:
        support = support_from_coupling(problem, init)
        return support, _within_max_mass(problem, init * support)
    if search == "gvc":
        return search_by_cover(problem, n_starts or DEFAULT_N_COVERS, rng), product_plan
    return search_by_mass(problem, n_starts or default_n_starts(problem), rng)


def _within_max_mass(problem: Problem, plan: np.ndarray) -> np.ndarray:
    """Scale down a plan that holds more than can be transported."""
    return plan * (problem.max_mass / max(plan.sum(), problem.max_mass))
