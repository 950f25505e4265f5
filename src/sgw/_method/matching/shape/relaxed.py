"""Partial entropic Gromov-Wasserstein with a free scale, from many starts at once."""

from dataclasses import dataclass, replace

import numpy as np

from sgw._runtime.kernels import inlined, kernel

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
        rows, columns = (
            plans @ np.ones_like(self.b, shape=plans.shape[2]),
            np.ones_like(self.a, shape=plans.shape[1]) @ plans,
        )
        squares1, squares2 = rows @ self.D1**2, columns @ self.D2**2
        size1 = (squares1 * rows).sum(axis=1, keepdims=True) + 1e-12
        size2 = (squares2 * columns).sum(axis=1, keepdims=True) + 1e-12
        gradients = ((self.D1 @ plans).reshape(-1, plans.shape[2]) @ self.D2).reshape(plans.shape)
        gradients *= (-2 / np.sqrt(size1 * size2))[:, :, None]
        gradients += (squares1 / size1)[:, :, None]
        gradients += (squares2 / size2)[:, None]
        return gradients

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
        overlaps, costs = overlaps.astype(np.float32), costs.astype(np.float32)
        f, g = (np.zeros((len(costs), len(side)), np.float32) for side in (self.a, self.b))
        for step in range(n_steps):
            epsilon = np.float32(max(self.epsilon, FIRST_EPSILON * COOLING**step))
            _to_exponents(costs, self.linear_cost, f, g, epsilon)
            plans = np.exp(costs, out=costs)  # NumPy's is vectorised; numba's is not
            _scale(plans, self.a, self.b, overlaps, f, g, epsilon)
            costs = self.gradient(plans) if step + 1 < n_steps else costs
        return plans


@kernel
def _to_exponents(
    costs: np.ndarray, linear_cost: np.ndarray, f: np.ndarray, g: np.ndarray, epsilon: float
) -> None:
    """Turn costs into `(f + g - cost) / epsilon`, less its largest in each plan."""
    peaks, sharpness = np.empty(costs.shape[2], np.float32), np.float32(1) / epsilon
    for plan in range(len(costs)):
        peaks[:] = -np.inf
        for row in range(costs.shape[1]):
            for column in range(costs.shape[2]):
                value = f[plan, row] + g[plan, column] - costs[plan, row, column] - linear_cost[row, column]
                costs[plan, row, column], peaks[column] = (
                    value,
                    value if value > peaks[column] else peaks[column],
                )
        peak, entries = peaks.max(), costs[plan].ravel()
        for place in range(len(entries)):
            value = (entries[place] - peak) * sharpness
            entries[place] = value if value > -50 else np.float32(-50)


@kernel
def _scale(
    plans: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    overlaps: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    epsilon: float,
) -> None:
    """Take a few Sinkhorn steps on each kernel, carrying the potentials `f` and `g` on. All is in place."""
    for index in range(len(plans)):
        plan, u, v = plans[index], np.ones_like(a), np.ones_like(b)
        caps1, caps2 = (
            np.exp(np.minimum(-f[index] / epsilon, np.float32(20))),
            np.exp(np.minimum(-g[index] / epsilon, np.float32(20))),
        )
        for _ in range(N_SCALINGS):
            _fill(u, plan @ (b * v), a, overlaps[index, 0], caps1)
            _fill(v, (a * u) @ plan, b, overlaps[index, 1], caps2)
        rows, columns = a * u, b * v
        rows /= rows @ (plan @ columns)
        for row in range(len(a)):
            for column in range(len(b)):
                plan[row, column] *= rows[row] * columns[column]
        for potential, scaling in ((f[index], u), (g[index], v)):
            potential += epsilon * np.log(scaling)
            potential -= potential.max()


@inlined
def _fill(
    scaling: np.ndarray, sums: np.ndarray, weights: np.ndarray, overlap: float, caps: np.ndarray
) -> None:
    """Scale points to their capacity; on a side used in part, only down."""
    total = 0.0
    for point in range(len(sums)):
        total += scaling[point] * max(sums[point] * weights[point], 1e-30)
    for point in range(len(sums)):
        filling = min(
            max(total * weights[point] / (overlap * max(sums[point] * weights[point], 1e-30)), 1e-12), 1e12
        )
        scaling[point] = min(filling, caps[point]) if overlap < 1 else filling
