"""Evidence from links between two sides that each have their own structure."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sgw._method.geometry.space import Space
from sgw._method.matching.canonical import LinkedSide, joint_points
from sgw._method.matching.evidence import Overlap, Placement
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.priors import LandmarkPriors, forbidden
from sgw._method.matching.profiles import held_out_agreement
from sgw._runtime.log import info

RIDGE = 0.01  # of the mean variance; the last canonical axes hardly vary


@dataclass(frozen=True)
class LinkEvidence(FeatureEvidence):
    """The evidence of features, in a space that is built for the pair from the links."""

    has_unfitted_space = False

    @classmethod
    def of_links(
        cls,
        sides: list[LinkedSide],
        hints: tuple[LandmarkPriors, LandmarkPriors],
        overlap: Overlap,
        rng: np.random.Generator,
        *,
        are_names: bool,
    ) -> Self:
        """Build that space, and test the links against chance. Each side keeps its own graph.

        `are_names` says that the links are shared names, and that nobody vouches for the sides being related.
        """
        settings = sides[0].space.settings
        first, second = joint_points(sides, forbidden(*hints, settings), settings)
        spaces = replace(sides[0].space, points=first), replace(sides[1].space, points=second)
        agreement = held_out_agreement(sides[0].link_profiles, sides[1].link_profiles, settings)
        info(f"held-out links correlate at {agreement.correlation:.2f} (z = {agreement.z_score:.1f})")
        evidence = cls.of(spaces, hints, overlap, _decoder(spaces, sides), rng)
        is_suspect = are_names and sides[0].values is None and agreement.suggests_unrelated_tissues(settings)
        return replace(evidence, chance=max(agreement.chance(settings), 0.5 * is_suspect))

    def place(self, plan: np.ndarray) -> Placement:
        """Place the cells as features do. The space is this pair's alone, so no other side can share it."""
        compared_points = [space.points for space in self.spaces]
        return replace(super().place(plan), compared_points=compared_points, corrected_points=None)


def _decoder(spaces: tuple[Space, Space], sides: list[LinkedSide]) -> np.ndarray:
    """Regress the landmarks' link values on their joint positions, by ridge, with each side centred."""
    positions = np.vstack([_centred(space.positions) for space in spaces])
    values = np.vstack([_centred(side.space.positions) @ side.loadings.centred_slopes for side in sides])
    gram = positions.T @ positions
    gram += (RIDGE * np.trace(gram) / len(gram) + 1e-12) * np.eye(len(gram))
    return np.linalg.solve(gram, positions.T @ values).astype(np.float32)


def _centred(positions: np.ndarray) -> np.ndarray:
    return positions - positions.mean(axis=0)
