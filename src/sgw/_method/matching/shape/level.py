"""The two sides at one resolution: how to start, descend and score matchings of their shapes.

    score = log(loss - floor) - overlap_penalty * log(coverage) - density_weight * agreement + violations

Less is better. `loss` and `floor` are those of `relaxed.py`; `agreement` correlates the sides' densities.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sgw._method.geometry.populations import population_weights
from sgw._method.geometry.views import View
from sgw._method.matching.priors import LandmarkPriors, balanced_weights, forbidden
from sgw._method.matching.shape.coarse import CoarseShape
from sgw._method.matching.shape.relaxed import RelaxedProblem
from sgw._runtime.caching import cached_property
from sgw._runtime.chunks import spans
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

ENTRIES_PER_BATCH = 2**16  # so that a batch of plans fits in the CPU cache
N_REFITTING_STEPS = 16  # of descent from a plan that is already close
SCALES_TRIED = 1.4  # a part, at unit size, is this much larger or smaller than it is within the whole
START_TEMPERATURE = 0.1  # of the softmin over costs by which a start draws a group's match
DENSITY_VARIANCE_FLOOR = 0.003  # added to the variance of the log radii, so that even density says nothing


@dataclass(frozen=True)
class Level:
    """Groups of landmarks on both sides, in one view. Plans between them come stacked, and each sums to 1."""

    view: View
    groups: tuple[CoarseShape, CoarseShape]
    hints: tuple[LandmarkPriors, LandmarkPriors]
    shares: tuple[np.ndarray, np.ndarray]  # groups x landmarks
    settings: Settings

    @classmethod
    def of_landmarks(
        cls,
        view: View,
        shapes: tuple[CoarseShape, CoarseShape],
        hints: tuple[LandmarkPriors, LandmarkPriors],
        settings: Settings,
    ) -> Self:
        """Return the level at which each landmark is a group."""
        first, second = (np.eye(len(shape.weights)) for shape in shapes)
        return cls(view, shapes, hints, (first, second), settings)

    def merged(self, first: np.ndarray, second: np.ndarray) -> Self:
        """Merge the landmarks of each side by the shares that `grouped` gave."""
        groups = self.groups[0].merged(first), self.groups[1].merged(second)
        hints = self.hints[0].merged(first), self.hints[1].merged(second)
        return replace(self, groups=groups, hints=hints, shares=(first, second))

    def taken_from(self, other: Self, plans: np.ndarray) -> np.ndarray:
        """Express another level's plans at this one."""
        first, second = ((new > 0) @ old.T for new, old in zip(self.shares, other.shares, strict=True))
        return (first @ plans @ second.T).astype(np.float32)

    @cached_property
    def problem(self) -> RelaxedProblem:
        """The relaxed problem, with the priors in its weights and its linear cost."""
        weights = balanced_weights([side.weights for side in self.groups], list(self.hints))
        arrays = [
            *(side.distances for side in self.groups),
            *(np.maximum(masses, 1e-5) for masses in weights),
            self.settings.tie_weight * self._tie_cost + forbidden(*self.hints, self.settings),
        ]
        D1, D2, a, b, cost = (array.astype(np.float32) for array in arrays)
        return RelaxedProblem(D1=D1, D2=D2, a=a, b=b, linear_cost=cost, epsilon=self.settings.epsilon)

    @cached_property
    def _tie_cost(self) -> np.ndarray:
        """Each pair's mean squared distortion relative to the known correspondences."""
        first, second = (
            side.distances @ hints.ties for side, hints in zip(self.groups, self.hints, strict=True)
        )
        squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
        return squares / max(first.shape[1], 1)

    def random_costs(self, n_starts: int, rng: np.random.Generator) -> np.ndarray:
        """Return initial costs that each fix a random scale, a match, and a distant consistent match."""
        problem, starts = self.problem, np.arange(n_starts)
        root_scales = (SCALES_TRIED ** rng.uniform(-0.5, 0.5, (n_starts, 1, 1))).astype(np.float32)

        def draw(odds: np.ndarray) -> np.ndarray:
            """Draw an index for each start, in proportion to the odds, by the Gumbel-max trick."""
            return (np.log(odds + 1e-20) + rng.gumbel(size=(n_starts, odds.shape[-1]))).argmax(axis=1)

        def with_match(rows: np.ndarray, costs: np.ndarray) -> np.ndarray:
            """Draw a cheap match for each start's row, and add each pair's squared distortion against it."""
            row_costs = costs[starts, rows]
            excess_costs = row_costs - row_costs.min(axis=1, keepdims=True)
            columns = draw(problem.b * np.exp(-excess_costs / START_TEMPERATURE))
            distances1 = problem.D1[rows][:, :, None] / root_scales
            distances2 = problem.D2[columns][:, None] * root_scales
            return costs + (distances1 - distances2) ** 2

        first_rows = draw(problem.a)
        tie_costs = np.repeat(self._tie_cost[None].astype(np.float32), n_starts, axis=0)
        distant_rows = draw(problem.a * problem.D1[first_rows] ** 2)
        return with_match(distant_rows, with_match(first_rows, tie_costs)) / 2

    def descend(self, costs: np.ndarray, overlaps: np.ndarray, n_steps: int) -> np.ndarray:
        """Descend from each initial cost, at its own overlap."""
        problem = self.problem
        batches = spans(len(costs), max(ENTRIES_PER_BATCH // costs[0].size, 1))
        return np.concatenate(
            thread_map(lambda batch: problem.descend(costs[batch], overlaps[batch], n_steps), batches)
        )

    def refit(self, plans: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Descend from each plan, at its own overlap."""
        return self.descend(self.problem.gradient(plans), overlaps, N_REFITTING_STEPS)

    def scores(self, plans: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Return the log of each plan's loss beyond its blur, with its penalties. Less is better."""
        floors = self.problem.floor(plans)
        excess = np.maximum(self.problem.loss(plans) - floors, self.settings.min_excess_loss * floors + 1e-5)
        return (
            np.log(excess)
            - self.settings.overlap_penalty * self._log_coverage(plans, overlaps)
            - self.settings.density_weight * self._density_agreement(plans)
            + self._violations(plans, overlaps)
        )

    def misfit(self, plan: np.ndarray) -> float:
        """Place a plan's loss, on a log scale, between that of a perfect fit (0) and that of chance (1)."""
        floor, loss, chance = (
            np.log(max(float(measure(plan[None])[0]), 1e-4))
            for measure in (self.problem.floor, self.problem.loss, self.problem.chance)
        )
        return float(np.clip((loss - floor) / (chance - floor), 0, 1)) if chance > floor else 1.0

    def clearly_different(self, plans: np.ndarray, scores: np.ndarray, max_plans: int) -> list[int]:
        """List the best plan, then the best that differs clearly from it, and so on."""
        remaining = np.argsort(scores, kind="stable")[: 8 * max_plans]
        distinct: list[int] = []
        while len(remaining) and len(distinct) < max_plans:
            distinct.append(int(remaining[0]))
            differences = self.differences(plans[distinct[-1]], plans[remaining[1:]])
            remaining = remaining[1:][differences > self.settings.different_from]
        return distinct

    def _log_coverage(self, plans: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Measure how much of both sides is matched: half by cells, half by populations.

        Populations count because a few rare ones may define the shape: without them, the rest fits anything.
        """
        log_shares = np.log(overlaps).sum(axis=1)
        for side, capacity in enumerate((self.problem.a, self.problem.b)):
            weights = population_weights(self.groups[side].distances ** 2, self.settings, capacity)
            log_shares += np.log(self._filled(plans, overlaps, side) @ weights + 1e-9)
        return log_shares / 2

    def _density_agreement(self, plans: np.ndarray) -> np.ndarray:
        """Correlate the sizes of matched neighbourhoods: tight populations tend to be tight on both sides."""
        deviations, variances = [], []
        for side, mass in zip(self.groups, (plans.sum(axis=2), plans.sum(axis=1)), strict=True):
            log_radii = np.log(side.radii)
            deviations.append(log_radii - (mass @ log_radii)[:, None])
            variances.append((mass * deviations[-1] ** 2).sum(axis=1) + DENSITY_VARIANCE_FLOOR)
        return np.einsum("pij,pi,pj->p", plans, *deviations) / np.sqrt(variances[0] * variances[1])

    def _violations(self, plans: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Penalise plans that misplace or omit known cells, or that reverse the order from the roots."""
        tie_penalties, root_penalties = np.zeros(len(plans)), np.zeros((2, len(plans)))
        for side, oriented in enumerate((plans, plans.transpose(0, 2, 1))):
            hints, other_hints = self.hints[side], self.hints[1 - side]
            destinations = _normalised(oriented)  # where each group goes: plans x groups x the other's groups
            # A group that is left out counts as if it were moved by a mean distance.
            left_out = np.maximum(1 - 2 * self._filled(plans, overlaps, side), 0)
            if hints.ties.size:
                other_distances = self.groups[1 - side].distances
                gaps = _energy_gaps(hints.ties.T @ destinations, other_hints.ties.T, other_distances)
                tie_penalties += (gaps**2).mean(axis=1) + ((left_out @ hints.ties) ** 2).max(axis=1)
            if hints.ages.size:
                matched, capacity = oriented.sum(axis=2), self.groups[side].weights[None]
                other_ranks = _age_ranks(other_hints.ages, oriented.sum(axis=1))
                partner_ranks = (destinations * other_ranks[:, None]).sum(axis=2)
                start_rank = (self._youngest(hints.ages, matched) * partner_ranks).sum(axis=1)
                # Far from the root, path lengths order cells poorly: penalise only a start in the older half.
                root_penalties[side] = 2 * np.maximum(2 * start_rank - 1, 0) ** 2
                root_penalties[side] += (self._youngest(hints.ages, capacity) * left_out).sum(axis=1) ** 2
        # Roots need not correspond: one side's youngest cells must meet the other's youngest matched ones.
        return (tie_penalties + root_penalties.min(axis=0)) / self.settings.different_from

    def _youngest(self, ages: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return weights that pick out the youngest of each row of masses."""
        return _normalised(masses * np.exp(-_age_ranks(ages, masses) / self.settings.youth_temperature))

    def _filled(self, plans: np.ndarray, overlaps: np.ndarray, side: int) -> np.ndarray:
        """Return the share of each group's capacity that the plans use."""
        capacity = (self.problem.a, self.problem.b)[side]
        return np.minimum(plans.sum(axis=2 - side) * overlaps[:, [side]] / capacity, 1)

    def moves(self, plan: np.ndarray, others: np.ndarray) -> list[np.ndarray]:
        """Return, for each side, how far each other plan moves each group from where `plan` puts it."""
        first, second = self.groups
        return [
            _energy_gaps(_normalised(plan), _normalised(others), second.distances),
            _energy_gaps(_normalised(plan.T), _normalised(others.transpose(0, 2, 1)), first.distances),
        ]

    def differences(self, plan: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the root-mean-square move of the cells that both plans match."""
        rms_moves = []
        for axis, move in zip((-1, -2), self.moves(plan, others), strict=True):
            mass = _normalised(np.minimum(plan.sum(axis=axis), others.sum(axis=axis)))
            rms_moves.append(np.sqrt((mass * move**2).sum(axis=1)))
        return np.mean(rms_moves, axis=0)


def _age_ranks(ages: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return, for each row of masses and each group, the mass that is younger. `ages` is a column."""
    return masses @ (ages < ages.T)


def _normalised(plans: np.ndarray) -> np.ndarray:
    """Scale the last axis to sum to 1."""
    return plans / (plans.sum(axis=-1, keepdims=True) + 1e-30)


def _energy_gaps(first: np.ndarray, second: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return half the energy distance between distributions: for single points, their distance."""
    difference = first - second
    return np.maximum(-((difference @ distances) * difference).sum(axis=-1) / 2, 0)
