"""Partial entropic Gromov-Wasserstein with a free scale, from many starts at once."""

from dataclasses import dataclass, replace

import numpy as np

FIRST_EPSILON, COOLING = 0.02, 0.8  # more blur at the start would make every start end alike
N_SCALINGS = 6


@dataclass(frozen=True)
class RelaxedProblem:
    """Two weighted metric spaces, in float32. Plans come stacked, and each sums to 1."""

    D1: np.ndarray
    D2: np.ndarray
    a: np.ndarray
    b: np.ndarray
    linear_cost: np.ndarray
    epsilon: float

    def gradient(self, plans: np.ndarray) -> np.ndarray:
        """Return each pair's squared distortion against its plan, with both spaces scaled to unit size."""
        rows, columns = plans.sum(axis=2), plans.sum(axis=1)
        squares1, squares2 = rows @ self.D1**2, columns @ self.D2**2
        size1 = (squares1 * rows).sum(axis=1, keepdims=True) + 1e-12
        size2 = (squares2 * columns).sum(axis=1, keepdims=True) + 1e-12
        cross = (self.D1 @ plans @ self.D2) * (2 / np.sqrt(size1 * size2))[:, :, None]
        return (squares1 / size1)[:, :, None] + (squares2 / size2)[:, None] - cross

    def loss(self, plans: np.ndarray) -> np.ndarray:
        """Return each plan's mean squared distortion, relative to its mean squared distance."""
        return (self.gradient(plans) * plans).sum(axis=(1, 2))

    def floor(self, plans: np.ndarray) -> np.ndarray:
        """Return the loss that each plan's blur alone accounts for, as if each side met its own copy.

        There and back through a plan matches a side with itself, at twice the blur.
        """
        rows, columns = plans.sum(axis=2, keepdims=True), plans.sum(axis=1, keepdims=True)
        turned = plans.transpose(0, 2, 1)
        first = replace(self, D2=self.D1).loss(plans / (columns + 1e-20) @ turned)
        return (first + replace(self, D1=self.D2).loss(turned @ (plans / (rows + 1e-20)))) / 4

    def chance(self, plans: np.ndarray) -> np.ndarray:
        """Return the loss of matching the same cells at random."""
        return self.loss(plans.sum(axis=2, keepdims=True) * plans.sum(axis=1, keepdims=True))

    def descend(self, costs: np.ndarray, overlaps: np.ndarray, n_steps: int) -> np.ndarray:
        """Descend from first costs to plans that use the given share of each side."""
        overlaps = overlaps.astype(np.float32)
        f, g = (np.zeros((len(costs), len(side)), np.float32) for side in (self.a, self.b))
        for step in range(n_steps):
            epsilon = max(self.epsilon, FIRST_EPSILON * COOLING**step)
            plans = self._project(costs + self.linear_cost, overlaps, epsilon, f, g)
            costs = self.gradient(plans)
        return plans

    def _project(
        self, costs: np.ndarray, overlaps: np.ndarray, epsilon: float, f: np.ndarray, g: np.ndarray
    ) -> np.ndarray:
        """Take a few Sinkhorn steps, carrying the potentials `f` and `g` on in place."""
        exponents = (f[:, :, None] + g[:, None] - costs) / epsilon
        exponents -= exponents.max(axis=(1, 2), keepdims=True)
        plans = np.exp(np.maximum(exponents, -50)) * np.outer(self.a, self.b)
        u, v = np.ones_like(f), np.ones_like(g)
        for _ in range(N_SCALINGS):
            u = _scaling((plans @ v[:, :, None])[:, :, 0], u, self.a, overlaps[:, :1], -f / epsilon)
            v = _scaling((u[:, None] @ plans)[:, 0], v, self.b, overlaps[:, 1:], -g / epsilon)
        plans *= u[:, :, None]
        plans *= v[:, None]
        for potential, scaling in ((f, u), (g, v)):
            potential += epsilon * np.log(scaling)
            potential -= potential.max(axis=1, keepdims=True)
        return plans / plans.sum(axis=(1, 2), keepdims=True)


def _scaling(
    sums: np.ndarray, previous: np.ndarray, weights: np.ndarray, overlap: np.ndarray, log_cap: np.ndarray
) -> np.ndarray:
    """Scale points to their capacity; on a side used in part, only down."""
    sums = np.maximum(sums, 1e-30)
    filling = (weights / overlap) * (previous * sums).sum(axis=1, keepdims=True) / sums
    filling = np.clip(filling, 1e-12, 1e12)
    return np.where(overlap < 1, np.minimum(filling, np.exp(np.minimum(log_cap, 20))), filling)
