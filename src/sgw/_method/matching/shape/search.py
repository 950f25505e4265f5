"""Find the matchings of two shapes that fit best, as one view sees them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sgw._method.matching.evidence import graded
from sgw._method.matching.shape.level import Level

N_GROUPS = 32, 64, 150  # to scout, to choose the overlap, and to judge
N_STARTS, N_SCOUTING_STEPS = 640, 8
N_SCOUTED, N_LEADERS = 24, 5
# The shares of the two sides that may have a counterpart.
OVERLAPS = np.array(list(product((1, 0.85, 0.7, 0.55), repeat=2)))[:-1]
OVERLAPS_REFINED = 2


@dataclass(frozen=True)
class Candidate:
    """A matching at the finest level of the search."""

    level: Level
    plan: np.ndarray
    overlap: np.ndarray
    score: float  # less is better

    @property
    def chance(self) -> float:
        """A grade from 0 to 1. At 0.5 or more, the fit is no better than that of unrelated shapes."""
        return float(graded(np.array(self.level.misfit(self.plan) / self.level.settings.worst_misfit)))


def search(levels: list[Level], full_overlap: bool, rng: np.random.Generator) -> list[Candidate]:
    """Scout from many starts, refit the best few at every overlap, and judge those at a finer level.

    Few starts lead to a partial overlap, so there are many, each short and coarse.
    """
    (rough, coarse, fine), choices = levels, OVERLAPS[:1] if full_overlap else OVERLAPS
    overlaps = choices[np.arange(N_STARTS) % len(choices)]
    plans = rough.descend(rough.random_costs(N_STARTS, rng), overlaps, N_SCOUTING_STEPS)
    kept = rough.clearly_different(plans, rough.scores(plans, overlaps), N_SCOUTED)

    plans, overlaps = coarse.refit(coarse.taken_from(rough, plans[kept]), overlaps[kept]), overlaps[kept]
    leaders = plans[coarse.clearly_different(plans, coarse.scores(plans, overlaps), N_LEADERS)]

    overlaps = np.tile(choices, (len(leaders), 1))
    plans = coarse.refit(np.repeat(leaders, len(choices), axis=0), overlaps)
    ranks = coarse.scores(plans, overlaps).reshape(len(leaders), -1).argsort(axis=1).argsort(axis=1)
    kept = np.flatnonzero(ranks < OVERLAPS_REFINED).tolist()

    plans, overlaps = fine.refit(fine.taken_from(coarse, plans[kept]), overlaps[kept]), overlaps[kept]
    scores = fine.scores(plans, overlaps)
    return [Candidate(fine, *fields) for fields in zip(plans, overlaps, scores, strict=True)]
