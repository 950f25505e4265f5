"""Match any two sets of cells from batches that were merged, without reading their features again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw import _store
from sgw._input.order import order_of_points
from sgw._input.sides import Side
from sgw._method.geometry.layout import Layout
from sgw._method.geometry.space import build_spaces
from sgw._method.matching.evidence import Overlap
from sgw._method.matching.features import FeatureEvidence
from sgw._method.matching.loop import match
from sgw._method.matching.priors import Priors, hints_from
from sgw._method.status import Statuses
from sgw._settings import Settings


@dataclass(frozen=True)
class Merged:
    """Some cells of the batches in one object, without their batch effects."""

    side: Side
    points: np.ndarray
    is_matched: np.ndarray
    overlap: Overlap

    @classmethod
    def of(cls, batches: list[_store.End], chosen: np.ndarray | None = None) -> Self:
        """Take all their cells, or those that a mask over the object marks."""
        rows, params = np.concatenate([own.side.rows for own in batches]), batches[0].params
        order = np.argsort(rows)
        order = order if chosen is None else order[chosen[rows[order]]]
        points = np.vstack([np.asarray(own.points_in_common) for own in batches])[order]
        is_placed, side = np.asarray(points.any(axis=1)), batches[0].side
        is_placed |= not is_placed.any()  # cells that are all zero take no part, unless there is no other
        placed = order_of_points(points)
        placed = placed[is_placed[placed]]
        return cls(
            Side(side.adata, rows[order], side.argument, embedded=placed),
            points[placed],
            np.concatenate([own.had_counterpart for own in batches])[order][placed],
            Overlap(params["overlap"] == "full", float(params["max_novelty"])),
        )


def rematched(first: Merged, second: Merged, settings: Settings) -> _store.Pairing:
    """Judge anew what the two share: that some other batch has a population is no proof that these do."""
    layouts, rng = [Layout(style="adaptive")] * 2, np.random.default_rng(0)
    source, target = build_spaces([first.points, second.points], layouts, settings, rng)
    spaces = source, target
    evidence = FeatureEvidence.of(spaces, hints_from(Priors(), *spaces, settings), first.overlap, None, rng)
    found = match(spaces, evidence, Priors(), settings, rho=None, overlap=first.overlap)
    plan = found.cells.coupling
    plan.data *= second.is_matched[plan.indices]
    plan.eliminate_zeros()
    summaries = _store.summary_of(spaces[0]), _store.summary_of(spaces[1])
    statuses = Statuses.of_cells(found, 0, settings), Statuses.of_cells(found, 1, settings)
    pair = _store.Pair((first.side, second.side), summaries, found, statuses)
    return _store.Pairing.unsaved(_store.build_record([pair], {}, settings), pair.sides)
