"""The interface between the matching loop and each kind of evidence."""

from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from sgw._method.matching.metric import LearnedMetric
from sgw._method.matching.problem import LandmarkProblem


@dataclass(frozen=True)
class Overlap:
    """The user's settings for which cells may stay unmatched."""

    is_full: bool = False
    max_novelty: float = 0.5

    def admits(self, novelties: np.ndarray) -> np.ndarray:
        """Mark the cells or landmarks that are to be matched."""
        return self.is_full | (novelties < self.max_novelty)


@dataclass(frozen=True)
class Proposal:
    """Which pairs of landmarks are plausible and at what cost, not yet held to any bound on distortion."""

    problem: LandmarkProblem
    rho: float  # the bound that the evidence suggests
    scale: float  # the factor on the second side's distances, already applied in the problem
    novelties: list[np.ndarray]  # for each landmark, from 0 to 1: how likely it is to have no counterpart
    ceilings: list[np.ndarray] | None = None  # the most that those may rise to by the automatic rho


@dataclass(frozen=True)
class Rivals:
    """The clearly different alignments that were found, best first, against the chosen one."""

    loss_ratios: np.ndarray = field(default_factory=lambda: np.ones(1))  # each loss over the best one
    differences: np.ndarray = field(default_factory=lambda: np.zeros(1))  # from the chosen alignment
    is_ambiguous: bool = False  # whether another fits about as well
    agreements: list[np.ndarray] | None = None  # for each landmark, how far they put it in the same place


@dataclass(frozen=True)
class Placement:
    """Both sides' cells in one space, and what else the evidence concludes from a coupling of landmarks."""

    joint: list[np.ndarray]  # each side's cells x the axes in which they are coupled
    follows_density: bool  # whether sOT should use all of each cell's mass, as density is the only evidence
    rivals: Rivals = field(default_factory=Rivals)
    chance: float = 0.0  # from 0 to 1; from a half on, the fit is of the kind that chance gives
    metric: LearnedMetric | None = None
    compared_points: list[np.ndarray] | None = None  # what the metric applies to, if not `Space.points`
    corrected_points: np.ndarray | None = None  # the second side in the first's space, if they share one
    cell_novelties: list[np.ndarray] | None = None  # where the evidence is finer than the landmarks
    decoder: np.ndarray | None = None  # takes the compared points to the features that they were made from
    is_unverified: bool = False  # there was no second population to test the match against


class Evidence(Protocol):
    """Features, shapes, sections and the paper's geodesics differ only in these three methods."""

    def propose(self) -> Proposal:
        """Pose the sGW problem among the landmarks."""

    def refined(self, matched: list[np.ndarray]) -> Self | None:
        """Learn from the landmarks that were matched. None if there is nothing more to learn."""

    def place(self, plan: np.ndarray) -> Placement:
        """Put the cells of both sides in one space."""


def graded(ratio: np.ndarray) -> np.ndarray:
    """Grade measure / limit by a Hill function: a half at the limit, and under 0.06 at half of it."""
    return ratio**4 / (1 + ratio**4)
