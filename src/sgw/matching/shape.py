"""Match two data sets by their shapes alone, and say which other matchings fit too."""

from dataclasses import dataclass

import numpy as np

from sgw._chunks import spans
from sgw._kernels import thread_map
from sgw.geometry.sketch import Sketch
from sgw.matching.priors import Hints, balanced_weights, forbidden
from sgw.matching.proposal import Proposal, within_weights
from sgw.matching.relaxed import RelaxedProblem

SEP = 0
N_GROUPS, CELLS_A_GROUP = 64, 2
N_STARTS = 112
N_REFITTED = 6
MOST_SOLUTIONS = 5
# The shares of the two sides that may have a counterpart. Starts are spread over the first few.
OVERLAPS = np.array(
    [(1, 1), (0.85, 1), (1, 0.85), (0.7, 1), (1, 0.7), (0.85, 0.85), (0.7, 0.7), (0.55, 1), (1, 0.55)]
)
STARTING_OVERLAPS = [0, 0, 1, 2, 3, 4, 5]
OVERLAP_PENALTY = 2.5  # any part fits better than the whole, so leaving out 15% must cut the loss by 1/3
DIFFERENT_FROM = 0.25  # how far two solutions move the cells apart, in mean distances
AMBIGUOUS_BELOW = 1.15
TEMPERATURE = 0.15
N_DIFFUSION_STEPS, LEAST_MATCHED = 2, 0.45
TIE_WEIGHT, TIE_TOLERANCE = 0.05, 0.25


@dataclass(frozen=True)
class Solutions:
    """Clearly different matchings of the groups, best first."""

    plans: np.ndarray
    overlaps: np.ndarray
    loss_ratios: np.ndarray  # the loss, with its penalties, over the best one's
    groups: tuple[Sketch, Sketch]
    shares: tuple[np.ndarray, np.ndarray]  # groups x landmarks

    def is_ambiguous(self, chosen: int) -> bool:
        """Tell whether another solution fits about as well as the chosen one, or better."""
        return bool((np.delete(self.loss_ratios, chosen) < AMBIGUOUS_BELOW * self.loss_ratios[chosen]).any())

    def differences(self, chosen: int) -> np.ndarray:
        """Return how far each solution moves the cells from where the chosen one puts them."""
        return _differences(self.plans[chosen], self.plans, self.groups)

    def certainties(self, chosen: int) -> list[np.ndarray]:
        """Return, for each side's landmarks, the share of belief in solutions that put it in the same place."""
        belief = self.loss_ratios ** (-1 / TEMPERATURE)
        moves = _moves(self.plans[chosen], self.plans, self.groups)
        return [
            (belief / belief.sum()) @ np.exp(-((move / DIFFERENT_FROM) ** 2)) @ (shares > 0)
            for (move, _), shares in zip(moves, self.shares, strict=True)
        ]

    def propose(self, chosen: int, sketches: tuple[Sketch, Sketch], hints: tuple[Hints, Hints]) -> Proposal:
        """Refine one solution from groups to landmarks."""
        problem, overlap = _problem(sketches, hints), self.overlaps[chosen]
        coarse = (self.shares[0].T @ self.plans[chosen] @ self.shares[1]).astype(np.float32)
        plan = problem.descend(problem.gradient(coarse[None]), overlap[None])[0].astype(float)
        plan[forbidden(*hints)] = 0
        wanted = [
            np.minimum(
                plan.sum(axis=1 - side) * overlap[side] / np.maximum(own, 0.1 * sketches[side].weights), 1
            )
            for side, own in enumerate((problem.a, problem.b))
        ]
        plan = within_weights(plan, *(side.weights for side in sketches))
        return Proposal(plan, (wanted[0], wanted[1]), N_DIFFUSION_STEPS, LEAST_MATCHED)


def search(
    sketches: tuple[Sketch, Sketch], hints: tuple[Hints, Hints], rng: np.random.Generator
) -> Solutions:
    """Descend from many starts at several overlaps, then refit the best few at every overlap."""
    (group1, shares1), (group2, shares2) = (side.merged(N_GROUPS, CELLS_A_GROUP, rng) for side in sketches)
    groups, hints = (group1, group2), (hints[0].merged(shares1), hints[1].merged(shares2))
    problem = _problem(groups, hints)

    def descend(costs: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        batches = spans(len(costs), 14)
        return np.concatenate(
            thread_map(lambda batch: problem.descend(costs[batch], overlaps[batch]), batches)
        )

    def rank(plans: np.ndarray, overlaps: np.ndarray) -> tuple[np.ndarray, list[int]]:
        scores = np.log(np.maximum(problem.loss(plans), 1e-4)) - OVERLAP_PENALTY * np.log(overlaps).sum(
            axis=1
        )
        scores += _violations(plans, groups, hints)
        return scores, _clearly_different(plans, scores, groups)

    overlaps = OVERLAPS[np.resize(STARTING_OVERLAPS, N_STARTS) % len(OVERLAPS)]
    plans = descend(_first_costs(problem, _tie_cost(groups, hints), rng), overlaps)
    leaders = plans[rank(plans, overlaps)[1][:N_REFITTED]]
    every_overlap = np.tile(OVERLAPS, (len(leaders), 1))
    refitted = descend(np.repeat(problem.gradient(leaders), len(OVERLAPS), axis=0), every_overlap)
    plans, overlaps = np.concatenate([plans, refitted]), np.concatenate([overlaps, every_overlap])
    scores, order = rank(plans, overlaps)
    kept = order[:MOST_SOLUTIONS]
    ratios = np.exp(np.minimum(scores[kept] - scores[kept[0]], 50))
    return Solutions(plans[kept].astype(float), overlaps[kept], ratios, groups, (shares1, shares2))


def _problem(sketches: tuple[Sketch, Sketch], hints: tuple[Hints, Hints]) -> RelaxedProblem:
    weights = balanced_weights([side.weights for side in sketches], list(hints))
    parts = [
        *(side.distances * (1 - SEP) + SEP * side.separations() for side in sketches),
        *(np.maximum(own, 1e-5) for own in weights),
        TIE_WEIGHT * _tie_cost(sketches, hints) + forbidden(*hints),
    ]
    return RelaxedProblem(*(part.astype(np.float32) for part in parts))


def _tie_cost(sketches: tuple[Sketch, Sketch], hints: tuple[Hints, Hints]) -> np.ndarray:
    """Return each pair's mean squared distortion against what is known to correspond."""
    first, second = (side.distances @ own.ties for side, own in zip(sketches, hints, strict=True))
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    return squares / max(first.shape[1], 1)


def _first_costs(problem: RelaxedProblem, tie_cost: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pin two random matches for each start: any one, then a far one that agrees with it."""

    def draw(odds: np.ndarray) -> int:
        odds = odds.astype(float) + 1e-20
        return int(rng.choice(len(odds), p=odds / odds.sum()))

    def pinned(row: int, cost: np.ndarray) -> np.ndarray:
        column = draw(problem.b * np.exp(-(cost[row] - cost[row].min()) / 0.1))
        return cost + (problem.D1[row][:, None] - problem.D2[column]) ** 2

    costs = []
    for _ in range(N_STARTS):
        row = draw(problem.a)
        costs.append(pinned(draw(problem.a * problem.D1[row] ** 2), pinned(row, tie_cost)) / 2)
    return np.array(costs, np.float32)


def _violations(plans: np.ndarray, groups: tuple[Sketch, Sketch], hints: tuple[Hints, Hints]) -> np.ndarray:
    """Penalise plans that carry known cells away from their known counterparts."""
    penalty = np.zeros(len(plans))
    if hints[0].ties.size:
        for oriented, own, other, there in (
            (plans, *hints, groups[1]),
            (plans.transpose(0, 2, 1), *hints[::-1], groups[0]),
        ):
            gaps = _gaps(own.ties.T @ _conditional(oriented), other.ties.T, there.distances)
            penalty += np.sqrt((gaps**2).mean(axis=1)) / TIE_TOLERANCE / 2
    return penalty


def _conditional(plans: np.ndarray) -> np.ndarray:
    return plans / (plans.sum(axis=-1, keepdims=True) + 1e-30)


def _gaps(first: np.ndarray, second: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Return half the energy distance between distributions: for single points, their distance."""
    difference = first - second
    return np.maximum(-((difference @ distances) * difference).sum(axis=-1) / 2, 0)


def _moves(
    plan: np.ndarray, others: np.ndarray, groups: tuple[Sketch, Sketch]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for each side, how far each other plan moves each group, and the mass that both give it."""
    return [
        (
            _gaps(_conditional(own), _conditional(theirs), there.distances),
            np.minimum(own.sum(axis=-1), theirs.sum(axis=-1)),
        )
        for own, theirs, there in ((plan, others, groups[1]), (plan.T, others.transpose(0, 2, 1), groups[0]))
    ]


def _differences(plan: np.ndarray, others: np.ndarray, groups: tuple[Sketch, Sketch]) -> np.ndarray:
    moves = _moves(plan, others, groups)
    return np.mean([np.sqrt((_conditional(mass) * move**2).sum(axis=1)) for move, mass in moves], axis=0)


def _clearly_different(plans: np.ndarray, scores: np.ndarray, groups: tuple[Sketch, Sketch]) -> list[int]:
    """List the best plan, then the best that differs clearly from it, and so on."""
    remaining, kept = np.argsort(scores, kind="stable"), []
    while len(remaining) and len(kept) < max(N_REFITTED, MOST_SOLUTIONS):
        kept.append(int(remaining[0]))
        remaining = remaining[1:][
            _differences(plans[kept[-1]], plans[remaining[1:]], groups) > DIFFERENT_FROM
        ]
    return kept
