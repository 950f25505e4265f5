"""Evidence from links between two sides that each have their own structure."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sgw._method.matching.canonical import LinkedSide, joint_points
from sgw._method.matching.evidence import Overlap, Placement
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.priors import Hints, forbidden
from sgw._method.matching.profiles import held_out_agreement
from sgw._runtime.log import info
from sgw._settings import Settings


@dataclass(frozen=True)
class LinkEvidence(FeatureEvidence):
    """The evidence of features, in a space that is built for the pair from the links."""

    @classmethod
    def of_links(
        cls, sides: list[LinkedSide], hints: tuple[Hints, Hints], settings: Settings, overlap: Overlap
    ) -> Self:
        """Build that space, and test the links against chance. Each side keeps its own graph."""
        first, second = joint_points(sides, forbidden(*hints, settings), settings)
        spaces = replace(sides[0].space, points=first), replace(sides[1].space, points=second)
        agreement = held_out_agreement(sides[0].link_profiles, sides[1].link_profiles, settings)
        info(f"held-out links correlate at {agreement.correlation:.2f} (z = {agreement.z_score:.1f})")
        return replace(cls.of(spaces, hints, settings, overlap), chance=agreement.chance(settings))

    def place(self, plan: np.ndarray) -> Placement:
        """Place the cells as features do. The space is this pair's alone, so no other side can share it."""
        framed = [space.points for space in self.spaces]
        return replace(super().place(plan), framed=framed, corrected_points=None)
