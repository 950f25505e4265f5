"""Couple the landmarks by turns of proposing pairs, solving sGW and refitting. Then couple the cells."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from sgw._method.geometry.space import Space
from sgw._method.matching.evidence import Evidence, Overlap, Placement, Proposal, graded
from sgw._method.matching.priors import Priors
from sgw._method.matching.recovery import Recovery, recover
from sgw._settings import Settings
from sgw.ot import GromovWassersteinResult

N_ROUNDS = 2


@dataclass(frozen=True)
class Match:
    """Everything found about two spaces."""

    proposal: Proposal
    rho: float
    landmarks: GromovWassersteinResult
    placement: Placement
    cells: Recovery
    novelties: list[np.ndarray]  # for each cell, from 0 to 1
    certainties: list[np.ndarray]
    is_near_chance: bool

    @property
    def is_ambiguous(self) -> bool:
        """Whether it is not to be relied on: another alignment fits as well, or none fits."""
        return self.placement.rivals.is_close or self.is_near_chance

    def with_coupling(self, coupling: sparse.csr_matrix, max_novelty: float) -> Self:
        """Return the match with this coupling. A cell left out is at least as novel as the limit."""
        limit = max(max_novelty, 0.5)
        novelties = [
            np.maximum(novelty, limit * (coupling.getnnz(axis=1 - side) == 0), dtype=np.float32)
            for side, novelty in enumerate(self.novelties)
        ]
        return replace(self, cells=replace(self.cells, coupling=coupling), novelties=novelties)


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
    proposal, bound, landmarks, placement, novelties = match_landmarks(spaces, evidence, rho, overlap)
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
    certainties, flukes = [], []
    for side, space in enumerate(spaces):
        left_out, agreements = cells.coupling.getnnz(axis=1 - side) == 0, placement.rivals.agreements
        flukes.append(_fluke(space, side, placement.chance, priors))
        certainty = (1 - flukes[side]) * (1 - novelties[side] * (not overlap.is_full))
        certainty = certainty * (1 if agreements is None else space.to_cells(agreements[side]))
        certainties.append(np.clip(certainty, 0, 1, dtype=np.float32))
        flukes[side] = flukes[side][~left_out]
    is_near_chance = any(len(fluke) and fluke.mean() >= 0.5 for fluke in flukes)
    if is_near_chance:  # labels inferred from a few examples are then often wrong too
        certainties = [np.minimum(certainty, 0.5) for certainty in certainties]
    found = Match(proposal, bound, landmarks, placement, cells, novelties, certainties, is_near_chance)
    return found.with_coupling(cells.coupling, overlap.max_novelty)


def match_landmarks(
    spaces: tuple[Space, Space], evidence: Evidence, rho: float | None, overlap: Overlap
) -> tuple[Proposal, float, GromovWassersteinResult, Placement, list[np.ndarray]]:
    """Return the last proposal, its bound and solution, the cells' places, and the landmarks' novelties."""
    for rounds_left in reversed(range(N_ROUNDS)):
        proposal = evidence.propose()
        bound = proposal.rho if rho is None else rho
        landmarks = proposal.problem.solve(bound)
        novelties = [_novelty(space, side, proposal, landmarks.coupling) for side, space in enumerate(spaces)]
        if rho is None and proposal.ceilings is not None:
            novelties = list(map(np.minimum, novelties, proposal.ceilings))
        matched = [overlap.admits(novelty) for novelty in novelties]
        if not rounds_left or (refined := evidence.refined(matched)) is None:
            break
        evidence = refined
    return proposal, bound, landmarks, evidence.place(landmarks.coupling), novelties


def _fluke(space: Space, side: int, chance: float, priors: Priors) -> np.ndarray:
    """Return how likely each cell's match is an accident: by the fit, unless a label or pair decides."""
    paired = np.isin(np.arange(len(space.landmarks)), space.members[priors.pairs[:, side]])
    flukes = chance * space.to_cells(space.diffuse(1.0 * paired) < space.weights)
    if priors.classes is None:
        return flukes
    doubts = 0 if priors.sureness is None else 1 - priors.sureness[side]
    return np.where(priors.classes[side] >= 0, doubts, flukes)


def _novelty(space: Space, side: int, proposal: Proposal, plan: np.ndarray) -> np.ndarray:
    """Return, for each landmark, the greater of the evidence's novelty and a grade of the mass rho dropped.

    A landmark dropped from the midst of matched ones is noise; a population dropped whole has no counterpart.
    """
    proposed = proposal.problem.start.any(axis=1 - side)
    carried = plan.sum(axis=1 - side) / np.maximum(proposal.problem.masses()[side], 1e-300)
    dropped = np.where(proposed, 1 - np.minimum(carried / space.settings.least_mass_kept, 1), 0)
    dropped = space.diffuse(dropped) / np.maximum(space.diffuse(proposed.astype(float)), 1e-300)
    return np.maximum(proposal.novelties[side], graded(2 * dropped))
