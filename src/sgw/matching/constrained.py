"""Hold a proposal to a bound on distortion: choose the scale and rho, and solve the sGW problem."""

from dataclasses import dataclass

import numpy as np

from sgw.geometry.sketch import Sketch
from sgw.matching.proposal import Proposal
from sgw.ot import GromovWassersteinResult, supervised_gromov_wasserstein

NEGLIGIBLE = 0.01  # of the largest entry in its row and in its column
PAIRS_MEASURED = 1_000
TYPICAL_MATCH, WORST_PARTNER = 0.9, 0.99
LEAST_RHO = 0.05
EPSILON, GAMMA_IN_EPSILONS = 0.01, 100  # so that rho, not the price of a match, decides what is dropped


@dataclass(frozen=True)
class LandmarkProblem:
    """The sGW problem among the landmarks, all but rho. Distances are about 1 between average cells."""

    D1: np.ndarray
    D2: np.ndarray
    start: np.ndarray  # the proposal: it gives the allowed pairs and the masses too
    cost: np.ndarray

    def solve(self, rho: float) -> GromovWassersteinResult:
        """Keep as much of the proposal as obeys rho."""
        epsilon = EPSILON * (self.start.sum() or 1)
        return supervised_gromov_wasserstein(
            self.D1,
            self.D2,
            self.start.sum(axis=1),
            self.start.sum(axis=0),
            rho=rho,
            epsilon=epsilon,
            gamma=GAMMA_IN_EPSILONS * epsilon + float(self.cost[self.start > 0].max(initial=0)),
            allowed=self.start > 0,
            cost=self.cost,
            init=self.start,
            tol=1e-3,
        )

    def distortions(self, plan: np.ndarray) -> np.ndarray:
        """Return the distortion between every two of some matches, spread evenly over the plan's mass."""
        if not plan.any():
            return np.zeros((1, 1))
        steps = (np.arange(PAIRS_MEASURED) + 0.5) / PAIRS_MEASURED
        rows, columns = np.unravel_index(np.searchsorted(np.cumsum(plan) / plan.sum(), steps), plan.shape)
        return np.abs(self.D1[np.ix_(rows, rows)] - self.D2[np.ix_(columns, columns)])

    def automatic_rho(self) -> float:
        """Return the least rho that nine matches in ten obey with nearly all the others."""
        worst = np.quantile(self.distortions(self.start), WORST_PARTNER, axis=1)
        return max(float(np.quantile(worst, TYPICAL_MATCH)), LEAST_RHO)


def pose(first: Sketch, second: Sketch, proposal: Proposal) -> tuple[LandmarkProblem, float]:
    """Return the problem, and the scale that makes the two sides' proposed parts equally large."""
    plan = proposal.plan
    plan = plan * (plan >= NEGLIGIBLE * np.minimum.outer(plan.max(axis=1), plan.max(axis=0)))
    plan = plan * (plan > 1e-9 * plan.max())
    rows, columns = plan.sum(axis=1), plan.sum(axis=0)
    D1, D2 = first.separations(), second.separations()
    sizes = rows @ first.distances**2 @ rows, columns @ second.distances**2 @ columns
    scale = float(np.sqrt(sizes[0] / sizes[1])) if min(sizes) > 0 else 1.0
    D1, D2 = D1 / np.sqrt(scale), D2 * np.sqrt(scale)
    cost = (
        np.zeros(plan.shape) if proposal.cost is None else EPSILON * plan.sum() * proposal.cost * (plan > 0)
    )
    return LandmarkProblem(D1, D2, plan, cost), scale
