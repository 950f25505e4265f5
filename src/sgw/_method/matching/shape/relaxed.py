"""Partial entropic Gromov-Wasserstein with a free scale, from many starts at once.

    loss(T) = sum_ijkl (D1[i, k] / s1 - D2[j, l] / s2)^2 T[i, j] T[k, l]

s1 and s2 are the root-mean-square distances under T's marginals. Each step linearises the loss, adds
`linear_cost`, and takes Sinkhorn steps towards sum(T) = 1 with marginals at most a / overlap, b / overlap.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sgw._runtime.kernels import kernel

FIRST_EPSILON = 0.02  # the entropic blur of the first step; more would make every start end alike
COOLING = 0.8  # the factor by which each step lowers the blur, down to `epsilon`
N_SCALINGS = 6  # Sinkhorn iterations in each step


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
        row_sums = plans @ np.ones_like(self.b, shape=plans.shape[2])
        column_sums = np.ones_like(self.a, shape=plans.shape[1]) @ plans
        squares1, squares2 = row_sums @ self.D1**2, column_sums @ self.D2**2
        size1 = (squares1 * row_sums).sum(axis=1, keepdims=True) + 1e-12
        size2 = (squares2 * column_sums).sum(axis=1, keepdims=True) + 1e-12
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

        A plan composed with its transpose matches a side with itself, at twice the entropic blur.
        """
        row_sums, column_sums = plans.sum(axis=2, keepdims=True), plans.sum(axis=1, keepdims=True)
        transposed = plans.transpose(0, 2, 1)
        self_loss1 = replace(self, D2=self.D1).loss(plans / (column_sums + 1e-20) @ transposed)
        self_loss2 = replace(self, D1=self.D2).loss(transposed @ (plans / (row_sums + 1e-20)))
        return (self_loss1 + self_loss2) / 4

    def chance(self, plans: np.ndarray) -> np.ndarray:
        """Return the loss of matching the same cells at random."""
        return self.loss(plans.sum(axis=2, keepdims=True) * plans.sum(axis=1, keepdims=True))

    def descend(self, costs: np.ndarray, overlaps: np.ndarray, n_steps: int) -> np.ndarray:
        """Descend from initial costs to plans that use the given share of each side."""
        overlaps, costs = overlaps.astype(np.float32), costs.astype(np.float32)
        f = np.zeros((len(costs), len(self.a)), np.float32)  # the dual potentials
        g = np.zeros((len(costs), len(self.b)), np.float32)
        for step in range(n_steps):
            epsilon = np.float32(max(self.epsilon, FIRST_EPSILON * COOLING**step))
            _to_exponents(costs, self.linear_cost, f, g, np.float32(1 / epsilon), np.empty_like(self.b))
            plans = np.exp(costs, out=costs)  # NumPy's is vectorised; numba's is not
            overlaps1, overlaps2 = overlaps.T.copy()
            first = _initial_side(self.a, overlaps1, f, epsilon)
            second = _initial_side(self.b, overlaps2, g, epsilon)
            _sinkhorn(plans, first, second)
            for potentials, side in ((f, first), (g, second)):
                potentials += epsilon * np.log(side.scalings)
                potentials -= potentials.max(axis=1, keepdims=True)
            costs = self.gradient(plans) if step + 1 < n_steps else costs
        return plans


class _Side(NamedTuple):
    """What Sinkhorn's steps need of one side. The last two fields are scratch space for one plan."""

    weights: np.ndarray
    overlaps: np.ndarray  # by plan
    caps: np.ndarray  # plans x points: the largest scalings allowed on a side used in part
    scalings: np.ndarray  # plans x points
    scaled: np.ndarray  # the weights times the scalings
    sums: np.ndarray  # the Gibbs kernel times the other side's `scaled`


def _initial_side(
    weights: np.ndarray, overlaps: np.ndarray, potentials: np.ndarray, epsilon: np.float32
) -> _Side:
    """Return a side with all scalings at 1, and caps that keep its potentials from rising above 0."""
    caps = np.exp(np.minimum(-potentials / epsilon, 20))
    scalings = np.ones_like(potentials)
    scaled, sums = np.empty((2, len(weights)), np.float32)
    return _Side(weights=weights, overlaps=overlaps, caps=caps, scalings=scalings, scaled=scaled, sums=sums)


@kernel
def _to_exponents(
    costs: np.ndarray,
    linear_cost: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    inverse_epsilon: float,
    peaks: np.ndarray,
) -> None:
    """Turn costs into `(f + g - cost) / epsilon`, less each plan's largest. `peaks` is a scratch row."""
    _, n_rows, n_columns = costs.shape
    for plan in range(len(costs)):
        for row in range(n_rows):
            for column in range(n_columns):
                value = f[plan, row] + g[plan, column] - costs[plan, row, column] - linear_cost[row, column]
                costs[plan, row, column] = value
                peaks[column] = value if value > peaks[column] or not row else peaks[column]
        peak = peaks[0]
        for column in range(n_columns):
            peak = peaks[column] if peaks[column] > peak else peak
        for row in range(n_rows):
            for column in range(n_columns):
                value = (costs[plan, row, column] - peak) * inverse_epsilon
                costs[plan, row, column] = value if value > -50 else np.float32(-50)


@kernel
def _sinkhorn(plans: np.ndarray, first: _Side, second: _Side) -> None:
    """Take a few Sinkhorn steps on each Gibbs kernel, and turn it into its plan."""
    for index in range(len(plans)):
        plan = plans[index]
        for column in range(len(second.weights)):
            second.scaled[column] = second.weights[column]
        for _ in range(N_SCALINGS):
            np.dot(plan, second.scaled, first.sums)
            _update_scalings(first, index)
            np.dot(first.scaled, plan, second.sums)
            _update_scalings(second, index)
        total = 0.0
        for column in range(len(second.weights)):
            total += second.sums[column] * second.scaled[column]
        for row in range(len(first.weights)):
            share = np.float32(first.scaled[row] / total)
            for column in range(len(second.weights)):
                plan[row, column] *= share * second.scaled[column]


@kernel
def _update_scalings(side: _Side, index: int) -> None:
    """Scale one plan's points to their capacity; on a side used in part, no further than `caps`."""
    weights, overlaps, caps, scalings, scaled, sums = side
    total, overlap = 0.0, overlaps[index]
    for point in range(len(sums)):
        total += scalings[index, point] * max(sums[point] * weights[point], 1e-30)
    for point in range(len(sums)):
        scaling = total * weights[point] / (overlap * max(sums[point] * weights[point], 1e-30))
        scaling = min(max(scaling, 1e-12), caps[index, point] if overlap < 1 else 1e12)
        scalings[index, point], scaled[point] = scaling, scaling * weights[point]
