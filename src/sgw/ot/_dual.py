"""Ascent on the dual of entropic sOT: `<f, a> + <g, b> - epsilon sum(P)` over `f, g <= gamma`.

Here `P = exp((f + g - cost) / epsilon)`, and gamma is called the *cap*. This is Sinkhorn's algorithm with
capped potentials, log-domain stabilisation and epsilon-scaling, and with a Newton step wherever it stalls.
"""

from collections.abc import Iterator

import numpy as np

from sgw.ot._newton import MAX_STEP, newton_step
from sgw.ot._pattern import Pattern
from sgw.ot._scaling import GibbsKernel, Plan, Scaling

EASY_DISTANCE = 30.0  # potentials travel this many epsilons without the help of a larger epsilon
EPSILON_RATIO = 4.0  # between one stage of epsilon-scaling and the next
COARSE_TOL = 1e-3  # suffices for every stage but the last
SLOW_PROGRESS = 0.7  # a scaling iteration that keeps this share of the error calls for a Newton step
FIRST_DAMPING = 1e-2  # of the Newton step, at the start of each stage


class DualAscent:
    """One sOT problem on a pattern. Iterate over :meth:`run`, then take :meth:`plan`.

    Entries in a row or column without mass must have an infinite cost.
    """

    gibbs: GibbsKernel
    scaling: Scaling

    def __init__(
        self, pattern: Pattern, cost: np.ndarray, a: np.ndarray, b: np.ndarray, epsilon: float, gamma: float
    ) -> None:
        self.pattern, self.cost, self.a, self.b = pattern, cost, a, b
        self.epsilon, self.gamma = epsilon, gamma
        self.values = np.empty(pattern.size)  # the buffer of every Gibbs kernel, and at last of the plan
        self.error = np.inf

    def run(self, tol: float, g: np.ndarray | None = None, distance: float = 0.0) -> Iterator[float]:
        """Yield the error after each iteration until it is within `tol`.

        A warm start is a potential `g` and a guess at its `distance` from the answer.
        """
        if g is None:
            g = np.full(len(self.b), self.gamma)
            distance = 2 * self.gamma - float(self.cost.min(initial=np.inf))
        epsilons = [self.epsilon]
        while epsilons[-1] * EASY_DISTANCE < distance:
            epsilons.append(epsilons[-1] * EPSILON_RATIO)
        for epsilon in reversed(epsilons):
            self._absorb(g, epsilon)
            yield from self._iterate(tol if epsilon == self.epsilon else max(tol, COARSE_TOL))
            g = self.gibbs.column_potential(self.scaling)

    def plan(self) -> Plan:
        """Return a feasible plan at the requested epsilon, however early the run was stopped."""
        if self.gibbs.epsilon != self.epsilon:
            self._absorb(self.gibbs.column_potential(self.scaling), self.epsilon)
        return self.gibbs.into_plan(self.scaling, self.b)

    def _iterate(self, tol: float) -> Iterator[float]:
        """Yield the error after each iteration at one epsilon."""
        damping = FIRST_DAMPING
        while True:
            error_before = self.error
            self._move_to(self.gibbs.scale(self._best_shift()))
            if self.error > max(tol, SLOW_PROGRESS * error_before):
                scaling, damping = newton_step(self.gibbs, self.scaling, self.b, damping)
                self._move_to(scaling)
            if np.abs(self.scaling.shift).max() >= MAX_STEP:
                self._absorb(self.gibbs.column_potential(self.scaling), self.gibbs.epsilon)
            yield self.error
            if self.error <= tol:
                return

    def _best_shift(self) -> np.ndarray:
        """Return the shift that fills each column, or takes it to the cap."""
        with np.errstate(all="ignore"):  # an empty column goes up, whatever its bound
            step = np.fmin(np.log(self.b / self.scaling.column_mass), MAX_STEP)
        return np.minimum(self.scaling.shift + np.maximum(step, -MAX_STEP), self.gibbs.max_shift)

    def _absorb(self, g: np.ndarray, epsilon: float) -> None:
        """Rebuild the Gibbs kernel around the potential `g`, so that the shift is zero again."""
        g = np.minimum(g, self.gamma)
        self.gibbs = GibbsKernel(self.pattern, self.cost, self.a, g, epsilon, self.gamma, self.values)
        self._move_to(self.gibbs.scale(np.zeros_like(g)))

    def _move_to(self, scaling: Scaling) -> None:
        """Adopt a scaling and measure its error. The rows are exact; each column must be full or capped."""
        room = self.gibbs.max_shift - scaling.shift
        mass = scaling.column_mass
        # A column that has underflowed says nothing of what it would hold at a distant cap.
        target = np.where(room > 1, self.b, np.minimum(self.b, mass * np.exp(np.minimum(room, 1))))
        total = max(mass.sum(), target.sum())
        self.scaling = scaling
        self.error = float(np.abs(mass - target).sum() / total) if total else 0.0
