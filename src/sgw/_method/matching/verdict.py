"""The novelty of a population, from two lines of evidence, each taken on several draws of landmarks.

    far     = the probability that it has no counterpart, by how far it lies from the other side:
              expit(intercept + `Comparison.measures` @ slopes + loss_weight * max(marker loss, 0))
    lacking = the grade to which its partner lacks its markers
    novelty = min(far, max(lacking, most_doubt))

`most_doubt` is under a half, so distance alone makes a population uncertain, and only both make it new.
If there are no markers to compare, or the sides share nothing, distance alone decides.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from sgw._method.geometry.neighbors import means_by_label
from sgw._method.geometry.space import Space
from sgw._method.matching.evidence import graded
from sgw._method.matching.markers import FEW_FEATURES, MarkerEvidence, marker_decoder, marker_evidence
from sgw._method.matching.novelty import Comparison
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

SUREST = 0.999  # so that `max_novelty=1` leaves nothing out for its measures alone


@dataclass(frozen=True)
class Verdict:
    """The evidence on one side's landmarks."""

    far: np.ndarray
    ceiling: np.ndarray  # the most novelty that the markers allow

    @property
    def novelty(self) -> np.ndarray:
        """The probability that each landmark's population has no counterpart."""
        return np.minimum(self.far, self.ceiling)

    def overruled(self, has_counterpart: np.ndarray, has_none: np.ndarray) -> Self:
        """Put what is known for sure in place of the evidence."""
        far, ceiling = (np.where(has_none, 1, values) for values in (self.far, self.ceiling))
        return type(self)(far * ~has_counterpart, ceiling)


def verdicts(draws: list[Comparison], decoder: np.ndarray | None) -> list[Verdict]:
    """Return each side's verdict on the landmarks of the first draw."""
    settings, spaces = draws[0].settings, draws[0].spaces
    decoder = marker_decoder(
        decoder, np.vstack([space.positions - space.positions.mean(axis=0) for space in spaces])
    )
    evidence = thread_map(lambda draw: _evidence(draw, decoder), draws)
    share_nothing = _share_nothing(evidence, settings)
    of_draws = [
        _grades(draw, found, decoder.shape[1], share_nothing)
        for draw, found in zip(draws, evidence, strict=True)
    ]
    found = []
    for side, space in enumerate(spaces):
        sample = space.sample
        by_draw = np.array(
            [
                grades[side][draw.spaces[side].members[sample]]
                for draw, grades in zip(draws, of_draws, strict=True)
            ]
        )  # draws x cells x (far, lacking)
        # Markers count as lacking only if every draw finds so; otherwise the population is uncertain.
        of_cells = np.column_stack([by_draw[..., 0].mean(axis=0), by_draw[..., 1].min(axis=0)])
        far, lacking = means_by_label(of_cells, space.members[sample]).T
        found.append(Verdict(np.minimum(far, SUREST), np.maximum(lacking, settings.most_doubt)))
    return found


class _Evidence(NamedTuple):
    """What one draw finds of one side's landmarks."""

    measures: np.ndarray  # see `Comparison.measures`
    markers: MarkerEvidence
    far: np.ndarray


def _evidence(comparison: Comparison, decoder: np.ndarray) -> list[_Evidence]:
    settings = comparison.settings
    measures = [comparison.measures(side) for side in (0, 1)]
    intercept, *slopes = settings.novelty_weights
    log_odds = [intercept + values @ slopes for values in measures]
    of_markers = marker_evidence(comparison, decoder, [expit(-values) for values in log_odds])
    return [
        _Evidence(values, markers, expit(odds + settings.loss_weight * np.fmax(markers.loss, 0)))
        for values, markers, odds in zip(measures, of_markers, log_odds, strict=True)
    ]


def _share_nothing(draws: list[list[_Evidence]], settings: Settings) -> bool:
    """Tell whether even the best pair of populations is unlike. Then there is no typical loss to go by."""
    cosine_distance = np.mean([np.sqrt(min(side.measures[:, 1].min() for side in draw)) for draw in draws])
    retention = np.mean([min(side.markers.retention.max() for side in draw) for draw in draws])
    return bool(retention < settings.least_retention or cosine_distance > settings.most_cosine_distance)


def _grades(
    comparison: Comparison, sides: list[_Evidence], n_candidates: int, share_nothing: bool
) -> list[np.ndarray]:
    """Return each side's landmarks x (far, lacking), given the number of possible markers."""
    settings = comparison.settings
    measures, of_markers, far = zip(*sides, strict=True)
    margins = [_margins(*side, settings) for side in zip(measures, of_markers, strict=True)]
    grades = []
    for side, markers in enumerate(of_markers):
        # Two far populations that are each other's partner share a verdict, or one would be mismatched.
        other, partners = 1 - side, markers.partners
        are_pair = markers.is_mutual & (far[other][partners] >= 0.5)
        margin = np.where(are_pair, (margins[side] + margins[other][partners]) / 2, margins[side])
        margin = margin - _small_partner_allowance(comparison.spaces[other], settings)[partners]
        retention = np.maximum(markers.retention, are_pair * of_markers[other].retention[partners])
        # A population that keeps nearly all its markers is not new, however far it lies. In a small panel
        # it has so few that another type can share them all.
        if n_candidates >= FEW_FEATURES:
            margin = np.minimum(margin, settings.most_retention - retention)
        lacking = np.where(np.isnan(margin) | share_nothing, 1, expit(margin / settings.loss_blur))
        lacking *= 1 - graded(comparison.sample_effects[side].recurrence / settings.state_recurrence)
        grades.append(np.column_stack([far[side], lacking]))
    return grades


def _margins(measures: np.ndarray, markers: MarkerEvidence, settings: Settings) -> np.ndarray:
    """Return how much more of its markers each population has lost than it must, to be new."""
    excess, cosine_squared, _ = measures.T
    # A sorted side has no usual distance for a population to exceed.
    excess = excess * np.minimum(2 * markers.contrast, 1)
    remoteness = excess + settings.cosine_weight * cosine_squared**2
    # The further a population lies, the fewer markers it need lack.
    return np.asarray(markers.loss - np.interp(remoteness, settings.remoteness_steps, settings.needed_losses))


def _small_partner_allowance(space: Space, settings: Settings) -> np.ndarray:
    """Return the loss that sampling explains, for each landmark as a partner. It falls with the root of n."""
    n_cells = np.minimum(space.population_shares * len(space.points), settings.large_partner)
    return settings.small_partner_loss * (np.sqrt(settings.large_partner / n_cells) - 1)
