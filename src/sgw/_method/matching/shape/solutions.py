"""Compare the matchings that were found: with each other, and with chance."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._method.matching.evidence import Rivals
from sgw._method.matching.shape.search import Candidate
from sgw._method.rivalry import MOST_SOLUTIONS, beliefs, has_close_rival


@dataclass(frozen=True)
class Solutions:
    """Clearly different matchings, best first."""

    found: list[Candidate]
    loss_ratios: np.ndarray  # the loss, with its penalties, over the best one's

    @classmethod
    def among(cls, candidates: list[Candidate]) -> Self:
        """Keep the best candidate, and the best of those that differ clearly."""
        scores = np.array([candidate.score for candidate in candidates])
        plans = np.array([candidate.plan for candidate in candidates])
        kept = candidates[scores.argmin()].level.clearly_different(plans, scores, MOST_SOLUTIONS)
        return cls([candidates[index] for index in kept], np.exp(np.minimum(scores[kept] - scores.min(), 50)))

    def rivals(self, chosen: int) -> Rivals:
        """Judge one solution against the others."""
        level, plan = self.found[chosen].level, self.found[chosen].plan
        plans, settings = np.array([candidate.plan for candidate in self.found]), level.settings
        differences, loss_ratios = level.differences(plan, plans), self.loss_ratios
        if self.found[0].overlap.min() < 1:
            # Only density tells a trajectory from its reverse, and it differs if sides overlap in part.
            is_reversed = level.differences(self.found[0].plan, plans) > settings.reversed_from
            loss_ratios = np.where(is_reversed, loss_ratios**settings.reversal_exponent, loss_ratios)
        belief = beliefs(loss_ratios, settings)
        agreements = [
            belief @ np.exp(-((move / settings.different_from) ** 2)) @ (shares > 0)
            for move, shares in zip(level.moves(plan, plans), level.shares, strict=True)
        ]
        is_close = has_close_rival(loss_ratios, chosen, settings)
        return Rivals(self.loss_ratios, differences, is_close, agreements)
