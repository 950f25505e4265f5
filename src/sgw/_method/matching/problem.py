"""The supervised Gromov-Wasserstein (sGW) problem among the landmarks, as posed to `sgw.ot`.

The distortion of two matches (i, j) and (k, l) is |D1[i, k] - D2[j, l]|. Rho bounds it on the plan's support.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sgw.ot import GromovWassersteinResult, supervised_gromov_wasserstein

N_MEASURED_MATCHES = 1_000  # drawn from a plan to measure its distortions
MIN_RHO = 0.05  # in units of the distance between average cells
EPSILON = 0.01  # the entropic regularisation, for each unit of mass
GAMMA_IN_EPSILONS = 100  # so that rho, not the price of a match, decides what is dropped
TOLERATED_SHARE = 0.9  # of the proposed matches, which must obey `tolerant_rho`
TOLERATED_PERCENT = 99  # of the other matches, with which each of those must obey it

Search = Literal["mass", "gvc"]


@dataclass(frozen=True)
class LandmarkProblem:
    """All of the problem but rho. Distances are about `unit` between average cells."""

    D1: np.ndarray  # between the first side's landmarks
    D2: np.ndarray
    start: np.ndarray  # the first plan; its non-zeros are the allowed pairs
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
        matches = np.unravel_index(sampled_matches(plan, N_MEASURED_MATCHES), plan.shape)
        return self._between(matches, matches)

    def worst_distortions(self, pairs: np.ndarray, against: np.ndarray) -> np.ndarray:
        """Return, for each marked pair in row order, its largest distortion with any pair in `against`."""
        return self._between(pairs.nonzero(), against.nonzero()).max(axis=1)

    def _between(self, matches: tuple[np.ndarray, ...], others: tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the distortions of matches x others. Each is given as (rows, columns)."""
        (rows, columns), (other_rows, other_columns) = matches, others
        gaps = self.D1.take(other_rows, axis=1)[rows]
        gaps -= self.D2.take(other_columns, axis=1)[columns]
        return np.abs(gaps, out=gaps)

    def tolerant_rho(self, known_pairs: np.ndarray | bool = False) -> float:
        """Return the least rho that nine proposed matches in ten obey with nearly all the others.

        Known pairs overrule shape, so rho also admits each known pair that is a landmark's strongest.
        """
        distortions = self.distortions(self.start)
        rank = TOLERATED_PERCENT * (len(distortions) - 1) // 100
        worst = np.partition(distortions, rank)[:, rank]
        lesser_maximum = np.minimum.outer(self.start.max(axis=1), self.start.max(axis=0))
        is_strongest = (self.start > 0) & (self.start >= lesser_maximum)  # in its row or its column
        is_required = is_strongest & known_pairs
        required_rho = self.worst_distortions(is_required, is_strongest).max() if is_required.any() else 0
        return max(float(np.quantile(worst, TOLERATED_SHARE)), float(required_rho), MIN_RHO * self.unit)


def sampled_matches(plan: np.ndarray, n_matches: int) -> np.ndarray:
    """Return flat indices that are spread evenly over a plan's mass (systematic sampling), with repeats."""
    quantiles = (np.arange(n_matches) + 0.5) / n_matches
    return np.searchsorted(np.cumsum(plan) / plan.sum(), quantiles)


def within_weights(plan: np.ndarray, row_weights: np.ndarray, column_weights: np.ndarray) -> np.ndarray:
    """Scale down each entry by as much as its row or its column is overfull."""
    row_fill, column_fill = plan.sum(axis=1) / row_weights, plan.sum(axis=0) / column_weights
    return plan / np.maximum(np.maximum.outer(row_fill, column_fill), 1)


def common_scale(D1: np.ndarray, D2: np.ndarray, plan: np.ndarray) -> float:
    """Return the factor on `D2` that makes the two parts that a plan matches equally large."""
    row_mass, column_mass = plan.sum(axis=1), plan.sum(axis=0)
    first_size, second_size = row_mass @ D1**2 @ row_mass, column_mass @ D2**2 @ column_mass
    return float(np.sqrt(first_size / second_size)) if min(first_size, second_size) > 0 else 1.0
