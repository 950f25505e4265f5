"""Rank the matchings that the search found, and compare them with each other."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._method.matching.evidence import Rivals
from sgw._method.matching.shape.search import Candidate
from sgw._method.rivalry import MAX_SOLUTIONS, has_close_rival, solution_probabilities


@dataclass(frozen=True)
class Solutions:
    """Clearly different matchings, best first."""

    candidates: list[Candidate]
    loss_ratios: np.ndarray  # the loss, with its penalties, over the best one's

    @classmethod
    def among(cls, candidates: list[Candidate]) -> Self:
        """Keep the best candidate, and the best of those that differ clearly."""
        scores = np.array([candidate.score for candidate in candidates])
        plans = np.array([candidate.plan for candidate in candidates])
        best_level = candidates[scores.argmin()].level
        distinct = best_level.clearly_different(plans, scores, MAX_SOLUTIONS)
        loss_ratios = np.exp(np.minimum(scores[distinct] - scores.min(), 50))
        return cls([candidates[index] for index in distinct], loss_ratios)

    def rivals(self, solution_index: int) -> Rivals:
        """Compare one solution with the others: in loss, and in where they put each landmark."""
        best, solution = self.candidates[0], self.candidates[solution_index]
        level, plan, settings = solution.level, solution.plan, solution.level.settings
        plans = np.array([candidate.plan for candidate in self.candidates])
        differences, loss_ratios = level.differences(plan, plans), self.loss_ratios
        if best.overlap.min() < 1:
            # Only density tells a trajectory from its reverse, and it differs if sides overlap in part.
            is_reversed = level.differences(best.plan, plans) > settings.reversed_from
            loss_ratios = np.where(is_reversed, loss_ratios**settings.reversal_exponent, loss_ratios)
        probabilities = solution_probabilities(loss_ratios, settings)
        agreements = [
            probabilities @ np.exp(-((move / settings.different_from) ** 2)) @ (shares > 0)
            for move, shares in zip(level.moves(plan, plans), level.shares, strict=True)
        ]
        is_ambiguous = has_close_rival(loss_ratios, solution_index, settings)
        return Rivals(self.loss_ratios, differences, is_ambiguous, agreements)
