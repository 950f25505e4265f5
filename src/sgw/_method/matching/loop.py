"""Couple the landmarks by turns of proposing pairs, solving sGW and refitting. Then couple the cells."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from sgw._method.geometry.space import Space
from sgw._method.matching.evidence import Evidence, Overlap, Placement, Proposal, graded
from sgw._method.matching.priors import Priors
from sgw._method.matching.recovery import Recovery, recover
from sgw._settings import Settings
from sgw.ot import GromovWassersteinResult

N_ROUNDS = 2  # of proposing and solving, at most


@dataclass(frozen=True)
class Match:
    """Everything found about two spaces."""

    proposal: Proposal
    rho: float
    landmark_solution: GromovWassersteinResult
    placement: Placement
    cell_solution: Recovery
    novelties: list[np.ndarray]  # for each cell, from 0 to 1
    certainties: list[np.ndarray]  # for each cell, from 0 to 1: how far to trust its match
    is_near_chance: bool  # whether a side's matches are, on average, as likely spurious as not

    @property
    def is_ambiguous(self) -> bool:
        """Whether it is not to be relied on: another alignment fits as well, or none fits."""
        return self.placement.rivals.is_ambiguous or self.is_near_chance

    def with_coupling(self, coupling: sparse.csr_matrix, max_novelty: float) -> Self:
        """Return the match with this coupling. A cell left out is at least as novel as the limit."""
        limit = max(max_novelty, 0.5)
        novelties = [
            np.maximum(novelty, limit * (coupling.getnnz(axis=1 - side) == 0), dtype=np.float32)
            for side, novelty in enumerate(self.novelties)
        ]
        return replace(
            self, cell_solution=replace(self.cell_solution, coupling=coupling), novelties=novelties
        )


def match(
    spaces: tuple[Space, Space],
    evidence: Evidence,
    priors: Priors,
    settings: Settings,
    *,
    rho: float | None,
    overlap: Overlap,
) -> Match:
    """Couple the landmarks of two spaces, judge which populations are left out, and couple their cells."""
    proposal, final_rho, solution, placement, novelties = _match_landmarks(spaces, evidence, rho, overlap)
    novelties = [
        np.clip(space.to_cells(novelty), 0, 1) for space, novelty in zip(spaces, novelties, strict=True)
    ]
    if placement.cell_novelties is not None:
        novelties = [
            np.maximum(*estimates) for estimates in zip(novelties, placement.cell_novelties, strict=True)
        ]
    overlapping = [overlap.admits(novelty) for novelty in novelties]
    cells = recover(spaces, placement, overlapping, priors, settings, overlap.is_full)
    placement = replace(placement, joint=[])  # frees the joint points, which are large

    certainties, spurious_among_matched = [], []
    agreements = placement.rivals.agreements
    for side, space in enumerate(spaces):
        p_spurious = _spurious_probabilities(space, side, placement.chance, priors)
        certainty = (1 - p_spurious) * (1 - novelties[side] * (not overlap.is_full))
        certainty = certainty * (1 if agreements is None else space.to_cells(agreements[side]))
        certainties.append(np.clip(certainty, 0, 1, dtype=np.float32))
        spurious_among_matched.append(p_spurious[cells.coupling.getnnz(axis=1 - side) > 0])
    is_near_chance = any(len(p) and p.mean() >= 0.5 for p in spurious_among_matched)
    if is_near_chance:  # labels inferred from a few examples are then often wrong too
        certainties = [np.minimum(certainty, 0.5) for certainty in certainties]
    return Match(
        proposal=proposal,
        rho=final_rho,
        landmark_solution=solution,
        placement=placement,
        cell_solution=cells,
        novelties=novelties,
        certainties=certainties,
        is_near_chance=is_near_chance,
    ).with_coupling(cells.coupling, overlap.max_novelty)


class _LastRound(NamedTuple):
    """The outcome among the landmarks. Unpack it at once, or it keeps the large joint points alive."""

    proposal: Proposal
    rho: float
    solution: GromovWassersteinResult
    placement: Placement
    novelties: list[np.ndarray]  # for each side's landmarks


def _match_landmarks(
    spaces: tuple[Space, Space], evidence: Evidence, user_rho: float | None, overlap: Overlap
) -> _LastRound:
    """Propose pairs, solve sGW, and let the evidence learn from what was matched, by turns."""
    for n_rounds_left in reversed(range(N_ROUNDS)):
        proposal = evidence.propose()
        rho = proposal.rho if user_rho is None else user_rho
        solution = proposal.problem.solve(rho)
        novelties = [_novelty(space, side, proposal, solution.coupling) for side, space in enumerate(spaces)]
        if user_rho is None and proposal.ceilings is not None:
            novelties = list(map(np.minimum, novelties, proposal.ceilings))
        matched = [overlap.admits(novelty) for novelty in novelties]
        if not n_rounds_left or (refined := evidence.refined(matched)) is None:
            break
        evidence = refined
    placement = evidence.place(solution.coupling)
    return _LastRound(proposal=proposal, rho=rho, solution=solution, placement=placement, novelties=novelties)


def _spurious_probabilities(space: Space, side: int, chance: float, priors: Priors) -> np.ndarray:
    """Return how likely each cell's match is an accident: `chance`, unless a label or known pair decides."""
    has_pair = np.isin(np.arange(len(space.landmarks)), space.landmark_of_cell[priors.pairs[:, side]])
    # Far means that its walk reaches a known pair less often than its own share of the cells.
    is_far_from_pairs = space.diffuse(1.0 * has_pair) < space.weights
    by_fit = chance * space.to_cells(is_far_from_pairs)
    if priors.classes is None:
        return by_fit
    by_label = 0 if priors.class_confidences is None else 1 - priors.class_confidences[side]
    return np.where(priors.classes[side] >= 0, by_label, by_fit)


def _novelty(space: Space, side: int, proposal: Proposal, plan: np.ndarray) -> np.ndarray:
    """Return, for each landmark, the greater of the evidence's novelty and a grade of the mass rho dropped.

    A landmark dropped from the midst of matched ones is noise; a population dropped whole has no counterpart.
    """
    is_proposed = proposal.problem.start.any(axis=1 - side)
    carried_share = plan.sum(axis=1 - side) / np.maximum(proposal.problem.masses()[side], 1e-300)
    dropped = np.where(is_proposed, 1 - np.minimum(carried_share / space.settings.min_mass_kept, 1), 0)
    dropped_share = space.diffuse(dropped) / np.maximum(space.diffuse(is_proposed.astype(float)), 1e-300)
    return np.maximum(proposal.novelties[side], graded(2 * dropped_share))
