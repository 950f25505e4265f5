"""Find the matchings of two shapes that fit best, as one view sees them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sgw._method.matching.evidence import graded
from sgw._method.matching.shape.level import Level

N_GROUPS = 32, 64, 150  # at each level: to try the starts, to choose the overlap, and to score
N_STARTS = 640  # random initial costs
N_ROUGH_STEPS = 8  # of descent from each start
N_SURVIVORS = 24  # clearly different plans that go on to the second level
N_LEADERS = 5  # of those, the ones that are refitted at every overlap
N_OVERLAPS_REFINED = 2  # each leader's best overlaps, which go on to the third level
# The shares of the two sides that may have a counterpart, 15 x 2. The first row is the full overlap.
OVERLAPS = np.array(list(product((1, 0.85, 0.7, 0.55), repeat=2)))[:-1]


@dataclass(frozen=True)
class Candidate:
    """A matching at the finest level of the search."""

    level: Level
    plan: np.ndarray
    overlap: np.ndarray  # the matched share of each side
    score: float  # less is better

    @property
    def chance(self) -> float:
        """A grade from 0 to 1. At 0.5 or more, the fit is no better than that of unrelated shapes."""
        return float(graded(np.array(self.level.misfit(self.plan) / self.level.settings.worst_misfit)))


def search(levels: list[Level], full_overlap: bool, rng: np.random.Generator) -> list[Candidate]:
    """Descend from many starts, refit the best few at every overlap, and score those at a finer level.

    Few starts lead to a partial overlap, so there are many, each short and coarse.
    """
    rough, coarse, fine = levels
    overlap_choices = OVERLAPS[:1] if full_overlap else OVERLAPS
    overlaps = overlap_choices[np.arange(N_STARTS) % len(overlap_choices)]
    plans = rough.descend(rough.random_costs(N_STARTS, rng), overlaps, N_ROUGH_STEPS)
    survivors = rough.clearly_different(plans, rough.scores(plans, overlaps), N_SURVIVORS)

    overlaps = overlaps[survivors]
    plans = coarse.refit(coarse.taken_from(rough, plans[survivors]), overlaps)
    leaders = plans[coarse.clearly_different(plans, coarse.scores(plans, overlaps), N_LEADERS)]

    overlaps = np.tile(overlap_choices, (len(leaders), 1))
    plans = coarse.refit(np.repeat(leaders, len(overlap_choices), axis=0), overlaps)
    ranks = coarse.scores(plans, overlaps).reshape(len(leaders), -1).argsort(axis=1).argsort(axis=1)
    finalists = np.flatnonzero(ranks < N_OVERLAPS_REFINED).tolist()

    overlaps = overlaps[finalists]
    plans = fine.refit(fine.taken_from(coarse, plans[finalists]), overlaps)
    scores = fine.scores(plans, overlaps)
    return [Candidate(fine, *fields) for fields in zip(plans, overlaps, scores, strict=True)]
