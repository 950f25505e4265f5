"""Test whether a population and its partner have the same markers.

A population's *markers* are the features that rise most clearly over the other populations of its side. Its
*retention* is the share of that rise which its partner shows. A changed state keeps its markers however far
it moves, and another type does not.

    rise            = a feature's value - its mean over the other populations
    markers of A    = the few features of highest rise - marker_specificity * their deviation over the others
    shown(A, B)     = Σ min(rise at B, rise at A) / Σ rise at A, over the markers of A
    retention of A  = shown(A, partner) ** (1 - w) * shown(partner, A) ** w, with w the partner's weight
    loss            = the retention of a typical match - retention

Feature values are decoded from the landmarks' positions, so that the data need not be read again.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sgw._method.geometry.neighbors import squared_distances
from sgw._method.geometry.populations import weighted_median
from sgw._method.matching.novelty import AnchoredSides
from sgw._settings import Settings

MAX_CANDIDATES = 500  # features; the markers of every population are among those that vary most
SMALL_PANEL = 100  # features; with fewer, the lack of a feature marks a type too
FEATURES_PER_MARKER = 10  # so that a small panel gives fewer markers
TINY = 1e-9


def marker_decoder(decoder: np.ndarray | None, positions: np.ndarray) -> np.ndarray:
    """Return axes x the features that can be markers. If no features are known, the axes stand in."""
    if decoder is None or decoder.shape[1] < SMALL_PANEL:
        decoder = np.eye(positions.shape[1]) if decoder is None else decoder
        return np.hstack([decoder, -decoder]).astype(np.float32)  # a fall is a rise of the negated feature
    variances = (positions.astype(np.float32) @ decoder).var(axis=0)
    most_variable = np.argsort(-variances, kind="stable")[:MAX_CANDIDATES]
    return decoder[:, most_variable].astype(np.float32)


def marker_columns(scores: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the columns of each row's markers, given rows x features of how clearly each rises."""
    n_markers = int(np.clip(scores.shape[1] // FEATURES_PER_MARKER, 2, settings.n_markers))
    return np.argpartition(-scores, n_markers - 1, axis=1)[:, :n_markers]


@dataclass(frozen=True)
class _Markers:
    """The markers of the population around each of some landmarks."""

    decoders: np.ndarray  # landmarks x markers x axes
    positions: np.ndarray  # landmarks x axes: the centre of each one's population
    backgrounds: np.ndarray  # landmarks x axes: the mean position of the other populations

    @classmethod
    def of(cls, positions: np.ndarray, weights: np.ndarray, decoder: np.ndarray, settings: Settings) -> Self:
        """Find the markers. Row i of `weights` weighs the landmarks that make up landmark i's background."""
        weights = (weights / (weights.sum(axis=1, keepdims=True) + TINY)).astype(np.float32)
        values = positions @ decoder
        means = weights @ values
        deviations = np.sqrt(np.maximum(weights @ values**2 - means**2, 0))
        columns = marker_columns(values - means - settings.marker_specificity * deviations, settings)
        return cls(decoder.T[columns], positions, weights @ positions)

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.decoders[rows], self.positions[rows], self.backgrounds[rows])

    def share_shown_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the share of the markers' rise that is seen at other positions. A surplus does not count."""
        full_rises = np.maximum(self._rises_at(self.positions), TINY)
        shown_rises = np.minimum(self._rises_at(positions), full_rises)
        return np.clip(shown_rises.sum(axis=1) / full_rises.sum(axis=1), TINY, 1)

    def _rises_at(self, positions: np.ndarray) -> np.ndarray:
        """Return landmarks x markers: the value at each landmark's row of `positions`, less background."""
        return np.einsum("lma,la->lm", self.decoders, (positions - self.backgrounds).astype(np.float32))


class MarkerEvidence(NamedTuple):
    """What the markers say of one side's landmarks."""

    retention: np.ndarray
    loss: np.ndarray  # NaN if neither the landmark nor its partner has other populations to rise over
    variety: np.ndarray  # 1 if the side has enough cells of other types to compare them with; 0 if sorted
    partners: np.ndarray  # the nearest landmark of the other side
    is_mutual: np.ndarray  # whether the partner's partner is in the landmark's population


def marker_evidence(
    anchored: AnchoredSides, decoder: np.ndarray, match_probabilities: list[np.ndarray]
) -> list[MarkerEvidence]:
    """Return each side's evidence, given each landmark's probability of a counterpart by distance alone."""
    spaces, settings, weights = anchored.spaces, anchored.settings, anchored.weights
    partners_by_side = _partners(anchored)
    centres = [spaces[side].diffuse(anchored.uncorrected[side]).astype(np.float32) for side in (0, 1)]
    separation = list(map(anchored.separation, centres))  # each landmarks x landmarks, within a side
    evidence = []
    for side, space in enumerate(spaces):
        other, partners = 1 - side, partners_by_side[side]
        # Populations with one partner may be two states of a type, so their differences are no markers.
        other_types = separation[side] * separation[other][np.ix_(partners, partners)]
        markers = _Markers.of(centres[side], other_types * weights[side], decoder, settings)
        other_markers = _Markers.of(centres[other], separation[other] * weights[other], decoder, settings)
        variety = np.minimum(other_types @ space.weights / settings.min_other_types, 1)

        # The partner's markers count for little, unless the side is sorted and so has none of its own.
        partner_weight = np.maximum(settings.partner_markers, 1 - variety)
        shifts = anchored.shifts_by_others[side]
        retention = space.diffuse(_retention(markers, other_markers.take(partners), partner_weight, shifts))
        anchored_weights = anchored.anchored_weights(side)
        typical = _typical_retention(retention, anchored_weights, match_probabilities[side], settings)

        background_share = separation[side] @ weights[side]
        partner_background_share = (separation[other] @ weights[other])[partners]
        has_markers = np.maximum(background_share, partner_background_share) > settings.min_other_types / 2
        loss = np.where(has_markers, typical - retention, np.nan)
        round_trip = partners_by_side[other][partners]
        is_mutual = separation[side][np.arange(len(partners)), round_trip] < 0.5
        evidence.append(
            MarkerEvidence(
                retention=retention, loss=loss, variety=variety, partners=partners, is_mutual=is_mutual
            )
        )
    return evidence


def _partners(anchored: AnchoredSides) -> list[np.ndarray]:
    """Return, for each side's landmarks, the other side's landmark whose population lies nearest."""
    metric = anchored.anchoring.tight_metric
    first, second = anchored.positions(metric)
    first_centres = anchored.spaces[0].diffuse(first @ metric.whitening)
    second_centres = anchored.spaces[1].diffuse(second @ metric.whitening)
    squares = anchored.among_permitted(0, squared_distances(first_centres, second_centres))
    return [squares.argmin(axis=1), squares.argmin(axis=0)]


def _retention(
    markers: _Markers, partner_markers: _Markers, partner_weight: np.ndarray, batch_shifts: np.ndarray
) -> np.ndarray:
    """Return the weighted geometric mean of how much of each other's markers two partners show."""
    # The batch effect may or may not lift the markers, so the better of the two estimates counts.
    estimates = [
        markers.share_shown_at(partner_markers.positions - shifts) ** (1 - partner_weight)
        * partner_markers.share_shown_at(markers.positions + shifts) ** partner_weight
        for shifts in (0, batch_shifts)
    ]
    return np.max(estimates, axis=0)


def _typical_retention(
    retention: np.ndarray, weights: np.ndarray, match_probabilities: np.ndarray, settings: Settings
) -> float:
    """Return the median retention of the likely matches, shrunk towards a prior if there are hardly any."""
    matched_share = weights @ match_probabilities / weights.sum()
    median = weighted_median(retention, weights * match_probabilities + TINY)
    prior, prior_weight = settings.usual_retention, settings.retention_prior_weight
    return float(np.average([median, prior], weights=[matched_share, prior_weight]))
