"""From two spaces to the coupling of their cells."""

from dataclasses import dataclass

import numpy as np

from sgw.geometry import joint
from sgw.geometry.recovery import Cells, Recovery, recover
from sgw.geometry.space import Space
from sgw.matching import features, shape
from sgw.matching.constrained import LandmarkProblem, pose
from sgw.matching.priors import Priors, hints_from
from sgw.matching.proposal import Proposal
from sgw.ot import GromovWassersteinResult

# How hard the recovery fills each cell. Features are better evidence than density; shapes are not.
GAMMA_WITH_FEATURES, GAMMA_BY_SHAPE = 0.5, 3.0


@dataclass(frozen=True)
class Match:
    """Everything found about two spaces."""

    problem: LandmarkProblem
    scale: float
    rho: float
    landmarks: GromovWassersteinResult
    cells: Recovery
    certainties: list[np.ndarray]  # for each cell
    corrected_points: np.ndarray  # the second side in the first's space; no rows if they share none
    solutions: shape.Solutions | None  # None with shared features, which leave no choice
    is_unverified: bool  # the features had no second population to test the match against


def match(
    spaces: tuple[Space, Space],
    priors: Priors,
    *,
    shared: bool,
    rho: float | None,
    solution: int,
    rng: np.random.Generator,
) -> Match:
    """Propose a matching of landmarks, hold it to rho, and recover the cells' coupling from it."""
    sketches, hints = (spaces[0].sketch, spaces[1].sketch), hints_from(priors, *spaces)
    solutions = None if shared else shape.search(sketches, hints, rng)
    if solutions is None:
        proposal, beliefs = features.propose(sketches, hints, rng), [np.ones(len(side)) for side in sketches]
    elif solution < len(solutions.plans):
        proposal, beliefs = solutions.propose(solution), solutions.certainties(solution)
    else:
        raise ValueError(
            f"`solution` is {solution}, but the search found {len(solutions.plans)}, numbered from 0. "
            "See `sgw.get.solutions` for them."
        )

    problem, scale = pose(*sketches, proposal)
    rho = problem.automatic_rho() if rho is None else rho
    landmarks = problem.solve(rho)
    plan = landmarks.coupling

    if not plan.any():
        placed = [space.points for space in spaces]
    else:
        placed = joint.by_features(*spaces, plan) if shared else joint.by_profiles(*spaces, plan, scale)
    sides, certainties = [], []
    for side, space in enumerate(spaces):
        around = _matched_around(space, side, proposal, problem.start, plan)
        overlapping = space.to_cells(around > proposal.least_matched) > 0.5
        sides.append(Cells(space, placed[side], overlapping, priors.classes and priors.classes[side]))
        certainties.append(np.clip(space.to_cells(beliefs[side] * np.minimum(around / 0.7, 1)), 0, 1))
    cells = recover(sides[0], sides[1], priors.pairs, GAMMA_WITH_FEATURES if shared else GAMMA_BY_SHAPE)
    corrected = joint.corrected(spaces[1], spaces[0], plan.T) if shared else spaces[1].points[:0]
    return Match(
        problem, scale, rho, landmarks, cells, certainties, corrected, solutions, proposal.is_unverified
    )


def _matched_around(
    space: Space, side: int, proposal: Proposal, start: np.ndarray, plan: np.ndarray
) -> np.ndarray:
    """Return the share of the population around each landmark that is matched.

    A landmark dropped from the midst of matched ones is noise; a population dropped whole has no counterpart.
    """
    kept = plan.sum(axis=1 - side) / np.maximum(start.sum(axis=1 - side), 1e-300)
    return proposal.possible[side] * space.sketch.diffuse(
        proposal.wanted[side] * np.minimum(2 * kept, 1), proposal.n_diffusion_steps
    )
