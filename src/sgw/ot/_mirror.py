"""Mirror-C descent on a support that is free of conflict.

This is mirror descent in the Kullback-Leibler geometry. A step of length eta from the plan `P` is one sOT
problem, with `eta * gamma` in place of gamma and with

    cost = eta * gradient - (1 - eta) * epsilon * log(P),  gradient = M o P + linear cost
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import sparse

from sgw._runtime.kernels import kernel
from sgw.ot._dual import DualAscent
from sgw.ot._pattern import Pattern
from sgw.ot._problem import Problem

MAX_INNER_ITER = 500  # of the sOT solve in one step
LOOSEST_INNER_TOL = 1e-4  # of that solve, for a step of length 1
START_FLOOR = 1e-6  # of the lesser of its two masses: stands in for a zero of the first plan
OVERSHOOT = 1.6  # a step of more than twice the local Newton step would diverge


class Distortion:
    """The product `M o P` on a support, where `M[i, j, k, l] = (D1[i, k] - D2[j, l]) ** 2`."""

    def __init__(self, D1: np.ndarray, D2: np.ndarray, pattern: Pattern) -> None:
        self.D1, self.D2, self.pattern = D1, D2, pattern
        self.D1_squared, self.D2_squared = D1**2, D2**2
        self.rows = np.repeat(np.arange(len(D1)), pattern.lengths)
        self.columns = pattern.indices.astype(np.intp)

    def __call__(self, plan: np.ndarray) -> np.ndarray:
        """Return `(D1**2 P1) + (D2**2 P'1) - 2 D1 P D2` at the pattern's entries."""
        pattern = self.pattern
        n, m = pattern.shape
        flushed = np.where(plan > 1e-200, plan, 0)  # subnormal products are slow, and add nothing
        plan_D2 = sparse.csr_matrix((flushed, self.columns, pattern.starts), (n, m)) @ self.D2
        plan_D2 = np.ascontiguousarray(plan_D2.T)
        cross = np.empty_like(plan)
        layout = pattern.indptr, pattern.indices
        pattern.map_chunks(lambda first, end: _sampled_product(*layout, first, end, self.D1, plan_D2, cross))
        # Unlike a BLAS product, einsum rounds alike for any number of threads.
        by_row = np.einsum("ik,k->i", self.D1_squared, np.bincount(self.rows, plan, n))
        by_column = np.einsum("jl,l->j", self.D2_squared, np.bincount(self.columns, plan, m))
        return by_row[self.rows] + by_column[self.columns] - 2 * cross


class MirrorDescent:
    """The iterate, as values at the support's entries. Iterate over :meth:`run`, then read `plan`."""

    def __init__(
        self,
        problem: Problem,
        support: np.ndarray,
        start: np.ndarray,
        epsilon: float,
        gamma: float,
        eta: float,
    ) -> None:
        self.problem, self.epsilon, self.gamma, self.eta = problem, epsilon, gamma, eta
        self.pattern = Pattern.from_mask(support)
        self.distortion = Distortion(problem.D1, problem.D2, self.pattern)
        self.linear_cost = problem.cost[support]
        self.plan = start[support]
        # A short step multiplies the plan, so an entry that started at zero would never grow.
        floor = START_FLOOR * np.minimum(problem.a[self.distortion.rows], problem.b[self.distortion.columns])
        self.log_plan = np.log(np.where(self.plan > 0, self.plan, floor))
        self.gradient = self.distortion(self.plan) + self.linear_cost
        self.converged = False
        self.change = np.inf  # the share of the plan that the last step moved, over eta
        self._last_solve: tuple[np.ndarray, np.ndarray] | None = None  # its `g / eta`, and its gradient

    def run(self, tol: float) -> Iterator[float]:
        """Yield the objective after each step, until the plan moves by less than `tol` a unit of step."""
        while not self.converged:
            # Early steps need not be exact: the next one moves the plan much further than their error.
            inner_tol = self.eta * max(tol / 10, min(self.change / 100, LOOSEST_INNER_TOL))
            old_plan, old_log_plan, old_gradient = self.plan, self.log_plan, self.gradient
            error = self.step(inner_tol)
            move = self.plan - old_plan
            self.change = np.abs(move).sum() / self.eta / (self.plan.sum() or 1.0)
            self.converged = bool(max(self.change, error) <= tol)
            # The objective's curvature along the move, against that of the entropy alone.
            entropy_curvature = self.epsilon * (move * (self.log_plan - old_log_plan)).sum()
            curvature = entropy_curvature + (move * (self.gradient - old_gradient)).sum()
            if self.eta * curvature > OVERSHOOT * entropy_curvature > 0:
                self.eta /= 2
            yield self.objective()

    def step(self, tol: float) -> float:
        """Make one step by solving its sOT problem to `tol`, and return that solve's error."""
        eta, epsilon = self.eta, self.epsilon
        cost = eta * self.gradient - (1 - eta) * epsilon * self.log_plan
        ascent = DualAscent(self.pattern, cost, self.problem.a, self.problem.b, epsilon, eta * self.gamma)
        if self._last_solve is None:
            iterations = ascent.run(tol)
        else:
            last_g, last_gradient = self._last_solve
            gradient_change = float(np.abs(self.gradient - last_gradient).max(initial=0))
            iterations = ascent.run(tol, g=eta * last_g, distance=eta * gradient_change)
        *_, error = islice(iterations, MAX_INNER_ITER)
        solved = ascent.plan()
        # A column scaled down to its bound is still best started from where the ascent left it.
        self._last_solve = ascent.gibbs.column_potential(ascent.scaling) / eta, self.gradient
        self.plan = solved.values
        self.log_plan = (solved.f[self.distortion.rows] + solved.g[self.distortion.columns] - cost) / epsilon
        self.gradient = self.distortion(self.plan) + self.linear_cost
        return max(error, ascent.error)

    def objective(self) -> float:
        """Return the entropic sGW objective at the present plan."""
        per_unit = (self.gradient + self.linear_cost) / 2 + self.epsilon * (self.log_plan - 1)
        left_behind = self.problem.a.sum() + self.problem.b.sum() - 2 * self.plan.sum()
        return float((per_unit * self.plan).sum() + self.gamma * left_behind)


@kernel
def _sampled_product(
    indptr: np.ndarray,
    indices: np.ndarray,
    first: int,
    end: int,
    left: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
) -> None:
    """Compute `left @ right.T` at the pattern's entries only."""
    for row in range(first, end):
        for entry in range(indptr[row], indptr[row + 1]):
            out[entry] = np.dot(left[row], right[indices[entry]])
