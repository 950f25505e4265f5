"""The novelty of a population, from two lines of evidence, each taken on several draws of landmarks.

    by_distance = expit(intercept + `Comparison.measures` @ slopes + loss_weight * max(marker loss, 0))
    by_markers  = expit((marker loss - the loss needed at that distance) / loss_blur), with some exceptions
    novelty     = min(by_distance, max(by_markers, distance_only_cap))

`by_distance` is a logistic regression for having no counterpart, with a term for the markers added.
`by_markers` grades from 0 to 1 how clearly the partner lacks the population's markers (see `markers`).
The cap is under a half, so distance alone makes a population uncertain, and only both make it new.
If there are no markers to compare, or the sides share nothing, distance alone decides.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from sgw._method.geometry.neighbors import means_by_label
from sgw._method.geometry.space import Space
from sgw._method.matching.evidence import graded
from sgw._method.matching.markers import SMALL_PANEL, MarkerEvidence, marker_decoder, marker_evidence
from sgw._method.matching.novelty import Comparison
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

MAX_NOVELTY = 0.999  # so that `max_novelty=1` leaves nothing out for its measures alone


@dataclass(frozen=True)
class Verdict:
    """The two lines of evidence on one side's landmarks."""

    by_distance: np.ndarray
    ceiling: np.ndarray  # the most novelty that the markers allow: max(by_markers, distance_only_cap)

    @property
    def novelty(self) -> np.ndarray:
        """The probability that each landmark's population has no counterpart."""
        return np.minimum(self.by_distance, self.ceiling)

    def overruled(self, has_counterpart: np.ndarray, has_no_counterpart: np.ndarray) -> Self:
        """Set the novelty to 0 or 1 where it is known for sure. If both are marked, it is 0."""
        by_distance = np.where(has_no_counterpart, 1, self.by_distance) * ~has_counterpart
        ceiling = np.where(has_no_counterpart, 1, self.ceiling)
        return type(self)(by_distance, ceiling)


def verdicts(draws: list[Comparison], decoder: np.ndarray | None) -> list[Verdict]:
    """Return each side's verdict on the landmarks of the first draw. `decoder` is axes x features."""
    settings, spaces = draws[0].settings, draws[0].spaces
    centred_positions = np.vstack([space.positions - space.positions.mean(axis=0) for space in spaces])
    decoder = marker_decoder(decoder, centred_positions)
    evidence_by_draw = thread_map(lambda draw: _evidence(draw, decoder), draws)
    are_unrelated = _are_sides_unrelated(evidence_by_draw, settings)
    is_small_panel = decoder.shape[1] < SMALL_PANEL

    def verdict_of(side: int) -> Verdict:
        # The draws have different landmarks but one sample of cells, so they are combined cell by cell.
        sample = spaces[side].sample
        distance_grades, marker_grades = [], []  # draws x sampled cells
        for draw, evidence in zip(draws, evidence_by_draw, strict=True):
            members = draw.spaces[side].members[sample]
            distance_grades.append(evidence[side].by_distance[members])
            marker_grades.append(_by_markers(draw, evidence, side, is_small_panel, are_unrelated)[members])
        # Markers count as lacking only if every draw finds so; otherwise the population is uncertain.
        cell_grades = np.column_stack([np.mean(distance_grades, axis=0), np.min(marker_grades, axis=0)])
        by_distance, by_markers = means_by_label(cell_grades, spaces[side].members[sample]).T
        return Verdict(
            np.minimum(by_distance, MAX_NOVELTY), np.maximum(by_markers, settings.distance_only_cap)
        )

    return [verdict_of(0), verdict_of(1)]


class _Evidence(NamedTuple):
    """What one draw finds of one side's landmarks. The first two are columns of `Comparison.measures`."""

    excess: np.ndarray
    cosine_squared: np.ndarray
    markers: MarkerEvidence
    by_distance: np.ndarray


def _evidence(comparison: Comparison, decoder: np.ndarray) -> list[_Evidence]:
    """Measure both sides' distances and markers in one draw."""
    settings = comparison.settings
    measures = [comparison.measures(side) for side in (0, 1)]
    intercept, *slopes = settings.novelty_weights
    log_odds = [intercept + measures[side] @ slopes for side in (0, 1)]
    match_probabilities = [expit(-log_odds[side]) for side in (0, 1)]
    evidence = []
    for side, markers in enumerate(marker_evidence(comparison, decoder, match_probabilities)):
        excess, cosine_squared, _ = measures[side].T
        marker_loss = np.fmax(markers.loss, 0)  # `fmax` turns NaN, for no markers, into 0
        by_distance = expit(log_odds[side] + settings.loss_weight * marker_loss)
        evidence.append(_Evidence(excess, cosine_squared, markers, by_distance))
    return evidence


def _are_sides_unrelated(draws: list[list[_Evidence]], settings: Settings) -> bool:
    """Tell whether even the best pair of populations is unlike. Then there is no typical loss to go by."""
    least_distance = np.mean([np.sqrt(min(side.cosine_squared.min() for side in draw)) for draw in draws])
    best_retention = np.mean([min(side.markers.retention.max() for side in draw) for draw in draws])
    return bool(best_retention < settings.min_retention or least_distance > settings.max_cosine_distance)


def _by_markers(
    comparison: Comparison, evidence: list[_Evidence], side: int, is_small_panel: bool, are_unrelated: bool
) -> np.ndarray:
    """Grade from 0 to 1 how clearly each landmark's partner lacks its markers; a half at a margin of 0."""
    settings, other = comparison.settings, 1 - side
    markers = evidence[side].markers
    partners = markers.partners
    margin = _loss_margin(evidence[side], settings)

    # Two far populations that are each other's partner share a verdict, or one would be mismatched.
    is_far_pair = markers.is_mutual & (evidence[other].by_distance[partners] >= 0.5)
    partner_margin = _loss_margin(evidence[other], settings)[partners]
    margin = np.where(is_far_pair, (margin + partner_margin) / 2, margin)
    retention = np.maximum(markers.retention, is_far_pair * evidence[other].markers.retention[partners])

    margin = margin - _small_partner_allowance(comparison.spaces[other], settings)[partners]
    # A population that keeps nearly all its markers is not new, however far it lies. In a small panel
    # it has so few that another type can share them all.
    if not is_small_panel:
        margin = np.minimum(margin, settings.max_retention - retention)
    # A grade of 1 leaves the verdict to distance alone.
    grades = np.where(np.isnan(margin) | are_unrelated, 1, expit(margin / settings.loss_blur))
    # An offset that recurs in other populations marks a sample's state of a known type.
    grades *= 1 - graded(comparison.sample_effects[side].recurrence / settings.state_recurrence)
    return grades


def _loss_margin(evidence: _Evidence, settings: Settings) -> np.ndarray:
    """Return each population's marker loss, less the loss that it needs to be new; NaN without markers."""
    # A sorted side has no usual distance for a population to exceed.
    excess = evidence.excess * np.minimum(2 * evidence.markers.contrast, 1)
    remoteness = excess + settings.cosine_weight * evidence.cosine_squared**2
    # The further a population lies, the fewer markers it need lack.
    needed_loss = np.interp(remoteness, settings.remoteness_steps, settings.needed_losses)
    return np.asarray(evidence.markers.loss - needed_loss)


def _small_partner_allowance(space: Space, settings: Settings) -> np.ndarray:
    """Return the loss that sampling explains, for each landmark as a partner. It falls with the root of n."""
    n_cells = np.minimum(space.population_shares * len(space.points), settings.large_partner)
    return settings.small_partner_loss * (np.sqrt(settings.large_partner / n_cells) - 1)
