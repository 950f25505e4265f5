"""Turn one solution of the search over shapes into a proposal."""

from functools import cached_property

import numpy as np

from sgw._settings import Settings
from sgw.geometry.profiles import by_profiles
from sgw.geometry.space import Space
from sgw.matching.evidence import Placement, Proposal, Rivals, graded
from sgw.matching.priors import Hints, forbidden
from sgw.matching.problem import LandmarkProblem, common_scale, within_weights
from sgw.matching.shape.level import Level
from sgw.matching.shape.search import search
from sgw.matching.shape.sketch import Sketch

TAIL = 0.01  # of the largest entry in its row and in its column: an entropic plan has no true zeros


class ShapeEvidence:
    """The distances within each side, and nothing across them but what the user knows."""

    def __init__(
        self,
        spaces: tuple[Space, Space],
        hints: tuple[Hints, Hints],
        settings: Settings,
        full_overlap: bool,
        chosen: int,
        rng: np.random.Generator,
    ) -> None:
        self.spaces, self.chosen = spaces, chosen
        self.landmarks = Level.of_landmarks((Sketch.of(spaces[0]), Sketch.of(spaces[1])), hints, settings)
        self.solutions = search(self.landmarks, full_overlap, rng)
        if chosen >= len(self.solutions.plans):
            raise ValueError(
                f"`solution` is {chosen}, but the search found {len(self.solutions.plans)}, numbered from 0. "
                "See `sgw.get.solutions` for them."
            )

    @cached_property
    def _proposal(self) -> Proposal:
        landmarks, overlap = self.landmarks, self.solutions.overlaps[self.chosen]
        coarse = self.solutions.level.split(self.solutions.plans[[self.chosen]])
        plan = landmarks.refit(coarse, overlap[None])[0].astype(float)
        plan[forbidden(*landmarks.hints, landmarks.settings)] = 0
        doubts = []
        for side, (space, capacity) in enumerate(
            zip(self.spaces, (landmarks.problem.a, landmarks.problem.b), strict=True)
        ):
            floor = landmarks.settings.negligible_share * space.weights
            filled = plan.sum(axis=1 - side) * overlap[side] / np.maximum(capacity, floor)
            doubts.append(graded(2 * (1 - space.diffuse(np.minimum(filled, 1)))))

        plan = within_weights(plan, self.spaces[0].weights, self.spaces[1].weights)
        plan *= plan >= TAIL * np.minimum.outer(plan.max(axis=1), plan.max(axis=0))
        plan *= plan > 1e-9 * plan.max()
        first, second = landmarks.groups
        scale = common_scale(first.distances, second.distances, plan)
        D1, D2 = first.separations() / np.sqrt(scale), second.separations() * np.sqrt(scale)
        problem = LandmarkProblem(D1, D2, plan, np.zeros(plan.shape))
        return Proposal(problem, problem.tolerant_rho(), scale, doubts)

    def propose(self) -> Proposal:
        """Refine the chosen solution from groups to landmarks."""
        return self._proposal

    def refined(self, matched: list[np.ndarray]) -> None:
        """Learn nothing: the search has already descended as far as it can."""

    def place(self, plan: np.ndarray) -> Placement:
        """Describe each cell by its distances to the coupled landmarks."""
        root, solutions, chosen = np.sqrt(self._proposal.scale), self.solutions, self.chosen
        distances = [self.spaces[0].profiles / root, self.spaces[1].profiles * root]
        rivals = Rivals(
            solutions.loss_ratios,
            solutions.differences(chosen),
            solutions.is_ambiguous(chosen),
            solutions.certainties(chosen),
        )
        return Placement(by_profiles(self.spaces, distances, plan), follows_density=True, rivals=rivals)
