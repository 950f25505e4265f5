"""Choose between the shared space and links, by how held-out features agree.

The shared space assumes one scale for both sides, and so is best at finding what a side lacks. Where
each feature has its own scale on each side, it fails: it leaves out populations that belong together, or
pairs them at random. The features then serve better as links.

Unrelated populations of one assay look much like that, so two things must hold. Held-out features must show
that the shared space errs. And they must not be what one assay gives: there the features' *levels*, their
means among the matched cells, agree fairly well, and better than the contrasts between populations do.
"""

from dataclasses import replace

import numpy as np

from sgw._input.sides import MIN_CELLS
from sgw._method.embedding.linked import rough_loadings
from sgw._method.embedding.loadings import merge_links
from sgw._method.embedding.result import Embedding, Measurements
from sgw._method.matching.evidence import graded
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.profiles import Agreement, LinkProfiles, held_out_agreement
from sgw._settings import Settings


def better_as_links(
    embedding: Embedding, evidences: list[FeatureEvidence], settings: Settings
) -> Measurements | None:
    """Return the features behind a shared space if they serve better as links for any further side.

    `evidences` hold each further side with the first, in the shared space.
    """
    measurements = embedding.measurements
    if measurements is None:
        return None
    expressions, links = measurements.expressions, measurements.links
    # A few features cannot be held out by halves, and scaled ones have no levels to compare.
    is_scaled = any(side.scale.kind == "centred" for side in expressions)
    is_tiny = min(map(len, embedding.points)) < MIN_CELLS
    if len(links.factors) <= settings.max_cellwise_links or is_scaled or is_tiny:
        return None
    merged = merge_links(expressions, links, settings)
    means = [side.standard_means(expression) for side, expression in zip(merged, expressions, strict=True)]
    loadings = None
    for index, evidence in enumerate(evidences, start=1):
        # For each side's landmarks, from 0 to 1: how far the shared space doubts that they have a match.
        doubts = [graded(verdict.p_no_counterpart / settings.doubted_from) for verdict in evidence.verdicts]
        doubted_share = min(
            space.weights @ doubt for space, doubt in zip(evidence.spaces, doubts, strict=True)
        )
        overall_levels = np.corrcoef(means[0], means[index])[0, 1]
        is_doubted = doubted_share > settings.min_rescued
        sufficient_levels = settings.same_levels if is_doubted else settings.min_levels
        if overall_levels > sufficient_levels:
            continue  # nothing is amiss, which spares most pairs the test
        loadings = loadings or rough_loadings(embedding, expressions, merged)
        first, second = map(LinkProfiles.of, evidence.spaces, (loadings[0], loadings[index]))
        agreement = held_out_agreement(first, second, settings)
        if agreement.chance(settings) >= 0.5:
            continue  # as links, the features agree no better than by chance

        rescued = agreement.plan * np.outer(*doubts)  # the links' matches between doubted landmarks
        drops_true_pairs = (
            rescued.sum() > settings.min_rescued and _support(rescued, agreement) > settings.rescued_support
        )
        if agreement.levels < settings.min_levels:
            anchors = evidence.anchored.anchoring.weights
            if drops_true_pairs or _support(anchors, agreement) < settings.anchor_support:
                return replace(measurements, mode="links")  # the sides are two assays
        elif drops_true_pairs and agreement.correlation > settings.contrasts_to_levels * agreement.levels:
            return measurements  # the scales are near enough for later steps to compare the values
    return None


def _support(pairs: np.ndarray, agreement: Agreement) -> float:
    """Return how well held-out features support weighted pairs of landmarks; 1 for the links' own pairs."""
    typical = np.vdot(agreement.plan, agreement.pair_correlations)
    return float(np.vdot(pairs, agreement.pair_correlations) / max(pairs.sum() * typical, 1e-12))
