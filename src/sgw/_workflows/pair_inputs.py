"""Gather what is known of each pair of sides, and run the loop with the evidence that it amounts to."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw._method.embedding.result import Embedding
from sgw._method.geometry.space import Space
from sgw._method.matching.canonical import LinkedSide
from sgw._method.matching.cover import CoverEvidence
from sgw._method.matching.evidence import Evidence
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.inference import with_inferred_labels
from sgw._method.matching.linked import LinkEvidence
from sgw._method.matching.loop import Match, match
from sgw._method.matching.priors import LandmarkPriors, Priors, priors_of_landmarks
from sgw._method.matching.shape.evidence import ShapeEvidence
from sgw._settings import Settings
from sgw._workflows.request import Request


@dataclass(frozen=True)
class PairInputs:
    """What is known of the first side and a further one before they are matched."""

    spaces: tuple[Space, Space]
    units: tuple[float, float]
    priors: Priors
    hints: tuple[LandmarkPriors, LandmarkPriors]
    feature_evidence: FeatureEvidence | None  # None if geometry alone decides

    @classmethod
    def of(
        cls, embedding: Embedding, spaces: list[Space], index: int, request: Request, rng: np.random.Generator
    ) -> Self:
        """Gather them for the further side at `index`."""
        settings = spaces[0].settings
        pair = spaces[0], spaces[index]
        priors = request.priors(embedding.sides, index)
        if embedding.mode != "geometry" or request.search == "gvc":
            priors = priors.with_roots_paired()
        # Many shared features say more of a cell than a few labels far from it do.
        if embedding.has_separate_spaces and request.search == "mass":
            priors = with_inferred_labels(priors, pair, settings)
        hints = priors_of_landmarks(priors, *pair, settings)

        features: FeatureEvidence | None = None
        if (loadings := embedding.loadings) is not None:
            values = embedding.link_values
            linked = [
                LinkedSide(spaces[side], loadings[side], None if values is None else values[side])
                for side in (0, index)
            ]
            are_names = embedding.mode == "shared_features"
            features = LinkEvidence.of_links(linked, hints, request.overlap, rng, are_names=are_names)
        elif embedding.mode != "geometry":
            features = FeatureEvidence.of(pair, hints, request.overlap, embedding.decoder, rng)
        return cls(pair, (embedding.units[0], embedding.units[index]), priors, hints, features)

    def match(self, request: Request, settings: Settings, rng: np.random.Generator) -> Match:
        """Run the loop."""
        evidence: Evidence
        if request.search == "gvc":
            evidence = CoverEvidence(
                self.spaces,
                self.units,
                self.hints,
                self.priors.pairs,
                self.feature_evidence,
                request.rho,
                settings,
            )
        else:
            evidence = self.feature_evidence or ShapeEvidence(
                self.spaces, self.hints, settings, request.overlap.is_full, request.solution, rng
            )
        return match(self.spaces, evidence, self.priors, settings, rho=request.rho, overlap=request.overlap)
