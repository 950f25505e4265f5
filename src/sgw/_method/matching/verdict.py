"""The novelty of a population, from two lines of evidence, each taken on several draws of landmarks.

    p_no_counterpart = expit(intercept + `measures` @ slopes + loss_weight * max(marker loss, 0))
    by_markers       = expit((marker loss - the loss needed at that distance) / loss_blur), with exceptions
    novelty          = min(p_no_counterpart, max(by_markers, distance_only_cap))

The first is a logistic regression on distances, with a small term for the markers added. The second grades
from 0 to 1 how clearly the partner lacks the population's markers (see `markers`). The cap is under a half,
so distance alone makes a population uncertain, and only both make it new. If there are no markers to compare,
or the sides share nothing, only an offset that recurs across populations can cap the novelty.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from sgw._method.geometry.neighbors import means_by_label
from sgw._method.geometry.space import Space
from sgw._method.matching.evidence import graded
from sgw._method.matching.markers import SMALL_PANEL, MarkerEvidence, marker_decoder, marker_evidence
from sgw._method.matching.novelty import AnchoredSides
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

MAX_NOVELTY = 0.999  # so that `max_novelty=1` leaves nothing out for its measures alone


@dataclass(frozen=True)
class NoveltyScores:
    """The two lines of evidence on one side's landmarks."""

    p_no_counterpart: np.ndarray
    ceiling: np.ndarray  # the most novelty that the markers allow: max(by_markers, distance_only_cap)

    @property
    def novelty(self) -> np.ndarray:
        """The probability that each landmark's population has no counterpart."""
        return np.minimum(self.p_no_counterpart, self.ceiling)

    def overruled(self, has_counterpart: np.ndarray, has_no_counterpart: np.ndarray) -> Self:
        """Set the novelty to 0 or 1 where it is known for sure. If both are marked, it is 0."""
        p_no_counterpart = np.where(has_no_counterpart, 1, self.p_no_counterpart) * ~has_counterpart
        ceiling = np.where(has_no_counterpart, 1, self.ceiling)
        return type(self)(p_no_counterpart, ceiling)


def verdicts(draws: list[AnchoredSides], decoder: np.ndarray | None) -> list[NoveltyScores]:
    """Return each side's verdict on the landmarks of the first draw. `decoder` is axes x features."""
    settings, spaces = draws[0].settings, draws[0].spaces
    centred_positions = np.vstack([space.positions - space.positions.mean(axis=0) for space in spaces])
    decoder = marker_decoder(decoder, centred_positions)
    evidence_by_draw = thread_map(lambda draw: _evidence(draw, decoder), draws)
    are_unrelated = _are_sides_unrelated(evidence_by_draw, settings)
    is_small_panel = decoder.shape[1] < SMALL_PANEL

    def verdict_of(side: int) -> NoveltyScores:
        # The draws have different landmarks but one sample of cells, so they are combined cell by cell.
        distance_grades, marker_grades = [], []  # draws x sampled cells
        for draw, evidence in zip(draws, evidence_by_draw, strict=True):
            members = draw.spaces[side].landmark_of_sampled
            distance_grades.append(evidence[side].p_no_counterpart[members])
            marker_grades.append(_by_markers(draw, evidence, side, is_small_panel, are_unrelated)[members])
        # Markers count as lacking only if every draw finds so; otherwise the population is uncertain.
        cell_grades = np.column_stack([np.mean(distance_grades, axis=0), np.min(marker_grades, axis=0)])
        p_no_counterpart, by_markers = means_by_label(cell_grades, spaces[side].landmark_of_sampled).T
        return NoveltyScores(
            np.minimum(p_no_counterpart, MAX_NOVELTY), np.maximum(by_markers, settings.distance_only_cap)
        )

    return [verdict_of(0), verdict_of(1)]


class _Evidence(NamedTuple):
    """What one draw finds of one side's landmarks. The first two are columns of `AnchoredSides.measures`."""

    excess: np.ndarray
    cosine_squared: np.ndarray
    markers: MarkerEvidence
    p_no_counterpart: np.ndarray


def _evidence(anchored: AnchoredSides, decoder: np.ndarray) -> list[_Evidence]:
    """Measure both sides' distances and markers in one draw."""
    settings = anchored.settings
    measures = [anchored.measures(side) for side in (0, 1)]
    intercept, *slopes = settings.novelty_weights
    log_odds = [intercept + measures[side] @ slopes for side in (0, 1)]
    match_probabilities = [expit(-log_odds[side]) for side in (0, 1)]
    evidence = []
    for side, markers in enumerate(marker_evidence(anchored, decoder, match_probabilities)):
        excess, cosine_squared, _ = measures[side].T
        marker_loss = np.fmax(markers.loss, 0)  # `fmax` turns NaN, for no markers, into 0
        p_no_counterpart = expit(log_odds[side] + settings.loss_weight * marker_loss)
        evidence.append(_Evidence(excess, cosine_squared, markers, p_no_counterpart))
    return evidence


def _are_sides_unrelated(draws: list[list[_Evidence]], settings: Settings) -> bool:
    """Tell whether even the best pair of populations is unlike. Then there is no typical loss to go by."""
    least_distance = np.mean([np.sqrt(min(side.cosine_squared.min() for side in draw)) for draw in draws])
    best_retention = np.mean([min(side.markers.retention.max() for side in draw) for draw in draws])
    return bool(best_retention < settings.min_retention or least_distance > settings.max_cosine_distance)


def _by_markers(
    anchored: AnchoredSides, evidence: list[_Evidence], side: int, is_small_panel: bool, are_unrelated: bool
) -> np.ndarray:
    """Grade from 0 to 1 how clearly each landmark's partner lacks its markers; a half at a margin of 0."""
    settings, other = anchored.settings, 1 - side
    markers = evidence[side].markers
    partners = markers.partners
    margin = _loss_margin(evidence[side], settings)

    # Two far populations that are each other's partner share a verdict, or one would be mismatched.
    is_far_pair = markers.is_mutual & (evidence[other].p_no_counterpart[partners] >= 0.5)
    partner_margin = _loss_margin(evidence[other], settings)[partners]
    margin = np.where(is_far_pair, (margin + partner_margin) / 2, margin)
    retention = np.maximum(markers.retention, is_far_pair * evidence[other].markers.retention[partners])

    margin = margin - _small_partner_allowance(anchored.spaces[other], settings)[partners]
    # A population that keeps nearly all its markers is not new, however far it lies. In a small panel
    # it has so few that another type can share them all.
    if not is_small_panel:
        margin = np.minimum(margin, settings.max_retention - retention)
    # A grade of 1 puts no cap on what distance says.
    grades = np.where(np.isnan(margin) | are_unrelated, 1, expit(margin / settings.loss_blur))
    # An offset that recurs in other populations marks a sample's state of a known type.
    grades *= 1 - graded(anchored.sample_effects[side].recurrence / settings.state_recurrence)
    return grades


def _loss_margin(evidence: _Evidence, settings: Settings) -> np.ndarray:
    """Return each population's marker loss, less the loss that it needs to be new; NaN without markers."""
    # A sorted side has no usual distance for a population to exceed.
    excess = evidence.excess * np.minimum(2 * evidence.markers.variety, 1)
    remoteness = excess + settings.cosine_weight * evidence.cosine_squared**2
    # The further a population lies, the fewer markers it need lack.
    needed_loss = np.interp(remoteness, settings.remoteness_steps, settings.needed_losses)
    return np.asarray(evidence.markers.loss - needed_loss)


def _small_partner_allowance(space: Space, settings: Settings) -> np.ndarray:
    """Return the loss that sampling explains, for each landmark as a partner. It falls with the root of n."""
    n_cells = np.minimum(space.population_shares * len(space.points), settings.large_partner)
    return settings.small_partner_loss * (np.sqrt(settings.large_partner / n_cells) - 1)
