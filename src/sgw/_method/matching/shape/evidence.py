"""Turn one solution of the search over shapes into a proposal."""

import numpy as np

from sgw._method.geometry.profiles import by_profiles
from sgw._method.geometry.space import Space
from sgw._method.geometry.views import profiles_in, views_of
from sgw._method.matching.evidence import Placement, Proposal, graded
from sgw._method.matching.priors import LandmarkPriors, forbidden, known_to_have_counterpart
from sgw._method.matching.problem import LandmarkProblem, common_scale, within_weights
from sgw._method.matching.shape.coarse import CoarseShape, grouped
from sgw._method.matching.shape.level import Level
from sgw._method.matching.shape.search import N_GROUPS, search
from sgw._method.matching.shape.solutions import Solutions
from sgw._method.rivalry import check_solution_index
from sgw._runtime.caching import cached_property
from sgw._settings import Settings

NEGLIGIBLE_LOSS = 0.007  # with its penalties; no other view need be tried for a fit so close


class ShapeEvidence:
    """Evidence from the distances within each side. Only the user's hints link the two sides."""

    def __init__(
        self,
        spaces: tuple[Space, Space],
        hints: tuple[LandmarkPriors, LandmarkPriors],
        settings: Settings,
        full_overlap: bool,
        solution_index: int,
        rng: np.random.Generator,
    ) -> None:
        groupings = [[grouped(space, n_groups, rng) for space in spaces] for n_groups in N_GROUPS]
        profiles, levels, candidates = {}, {}, []
        for view in views_of(spaces):
            first, second = profiles[view] = [profiles_in(space, view) for space in spaces]
            shapes = CoarseShape.of(spaces[0], first), CoarseShape.of(spaces[1], second)
            levels[view] = Level.of_landmarks(view, shapes, hints, settings)
            candidates += search([levels[view].merged(*shares) for shares in groupings], full_overlap, rng)
            if min(candidate.score for candidate in candidates) < np.log(NEGLIGIBLE_LOSS):
                break
        solutions = Solutions.among(candidates)
        check_solution_index(solution_index, len(solutions.candidates))
        self.spaces = spaces
        self.solution = solutions.candidates[solution_index]
        self.rivals = solutions.rivals(solution_index)
        self.landmark_level = levels[self.solution.level.view]
        self.landmark_distances = profiles[self.solution.level.view]

    @cached_property
    def _proposal(self) -> Proposal:
        level, overlap = self.landmark_level, self.solution.overlap
        start = level.taken_from(self.solution.level, self.solution.plan[None])
        plan = level.refit(start, overlap[None])[0].astype(float)
        plan[forbidden(*level.hints, level.settings)] = 0
        # A landmark is novel as far as the plan leaves its population's capacity unused.
        novelties = []
        capacities = level.problem.a, level.problem.b
        for side, (space, capacity) in enumerate(zip(self.spaces, capacities, strict=True)):
            floor = level.settings.min_capacity * space.weights
            filled = plan.sum(axis=1 - side) * overlap[side] / np.maximum(capacity, floor)
            novelties.append(graded(2 * (1 - space.diffuse(np.minimum(filled, 1)))))

        plan = within_weights(plan, self.spaces[0].weights, self.spaces[1].weights)
        # An entropic plan has no true zeros, so its small entries are set to zero.
        plan *= plan >= level.settings.min_plan_entry * np.minimum.outer(plan.max(axis=1), plan.max(axis=0))
        plan *= plan > 1e-9 * plan.max()
        first, second = level.groups
        scale = common_scale(first.distances, second.distances, plan)
        D1, D2 = first.separations() / np.sqrt(scale), second.separations() * np.sqrt(scale)
        problem = LandmarkProblem(D1, D2, plan, np.zeros(plan.shape))
        has_counterpart = known_to_have_counterpart(level.hints)
        novelties = [novelty * ~mask for novelty, mask in zip(novelties, has_counterpart, strict=True)]
        return Proposal(problem, problem.tolerant_rho(np.outer(*has_counterpart)), scale, novelties)

    def propose(self) -> Proposal:
        """Refine the chosen solution from groups to landmarks."""
        return self._proposal

    def refined(self, matched: list[np.ndarray]) -> None:
        """Do nothing: the search has already refined its solution as far as it can."""

    def place(self, plan: np.ndarray) -> Placement:
        """Describe each cell by its distances to the coupled landmarks."""
        root_scale = np.sqrt(self._proposal.scale)
        joint = by_profiles(
            self.spaces,
            [self.landmark_distances[0] / root_scale, self.landmark_distances[1] * root_scale],
            plan,
        )
        return Placement(joint, follows_density=True, rivals=self.rivals, chance=self.solution.chance)
