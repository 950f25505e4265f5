"""The paper's pipeline: plain geodesics between landmarks of equal mass, for the greedy vertex cover."""

import numpy as np

from sgw._method.geometry.geodesics import shortest_paths
from sgw._method.geometry.profiles import by_profiles
from sgw._method.geometry.space import Space
from sgw._method.matching.evidence import Placement, Proposal
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.priors import LandmarkPriors, forbidden
from sgw._method.matching.problem import MIN_RHO, LandmarkProblem, common_scale
from sgw._runtime.warnings import warn
from sgw._settings import Settings

MAX_SIZE_RATIO = 3  # of the sides' mean distances; beyond it their units cannot be the same


class CoverEvidence:
    """Distances along each side's neighbour graph. Anything else that is known only forbids pairs."""

    def __init__(
        self,
        spaces: tuple[Space, Space],
        units: tuple[float, float],
        hints: tuple[LandmarkPriors, LandmarkPriors],
        paired_cells: np.ndarray,
        features: FeatureEvidence | None,
        rho: float | None,
        settings: Settings,
    ) -> None:
        self.spaces = spaces
        self.chance = 0.0 if features is None else features.chance
        first, second = _geodesics(spaces[0], units[0]), _geodesics(spaces[1], units[1])
        D1, D2 = _between_landmarks(spaces[0], first), _between_landmarks(spaces[1], second)
        allowed = ~forbidden(*hints, settings)
        if features is None:
            novelties = [np.zeros(len(D1)), np.zeros(len(D2))]
            scale = _plain_scale(D1, D2)
        else:
            novelties = features.novelties
            allowed &= features.plausible_pairs(k=2)
            scale = common_scale(D1, D2, 1.0 * allowed)
        unit = D1.mean() or 1.0
        self.distances = [first / unit, second * scale / unit]
        D1, D2 = D1 / unit, D2 * scale / unit

        if features is None:
            automatic_rho = max(settings.rho_multiple * max(_spacing(D1), _spacing(D2)), MIN_RHO)
        else:
            offered = LandmarkProblem(D1, D2, start=1.0 * allowed, cost=0.0 * allowed)
            automatic_rho = features.rho_for(offered, features.known_pairs)
        # Forbid the pairs whose distortion with a known pair of cells exceeds rho.
        for cells in paired_cells:
            from_first, from_second = (
                distances[space.neighbors[cell, 0]]
                for distances, space, cell in zip(self.distances, spaces, cells, strict=True)
            )
            allowed &= np.abs(np.subtract.outer(from_first, from_second)) <= (rho or automatic_rho)
        start, cost = allowed / allowed.size, np.zeros(allowed.shape)
        problem = LandmarkProblem(D1=D1, D2=D2, start=start, cost=cost, search="gvc")
        self.proposal = Proposal(problem, automatic_rho, scale * units[1] / units[0], novelties)

    def propose(self) -> Proposal:
        """Allow every pair that nothing forbids."""
        return self.proposal

    def refined(self, matched: list[np.ndarray]) -> None:
        """Learn nothing: the paper solves once."""

    def place(self, plan: np.ndarray) -> Placement:
        """Describe each cell by its geodesics to the coupled landmarks."""
        return Placement(
            by_profiles(self.spaces, self.distances, plan), follows_density=False, chance=self.chance
        )


def _geodesics(space: Space, unit: float) -> np.ndarray:
    """Return sample x landmarks, in the units of the input."""
    if space.layout.geodesics is not None:
        return space.layout.geodesics[space.subsample].astype(float)
    return unit * shortest_paths(space.landmarks_in_subsample, space.graph.astype(float))


def _between_landmarks(space: Space, geodesics: np.ndarray) -> np.ndarray:
    distances = geodesics[space.landmarks_in_subsample]
    return (distances + distances.T) / 2


def _spacing(distances: np.ndarray) -> float:
    """Return the mean distance from a landmark to its nearest, which limits the precision of a match."""
    return float(np.sort(distances, axis=1)[:, 1].mean())


def _plain_scale(D1: np.ndarray, D2: np.ndarray) -> float:
    """Take the sides' units as equal, as the paper does, unless they plainly are not."""
    ratio = float(D1.mean() / D2.mean())
    if 1 / MAX_SIZE_RATIO <= ratio <= MAX_SIZE_RATIO:
        return 1.0
    warn(
        f'`search="gvc"` takes the units of the sides as equal, but the first is {ratio:.2g} times as large '
        "as the second. They were brought to one size, which hides a partial overlap. Rescale one embedding."
    )
    return ratio
