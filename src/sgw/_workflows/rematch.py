"""Match any two sets of cells from batches that were merged, without reading their features again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sgw import _store
from sgw._input.labels import share_any_label
from sgw._input.objects import computed
from sgw._input.order import order_of_points
from sgw._input.sides import Side
from sgw._method.embedding.result import Embedding
from sgw._method.status import Statuses
from sgw._runtime.warnings import holding_warnings
from sgw._settings import Settings, current
from sgw._workflows.options import Options
from sgw._workflows.pair import gather_inputs
from sgw._workflows.request import Request


@dataclass(frozen=True)
class Merged:
    """Some cells of the batches in one object, without their batch effects."""

    side: Side
    points: np.ndarray
    is_matched: np.ndarray
    record: _store.Record  # of one of the batches

    @classmethod
    def of(cls, batches: list[_store.End], chosen: np.ndarray | None = None) -> Self:
        """Take all their cells, or those that a mask over the object marks."""
        rows = np.concatenate([batch.side.rows for batch in batches])
        order = np.argsort(rows)
        if chosen is not None:
            order = order[chosen[rows[order]]]
        points = np.vstack([np.asarray(batch.points_in_common) for batch in batches])[order]
        has_point = np.asarray(points.any(axis=1))
        has_point |= not has_point.any()  # cells that are all zero take no part, unless there is no other
        embedded = order_of_points(points)
        embedded = embedded[has_point[embedded]]
        side = batches[0].side
        return cls(
            Side(side.adata, rows[order], side.argument, embedded=embedded),
            points[embedded],
            np.concatenate([batch.had_counterpart for batch in batches])[order][embedded],
            batches[0].record,
        )


def rematched(first: Merged, second: Merged, settings: Settings) -> _store.Pairing:
    """Judge anew what the two share: that some other batch has a population is no proof that these do."""
    sides = [first.side, second.side]
    options = _options_of(first.record, sides, settings)
    with holding_warnings():  # `align` has given them
        request = Request.read(sides, options)
    rng = np.random.default_rng(options.rng)
    embedding = Embedding(sides, [first.points, second.points], [1.0, 1.0], [None, None], "joint_rep")
    spaces, (clues,) = gather_inputs(embedding, options.layouts(sides), request, settings, rng)
    match = clues.match(request, settings, rng)
    plan = match.cell_solution.coupling
    plan.data *= second.is_matched[plan.indices]
    plan.eliminate_zeros()
    summaries = _store.summary_of(spaces[0]), _store.summary_of(spaces[1])
    statuses = Statuses.of_cells(match, 0, settings), Statuses.of(match, 1, spaces[1], None)
    pair = _store.Pair((first.side, second.side), summaries, match, statuses)
    record = _store.build_record([pair], {}, {}, settings)
    # Cells are still compared by the features that `align` paired.
    record |= {name: first.record[name] for name in ("features", "padding") if name in first.record}
    record["params"] = dict(first.record["params"]) | record["params"]
    return _store.Pairing.unsaved(record, pair.sides)


def _options_of(record: _store.Record, sides: list[Side], settings: Settings) -> Options:
    """Return the options that `align` was given, as far as they apply to any two sets of its cells."""
    stored = computed(record["options"])
    labels = stored.pop("labels", None)
    missing = list(stored.pop("missing_labels", ())) or None
    if stored.get("downsample") == "none":  # the batches may each be few enough for that, but not together
        del stored["downsample"]
    stored |= {name: record["params"][name] for name in ("overlap", "max_novelty")}
    if share_any_label(sides, labels, missing):
        stored |= {"labels": labels, "missing_labels": missing}
    return Options.read(stored | {"settings": settings})


def pairings_with_first(pairings: list[_store.Pairing], key: str, is_within: bool) -> list[_store.Pairing]:
    """Return pairings whose first side is the user's: the first object or, within one, the first batch."""
    first = pairings[0].first
    if not first.is_pool:
        return pairings
    batches = _store.batches_held(first.side.adata, key, first.side.argument)
    source = Merged.of(batches[:1] if is_within else batches)
    others = pairings[1:] if is_within else pairings
    return [rematched(source, Merged.of([pairing.second]), current()) for pairing in others]
