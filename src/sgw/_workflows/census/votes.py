"""Put the cells of both sides in groups by one and the same vote.

A vote moves cells between similar types, and gives a label to cells whose own kind has none. So the query's
votes must not be compared with the reference's labels, but with the reference's vote on itself, in which each
cell is matched with its neighbours. On both sides, a cell weighs as much as its matches have labels.
"""

from typing import NamedTuple

import numpy as np

from sgw import _store
from sgw._method.geometry.neighbors import nearest
from sgw._settings import Settings
from sgw._workflows.census.groups import Groups
from sgw._workflows.transfer.carry import Carrier
from sgw._workflows.transfer.classify import calibrated, default_votes

MIN_RELATIVE_WEIGHT = 0.5  # of the median: a lighter cell lies beside the labelled cells, not among them


class Votes(NamedTuple):
    """What each cell of a side gets."""

    codes: np.ndarray  # -1 for no group
    confidences: np.ndarray
    weights: np.ndarray  # 1 on average over the cells that have a group


def vote(pairing: _store.Pairing, groups: Groups, settings: Settings) -> Votes:
    """Give the second side's cells their groups as `transfer` would.

    Stretches are voted on too: mean times shrink towards the middle, which would empty a course's ends.
    """
    carrier = Carrier(pairing.plan.T, pairing.second.certainty)
    voter_codes = groups.labels.codes[pairing.first.side.rows].astype(int)
    n_groups = len(groups.names)
    shares = default_votes(pairing, voter_codes, n_groups, settings)
    winners, confidences = carrier.winners(shares, groups.labels)
    codes = winners.codes.astype(int)
    weights = shares @ np.ones(n_groups)  # the share of each cell's matches that have a label
    if (codes >= 0).any():
        if groups.is_course:  # another lineage, which has no time, would pile up where it branches off
            codes[~is_among_labelled(weights)] = -1
        weights = weights * (codes >= 0) / weights[codes >= 0].mean()
    return Votes(codes, calibrated(confidences, pairing), weights)


def is_among_labelled(weights: np.ndarray) -> np.ndarray:
    """Mark the cells whose matches have labels about as often as is usual."""
    has_label = weights > 0
    return weights >= MIN_RELATIVE_WEIGHT * np.median(weights[has_label]) if has_label.any() else has_label


def with_itself(pairing: _store.Pairing, settings: Settings) -> _store.Pairing:
    """Match each cell of the first side with its neighbours, as the second side's were matched with it."""
    metric = pairing.metric
    points = np.asarray(pairing.first.points if metric is None else pairing.first.points_in(metric))
    neighbors = nearest(points, points, settings.n_candidates + 1)[0]
    neighbors = neighbors[:, 1:] if len(points) > 1 else neighbors  # the first is the cell itself
    weights_by_rank = np.exp(-np.linspace(0, settings.sharpness, neighbors.shape[1]))
    return pairing.onto_itself(neighbors, weights_by_rank)
