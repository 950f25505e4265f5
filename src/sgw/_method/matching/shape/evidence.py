"""Turn one solution of the search over shapes into a proposal."""

import numpy as np

from sgw._method.geometry.profiles import by_profiles
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import profiles_in, views_of
from sgw._method.matching.evidence import Placement, Proposal, graded
from sgw._method.matching.priors import Hints, forbidden, vouched
from sgw._method.matching.problem import LandmarkProblem, common_scale, within_weights
from sgw._method.matching.shape.level import Level
from sgw._method.matching.shape.search import N_GROUPS, search
from sgw._method.matching.shape.sketch import Sketch, grouped
from sgw._method.matching.shape.solutions import Solutions
from sgw._method.rivalry import check_chosen
from sgw._runtime.caching import cached_property
from sgw._settings import Settings

NEGLIGIBLE_LOSS = 0.007  # with its penalties; no other view need be tried for a fit so close


class ShapeEvidence:
    """Evidence from the distances within each side. Only the user's hints link the two sides."""

    def __init__(
        self,
        spaces: tuple[Space, Space],
        hints: tuple[Hints, Hints],
        settings: Settings,
        full_overlap: bool,
        chosen: int,
        rng: np.random.Generator,
    ) -> None:
        groupings = [[grouped(space, count, rng) for space in spaces] for count in N_GROUPS]
        profiles, levels, candidates = {}, {}, []
        for view in views_of(spaces):
            first, second = profiles[view] = [profiles_in(space, view) for space in spaces]
            sketches = Sketch.of(spaces[0], first), Sketch.of(spaces[1], second)
            levels[view] = Level.of_landmarks(view, sketches, hints, settings)
            candidates += search([levels[view].merged(*shares) for shares in groupings], full_overlap, rng)
            if min(candidate.score for candidate in candidates) < np.log(NEGLIGIBLE_LOSS):
                break
        solutions = Solutions.among(candidates)
        check_chosen(chosen, len(solutions.found))
        self.spaces, self.solution, self.rivals = spaces, solutions.found[chosen], solutions.rivals(chosen)
        self.landmarks, self.profiles = levels[self.solution.level.view], profiles[self.solution.level.view]

    @cached_property
    def _proposal(self) -> Proposal:
        landmarks, overlap = self.landmarks, self.solution.overlap
        coarse = landmarks.taken_from(self.solution.level, self.solution.plan[None])
        plan = landmarks.refit(coarse, overlap[None])[0].astype(float)
        plan[forbidden(*landmarks.hints, landmarks.settings)] = 0
        novelties = []
        for side, (space, capacity) in enumerate(
            zip(self.spaces, (landmarks.problem.a, landmarks.problem.b), strict=True)
        ):
            floor = landmarks.settings.least_capacity * space.weights
            filled = plan.sum(axis=1 - side) * overlap[side] / np.maximum(capacity, floor)
            novelties.append(graded(2 * (1 - space.diffuse(np.minimum(filled, 1)))))

        plan = within_weights(plan, self.spaces[0].weights, self.spaces[1].weights)
        # An entropic plan has no true zeros.
        plan *= plan >= landmarks.settings.least_plan_entry * np.minimum.outer(
            plan.max(axis=1), plan.max(axis=0)
        )
        plan *= plan > 1e-9 * plan.max()
        first, second = landmarks.groups
        scale = common_scale(first.distances, second.distances, plan)
        D1, D2 = first.separations() / np.sqrt(scale), second.separations() * np.sqrt(scale)
        problem = LandmarkProblem(D1, D2, plan, np.zeros(plan.shape))
        sure = vouched(landmarks.hints)
        novelties = [novelty * ~known for novelty, known in zip(novelties, sure, strict=True)]
        return Proposal(problem, problem.tolerant_rho(np.outer(*sure)), scale, novelties)

    def propose(self) -> Proposal:
        """Refine the chosen solution from groups to landmarks."""
        return self._proposal

    def refined(self, matched: list[np.ndarray]) -> None:
        """Do nothing: the search has already refined its solution as far as it can."""

    def place(self, plan: np.ndarray) -> Placement:
        """Describe each cell by its distances to the coupled landmarks."""
        root = np.sqrt(self._proposal.scale)
        joint = by_profiles(self.spaces, [self.profiles[0] / root, self.profiles[1] * root], plan)
        return Placement(joint, follows_density=True, rivals=self.rivals, chance=self.solution.chance)
