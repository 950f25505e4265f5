"""Evidence from a few linked features, which each side's own features sharpen."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sgw._method.geometry.space import Space
from sgw._method.matching.canonical import LinkedSpace, agreement, joint_points, standardised, weighted
from sgw._method.matching.evidence import Overlap, Placement, graded
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.priors import Hints, forbidden
from sgw._settings import Settings


@dataclass(frozen=True)
class LinkEvidence(FeatureEvidence):
    """The evidence of features, in a space that the links and the own features span together."""

    @classmethod
    def of_links(
        cls,
        spaces: tuple[Space, Space],
        values: tuple[np.ndarray, np.ndarray],
        hints: tuple[Hints, Hints],
        settings: Settings,
        overlap: Overlap,
    ) -> Self:
        """Take the values as they are, unless the links agree clearly better once standardised."""
        sides = [LinkedSpace(*own).denoised() for own in zip(spaces, values, strict=True)]
        options = weighted(sides), weighted(standardised(sides))
        agreements = [agreement(own, settings) for own in options]
        chosen = int(agreements[1] > agreements[0] + settings.units_margin)
        first, second = joint_points(options[chosen], forbidden(*hints, settings), settings)
        placed = replace(spaces[0], points=first), replace(spaces[1], points=second)
        chance = graded(np.array(settings.least_agreement / max(*agreements, 1e-3)) ** 2)
        return replace(cls.of(placed, hints, settings, overlap), chance=float(chance))

    def place(self, plan: np.ndarray) -> Placement:
        """Place the cells as features do. The space is this pair's alone, so no other side can share it."""
        framed = [space.points for space in self.spaces]
        return replace(super().place(plan), framed=framed, corrected_points=None)
