"""Test whether a population and its partner have the same markers.

A population's *markers* are the features that rise most clearly over the other populations of its side. Its
*retention* is the share of that rise which its partner shows. A changed state keeps its markers however far
it moves, and another type does not.

Feature values are decoded from the landmarks' positions, so that the data need not be read again.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import weighted_median
from sgw._method.matching.novelty import Comparison
from sgw._settings import Settings

MOST_FEATURES = 500  # the markers of every population are among those that vary most
FEW_FEATURES = 100  # in a smaller panel, the lack of a feature marks a type too
FEATURES_A_MARKER = 10
TINY = 1e-9


def marker_decoder(decoder: np.ndarray | None, positions: np.ndarray) -> np.ndarray:
    """Return axes x the features that can be markers. If no features are known, the axes stand in."""
    if decoder is None or decoder.shape[1] < FEW_FEATURES:
        decoder = np.eye(positions.shape[1]) if decoder is None else decoder
        return np.hstack([decoder, -decoder]).astype(np.float32)
    variances = (positions.astype(np.float32) @ decoder).var(axis=0)
    return decoder[:, np.argsort(-variances, kind="stable")[:MOST_FEATURES]].astype(np.float32)


def leading(scores: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the columns of each row's markers, given rows x features of how clearly each rises."""
    count = int(np.clip(scores.shape[1] // FEATURES_A_MARKER, 2, settings.n_markers))
    return np.argpartition(-scores, count - 1, axis=1)[:, :count]


@dataclass(frozen=True)
class _Markers:
    """The markers of the population around each of some landmarks."""

    decoders: np.ndarray  # landmarks x markers x axes
    positions: np.ndarray  # of the populations
    backgrounds: np.ndarray  # the mean position of the other populations

    @classmethod
    def of(cls, positions: np.ndarray, others: np.ndarray, decoder: np.ndarray, settings: Settings) -> Self:
        """Find the markers. Each row of `others` weighs the landmarks of the other populations."""
        others = (others / (others.sum(axis=1, keepdims=True) + TINY)).astype(np.float32)
        values = positions @ decoder
        means = others @ values
        deviations = np.sqrt(np.maximum(others @ values**2 - means**2, 0))
        columns = leading(values - means - settings.marker_specificity * deviations, settings)
        return cls(decoder.T[columns], positions, others @ positions)

    def at(self, rows: np.ndarray) -> Self:
        return type(self)(self.decoders[rows], self.positions[rows], self.backgrounds[rows])

    def retention_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the share of the markers' rise that is seen at other positions. A surplus does not count."""
        full, shown = (
            np.einsum("lma,la->lm", self.decoders, (ends - self.backgrounds).astype(np.float32))
            for ends in (self.positions, positions)
        )
        full = np.maximum(full, TINY)
        return np.clip(np.minimum(shown, full).sum(axis=1) / full.sum(axis=1), TINY, 1)


class MarkerEvidence(NamedTuple):
    """What the markers say of one side's landmarks."""

    retention: np.ndarray
    loss: np.ndarray  # the retention of a typical match, less theirs; NaN if neither side has markers
    contrast: np.ndarray  # 1 if the side has enough cells of other types to compare them with; 0 if sorted
    partners: np.ndarray  # on the other side
    is_mutual: np.ndarray  # whether that landmark's partner is in the same population as they are


def marker_evidence(
    comparison: Comparison, decoder: np.ndarray, trusted: list[np.ndarray]
) -> list[MarkerEvidence]:
    """Return each side's evidence. `trusted` is each landmark's probability of having a counterpart."""
    spaces, settings, partners = comparison.spaces, comparison.settings, _partners(comparison)
    positions = [spaces[side].diffuse(comparison.unmoved[side]).astype(np.float32) for side in (0, 1)]
    apart = list(map(comparison.apartness, positions))
    evidence = []
    for side, space in enumerate(spaces):
        other, partner = 1 - side, partners[side]
        # Populations with one partner may be two states of a type, so their differences are no markers.
        other_types = apart[side] * apart[other][np.ix_(partner, partner)]
        markers = _Markers.of(positions[side], other_types * comparison.weights[side], decoder, settings)
        of_partners = _Markers.of(
            positions[other], apart[other] * comparison.weights[other], decoder, settings
        ).at(partner)
        contrast = np.minimum(other_types @ space.weights / settings.least_contrast, 1)

        # The partner's markers count for little, unless the side is sorted and so has none of its own.
        weight = np.maximum(settings.partner_markers, 1 - contrast)
        # The batch effect may or may not lift the markers, so the better of the two estimates counts.
        estimates = [
            markers.retention_at(of_partners.positions - shifts) ** (1 - weight)
            * of_partners.retention_at(markers.positions + shifts) ** weight
            for shifts in (0, comparison.shifts_by_others[side])
        ]
        retention = space.diffuse(np.max(estimates, axis=0))
        typical = _typical(retention, comparison.anchored_weights(side), trusted[side], settings)
        others_share = np.maximum(
            apart[side] @ comparison.weights[side], (apart[other] @ comparison.weights[other])[partner]
        )
        has_markers = others_share > settings.least_contrast / 2
        loss = np.where(has_markers, typical - retention, np.nan)
        is_mutual = apart[side][np.arange(len(partner)), partners[other][partner]] < 0.5
        evidence.append(MarkerEvidence(retention, loss, contrast, partner, is_mutual))
    return evidence


def _partners(comparison: Comparison) -> list[np.ndarray]:
    """Return, for each side's landmarks, the other side's whose population lies nearest to theirs."""
    close = comparison.anchoring.close
    first, second = (
        space.diffuse(positions @ close.whitening)
        for space, positions in zip(comparison.spaces, comparison.positions(close), strict=True)
    )
    squares = comparison.among_permitted(0, squared_distances(first, second))
    return [squares.argmin(axis=1), squares.argmin(axis=0)]


def _typical(retention: np.ndarray, weights: np.ndarray, trusted: np.ndarray, settings: Settings) -> float:
    """Return the retention of a typical match. If hardly any match is trusted, a prior takes its place."""
    support = weights @ trusted / weights.sum()
    median = weighted_median(retention, weights * trusted + TINY)
    return float(
        np.average([median, settings.usual_retention], weights=[support, settings.retention_prior_weight])
    )
