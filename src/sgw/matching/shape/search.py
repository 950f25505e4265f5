"""Match two data sets by their shapes alone, and say which other matchings fit too."""

from dataclasses import dataclass

import numpy as np

from sgw.matching.shape.level import Level

N_COARSE_GROUPS, N_FINE_GROUPS = 64, 150
N_STARTS = 112
MOST_SOLUTIONS = 5
# The shares of the two sides that may have a counterpart. Starts are spread over the first few.
OVERLAPS = np.array(
    [(1, 1), (0.85, 1), (1, 0.85), (0.7, 1), (1, 0.7), (0.85, 0.85), (0.7, 0.7), (0.55, 1), (1, 0.55)]
)
STARTING_OVERLAPS = [0, 0, 1, 2, 3, 4, 5]
OVERLAPS_REFINED = 3


@dataclass(frozen=True)
class Solutions:
    """Clearly different matchings, best first."""

    plans: np.ndarray  # at `level`
    overlaps: np.ndarray
    loss_ratios: np.ndarray  # the loss, with its penalties, over the best one's
    level: Level

    def is_ambiguous(self, chosen: int) -> bool:
        """Tell whether another solution fits about as well as the chosen one, or better."""
        others = np.delete(self.loss_ratios, chosen)
        return bool((others < self.level.settings.ambiguous_below * self.loss_ratios[chosen]).any())

    def differences(self, chosen: int) -> np.ndarray:
        """Return how far each solution moves the cells from where the chosen one puts them."""
        return self.level.differences(self.plans[chosen], self.plans)

    def certainties(self, chosen: int) -> list[np.ndarray]:
        """Return, for each side's landmarks, the share of belief in solutions that put it where this does."""
        settings = self.level.settings
        belief = self.loss_ratios ** (-1 / np.log(settings.ambiguous_below))
        return [
            (belief / belief.sum()) @ np.exp(-((move / settings.different_from) ** 2)) @ (shares > 0)
            for move, shares in zip(
                self.level.moves(self.plans[chosen], self.plans), self.level.shares, strict=True
            )
        ]


def search(landmarks: Level, full_overlap: bool, rng: np.random.Generator) -> Solutions:
    """Descend from many starts, refit the best few at every overlap, and judge those at a finer level."""
    candidates = OVERLAPS[:1] if full_overlap else OVERLAPS
    fine = landmarks.coarser(N_FINE_GROUPS, rng)
    coarse = fine.coarser(N_COARSE_GROUPS, rng)

    overlaps = candidates[np.resize(STARTING_OVERLAPS, N_STARTS) % len(candidates)]
    plans = coarse.descend(coarse.random_costs(N_STARTS, rng), overlaps)
    leaders = plans[_clearly_different(coarse, plans, coarse.scores(plans, overlaps))]

    overlaps = np.tile(candidates, (len(leaders), 1))
    plans = coarse.refit(np.repeat(leaders, len(candidates), axis=0), overlaps)
    ranks = coarse.scores(plans, overlaps).reshape(len(leaders), -1).argsort(axis=1).argsort(axis=1)
    finalists = ranks.ravel() < OVERLAPS_REFINED

    overlaps = overlaps[finalists]
    plans = fine.refit(coarse.split(plans[finalists]), overlaps)
    scores = fine.scores(plans, overlaps)
    kept = _clearly_different(fine, plans, scores)
    ratios = np.exp(np.minimum(scores[kept] - scores[kept[0]], 50))
    return Solutions(plans[kept].astype(float), overlaps[kept], ratios, fine)


def _clearly_different(level: Level, plans: np.ndarray, scores: np.ndarray) -> list[int]:
    """List the best plan, then the best that differs clearly from it, and so on."""
    remaining, kept = np.argsort(scores, kind="stable"), list[int]()
    while len(remaining) and len(kept) < MOST_SOLUTIONS:
        kept.append(int(remaining[0]))
        remaining = remaining[1:][
            level.differences(plans[kept[-1]], plans[remaining[1:]]) > level.settings.different_from
        ]
    return kept
