"""Match two data sets by their shapes alone, and say which other matchings fit too."""

from dataclasses import dataclass

import numpy as np

from sgw.geometry.sketch import Sketch
from sgw.matching.level import Level
from sgw.matching.priors import Hints, forbidden
from sgw.matching.proposal import Proposal, within_weights

N_COARSE_GROUPS, N_FINE_GROUPS = 64, 150
N_STARTS = 112
MOST_SOLUTIONS = 5
# The shares of the two sides that may have a counterpart. Starts are spread over the first few.
OVERLAPS = np.array(
    [(1, 1), (0.85, 1), (1, 0.85), (0.7, 1), (1, 0.7), (0.85, 0.85), (0.7, 0.7), (0.55, 1), (1, 0.55)]
)
STARTING_OVERLAPS = [0, 0, 1, 2, 3, 4, 5]
OVERLAPS_REFINED = 3
DIFFERENT_FROM = 0.25  # how far two solutions move the cells apart, in mean distances
AMBIGUOUS_BELOW = 1.18
TEMPERATURE = 0.15
N_DIFFUSION_STEPS, LEAST_MATCHED = 2, 0.45


@dataclass(frozen=True)
class Solutions:
    """Clearly different matchings, best first."""

    plans: np.ndarray  # at `level`
    overlaps: np.ndarray
    loss_ratios: np.ndarray  # the loss, with its penalties, over the best one's
    level: Level
    landmarks: Level

    def is_ambiguous(self, chosen: int) -> bool:
        """Tell whether another solution fits about as well as the chosen one, or better."""
        others = np.delete(self.loss_ratios, chosen)
        return bool((others < AMBIGUOUS_BELOW * self.loss_ratios[chosen]).any())

    def differences(self, chosen: int) -> np.ndarray:
        """Return how far each solution moves the cells from where the chosen one puts them."""
        return self.level.differences(self.plans[chosen], self.plans)

    def certainties(self, chosen: int) -> list[np.ndarray]:
        """Return, for each side's landmarks, the share of belief in solutions that put it where this does."""
        belief = self.loss_ratios ** (-1 / TEMPERATURE)
        return [
            (belief / belief.sum()) @ np.exp(-((move / DIFFERENT_FROM) ** 2)) @ (shares > 0)
            for move, shares in zip(
                self.level.moves(self.plans[chosen], self.plans), self.level.shares, strict=True
            )
        ]

    def propose(self, chosen: int) -> Proposal:
        """Refine one solution from groups to landmarks."""
        overlap, problem = self.overlaps[chosen], self.landmarks.problem
        plan = self.landmarks.refit(self.level.split(self.plans[[chosen]]), overlap[None])[0].astype(float)
        plan[forbidden(*self.landmarks.hints)] = 0
        weights = [side.weights for side in self.landmarks.groups]
        first, second = (
            np.minimum(plan.sum(axis=1 - side) * overlap[side] / np.maximum(own, 0.1 * weights[side]), 1)
            for side, own in enumerate((problem.a, problem.b))
        )
        return Proposal(
            within_weights(plan, *weights),
            (first, second),
            (first >= 0, second >= 0),
            N_DIFFUSION_STEPS,
            LEAST_MATCHED,
        )


def search(
    sketches: tuple[Sketch, Sketch], hints: tuple[Hints, Hints], rng: np.random.Generator
) -> Solutions:
    """Descend from many starts, refit the best few at every overlap, and judge those at a finer level."""
    landmarks = Level.of_landmarks(sketches, hints)
    fine = landmarks.coarser(N_FINE_GROUPS, rng)
    coarse = fine.coarser(N_COARSE_GROUPS, rng)

    overlaps = OVERLAPS[np.resize(STARTING_OVERLAPS, N_STARTS) % len(OVERLAPS)]
    plans = coarse.descend(coarse.random_costs(N_STARTS, rng), overlaps)
    leaders = plans[_clearly_different(coarse, plans, coarse.scores(plans, overlaps))]

    overlaps = np.tile(OVERLAPS, (len(leaders), 1))
    plans = coarse.refit(np.repeat(leaders, len(OVERLAPS), axis=0), overlaps)
    ranks = coarse.scores(plans, overlaps).reshape(len(leaders), -1).argsort(axis=1).argsort(axis=1)
    finalists = ranks.ravel() < OVERLAPS_REFINED

    overlaps = overlaps[finalists]
    plans = fine.refit(coarse.split(plans[finalists]), overlaps)
    scores = fine.scores(plans, overlaps)
    kept = _clearly_different(fine, plans, scores)
    ratios = np.exp(np.minimum(scores[kept] - scores[kept[0]], 50))
    return Solutions(plans[kept].astype(float), overlaps[kept], ratios, fine, landmarks)


def _clearly_different(level: Level, plans: np.ndarray, scores: np.ndarray) -> list[int]:
    """List the best plan, then the best that differs clearly from it, and so on."""
    remaining, kept = np.argsort(scores, kind="stable"), list[int]()
    while len(remaining) and len(kept) < MOST_SOLUTIONS:
        kept.append(int(remaining[0]))
        remaining = remaining[1:][level.differences(plans[kept[-1]], plans[remaining[1:]]) > DIFFERENT_FROM]
    return kept
