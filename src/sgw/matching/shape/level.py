"""The two sides at one resolution: how to start, descend and judge matchings of their shapes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from sgw._chunks import spans
from sgw._kernels import thread_map
from sgw._settings import Settings
from sgw.matching.priors import Hints, balanced_weights, forbidden
from sgw.matching.shape.relaxed import RelaxedProblem
from sgw.matching.shape.sketch import Sketch

PLANS_A_BATCH = 8


@dataclass(frozen=True)
class Level:
    """Groups of landmarks on both sides. Plans between them come stacked, and each sums to 1."""

    groups: tuple[Sketch, Sketch]
    hints: tuple[Hints, Hints]
    shares: tuple[np.ndarray, np.ndarray]  # groups x the finer level's groups
    settings: Settings

    @classmethod
    def of_landmarks(
        cls, sketches: tuple[Sketch, Sketch], hints: tuple[Hints, Hints], settings: Settings
    ) -> Self:
        """Return the finest level."""
        return cls(sketches, hints, (np.eye(len(sketches[0])), np.eye(len(sketches[1]))), settings)

    def coarser(self, n_groups: int, rng: np.random.Generator) -> Self:
        """Merge the groups into at most so many."""
        (first, shares1), (second, shares2) = (side.merged(n_groups, rng) for side in self.groups)
        hints = self.hints[0].merged(shares1), self.hints[1].merged(shares2)
        return type(self)((first, second), hints, (shares1, shares2), self.settings)

    def split(self, plans: np.ndarray) -> np.ndarray:
        """Express plans at the finer level."""
        return (self.shares[0].T @ plans @ self.shares[1]).astype(np.float32)

    @cached_property
    def problem(self) -> RelaxedProblem:
        """The relaxed problem, with the priors in its weights and its linear cost."""
        weights = balanced_weights([side.weights for side in self.groups], list(self.hints))
        parts = [
            *(side.distances for side in self.groups),
            *(np.maximum(own, 1e-5) for own in weights),
            self.settings.tie_weight * self._tie_cost + forbidden(*self.hints, self.settings),
        ]
        D1, D2, a, b, cost = (part.astype(np.float32) for part in parts)
        return RelaxedProblem(D1, D2, a, b, cost, self.settings.epsilon)

    @cached_property
    def _tie_cost(self) -> np.ndarray:
        """Each pair's mean squared distortion against what is known to correspond."""
        first, second = (side.distances @ own.ties for side, own in zip(self.groups, self.hints, strict=True))
        squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
        return squares / max(first.shape[1], 1)

    def random_costs(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return first costs that each pin two random matches: any one, then a far one that agrees."""
        problem = self.problem

        def draw(odds: np.ndarray) -> int:
            odds = odds.astype(float) + 1e-20
            return int(rng.choice(len(odds), p=odds / odds.sum()))

        def pinned(row: int, cost: np.ndarray) -> np.ndarray:
            column = draw(problem.b * np.exp(-(cost[row] - cost[row].min()) / 0.1))
            return cost + (problem.D1[row][:, None] - problem.D2[column]) ** 2

        rows = [draw(problem.a) for _ in range(count)]
        costs = [
            pinned(draw(problem.a * problem.D1[row] ** 2), pinned(row, self._tie_cost)) / 2 for row in rows
        ]
        return np.array(costs, np.float32)

    def descend(self, costs: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Descend from each first cost, at its own overlap."""
        problem, batches = self.problem, spans(len(costs), PLANS_A_BATCH)
        return np.concatenate(
            thread_map(lambda batch: problem.descend(costs[batch], overlaps[batch]), batches)
        )

    def refit(self, plans: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Descend from each plan, at its own overlap."""
        return self.descend(self.problem.gradient(plans), overlaps)

    def scores(self, plans: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Return the log of each plan's loss, with its penalties. Less is better."""
        return (
            np.log(np.maximum(self.problem.loss(plans), 1e-4))
            - self.settings.overlap_penalty * np.log(overlaps).sum(axis=1)
            - self.settings.density_weight * self._density_agreement(plans)
            + self._violations(plans)
        )

    def _density_agreement(self, plans: np.ndarray) -> np.ndarray:
        """Correlate the sizes of matched neighbourhoods: tight populations tend to be tight on both sides."""
        deviations, variances = [], []
        for side, mass in zip(self.groups, (plans.sum(axis=2), plans.sum(axis=1)), strict=True):
            sizes = np.log(side.radii)
            deviations.append(sizes - (mass @ sizes)[:, None])
            variances.append((mass * deviations[-1] ** 2).sum(axis=1) + 0.003)  # even density says nothing
        return np.einsum("pij,pi,pj->p", plans, *deviations) / np.sqrt(variances[0] * variances[1])

    def _violations(self, plans: np.ndarray) -> np.ndarray:
        """Penalise plans that carry known cells away from their known counterparts, or leave them out."""
        penalty = np.zeros(len(plans))
        if self.hints[0].ties.size:
            for side, oriented in enumerate((plans, plans.transpose(0, 2, 1))):
                images = self.hints[side].ties.T @ _conditional(oriented)
                gaps = _gaps(images, self.hints[1 - side].ties.T, self.groups[1 - side].distances)
                penalty += np.sqrt((gaps**2).mean(axis=1)) / self.settings.different_from / 2
                carried = np.minimum(oriented.sum(axis=2) / (self.problem.a, self.problem.b)[side], 1)
                left_out = (1 - carried @ self.hints[side].ties).max(axis=1)
                penalty += left_out**2 / self.settings.different_from  # as if moved by a mean distance
        return penalty

    def moves(self, plan: np.ndarray, others: np.ndarray) -> list[np.ndarray]:
        """Return, for each side, how far each other plan moves each group from where `plan` puts it."""
        return [
            _gaps(_conditional(plan), _conditional(others), self.groups[1].distances),
            _gaps(_conditional(plan.T), _conditional(others.transpose(0, 2, 1)), self.groups[0].distances),
        ]

    def differences(self, plan: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the root-mean-square move of the cells that both plans match."""
        roots = []
        for axis, move in zip((-1, -2), self.moves(plan, others), strict=True):
            mass = _conditional(np.minimum(plan.sum(axis=axis), others.sum(axis=axis)))
            roots.append(np.sqrt((mass * move**2).sum(axis=1)))
        return np.mean(roots, axis=0)


def _conditional(plans: np.ndarray) -> np.ndarray:
    return plans / (plans.sum(axis=-1, keepdims=True) + 1e-30)


def _gaps(first: np.ndarray, second: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return half the energy distance between distributions: for single points, their distance."""
    difference = first - second
    return np.maximum(-((difference @ distances) * difference).sum(axis=-1) / 2, 0)
