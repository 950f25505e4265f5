"""The supervised Gromov-Wasserstein (sGW) problem among the landmarks, as posed to `sgw.ot`.

The distortion of two matches (i, j) and (k, l) is |D1[i, k] - D2[j, l]|. Rho bounds it on the plan's support.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sgw.ot import GromovWassersteinResult, supervised_gromov_wasserstein

PAIRS_MEASURED = 1_000
LEAST_RHO = 0.05
EPSILON, GAMMA_IN_EPSILONS = 0.01, 100  # so that rho, not the price of a match, decides what is dropped

Search = Literal["mass", "gvc"]


@dataclass(frozen=True)
class LandmarkProblem:
    """All of the problem but rho. Distances are about `unit` between average cells."""

    D1: np.ndarray
    D2: np.ndarray
    start: np.ndarray  # its non-zeros are the allowed pairs
    cost: np.ndarray
    search: Search = "mass"
    unit: float = 1.0

    def masses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the most that each landmark may carry: what it starts with or, as in the paper, 1/n."""
        n, m = self.start.shape
        if self.search == "gvc":
            return np.full(n, 1 / n), np.full(m, 1 / m)
        return self.start.sum(axis=1), self.start.sum(axis=0)

    def solve(self, rho: float) -> GromovWassersteinResult:
        """Choose a support that obeys rho, and descend on it."""
        a, b = self.masses()
        epsilon = EPSILON * (a.sum() or 1)
        return supervised_gromov_wasserstein(
            self.D1 / self.unit,
            self.D2 / self.unit,
            a,
            b,
            rho=rho / self.unit,
            epsilon=epsilon,
            gamma=GAMMA_IN_EPSILONS * epsilon + float(self.cost[self.start > 0].max(initial=0)),
            search=self.search,
            allowed=self.start > 0,
            cost=self.cost,
            init=self.start if self.search == "mass" else None,
            tol=1e-3,
        )

    def distortions(self, plan: np.ndarray) -> np.ndarray:
        """Return the distortion between every two of some matches, spread evenly over the plan's mass."""
        if not plan.any():
            return np.zeros((1, 1))
        steps = (np.arange(PAIRS_MEASURED) + 0.5) / PAIRS_MEASURED
        rows, columns = np.unravel_index(np.searchsorted(np.cumsum(plan) / plan.sum(), steps), plan.shape)
        return self._between((rows, columns), (rows, columns))

    def worst_distortions(self, pairs: np.ndarray, against: np.ndarray) -> np.ndarray:
        """Return, for each marked pair in row order, its largest distortion with any of the others."""
        return self._between(pairs.nonzero(), against.nonzero()).max(axis=1)

    def _between(self, some: tuple[np.ndarray, ...], others: tuple[np.ndarray, ...]) -> np.ndarray:
        gaps = self.D1.take(others[0], axis=1)[some[0]]
        gaps -= self.D2.take(others[1], axis=1)[some[1]]
        return np.abs(gaps, out=gaps)

    def tolerant_rho(self, known: np.ndarray | bool = False) -> float:
        """Return the least rho that nine proposed matches in ten obey with nearly all the others.

        Known pairs overrule shape, so rho also admits each known pair that is a landmark's strongest.
        """
        distortions = self.distortions(self.start)
        worst = np.partition(distortions, rank := 99 * (len(distortions) - 1) // 100)[:, rank]
        strongest = (self.start > 0) & (
            self.start >= np.minimum.outer(self.start.max(axis=1), self.start.max(axis=0))
        )
        needed = (
            self.worst_distortions(strongest & known, strongest).max() if (strongest & known).any() else 0
        )
        return max(float(np.quantile(worst, 0.9)), float(needed), LEAST_RHO * self.unit)


def within_weights(plan: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Scale down each entry by as much as its row or its column is overfull."""
    rows, columns = plan.sum(axis=1) / first, plan.sum(axis=0) / second
    return plan / np.maximum(np.maximum.outer(rows, columns), 1)


def common_scale(D1: np.ndarray, D2: np.ndarray, plan: np.ndarray) -> float:
    """Return the factor on `D2` that makes the two parts that a plan matches equally large."""
    rows, columns = plan.sum(axis=1), plan.sum(axis=0)
    sizes = rows @ D1**2 @ rows, columns @ D2**2 @ columns
    return float(np.sqrt(sizes[0] / sizes[1])) if min(sizes) > 0 else 1.0
