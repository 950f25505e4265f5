"""Describe an alignment in types that every file format keeps."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import numpy as np

from sgw import __version__
from sgw._input.paired import PairedFeatures
from sgw._input.sides import Side
from sgw._method.geometry.space import Space
from sgw._method.matching.loop import Match
from sgw._method.status import NEW, Statuses
from sgw._runtime.csr import placed
from sgw._settings import Settings
from sgw._store.layout import FORMAT_VERSION, SLOTS, Record, first_id, gathered, pair_records

CELLS_HASHED = 10_000  # of each side, evenly spaced, to give an alignment its ids


class Summary(NamedTuple):
    """What is stored of a space."""

    points: np.ndarray
    landmarks: np.ndarray
    weights: np.ndarray
    neighbors: np.ndarray
    n_neighbors: int


def summary_of(space: Space) -> Summary:
    """Return what is stored of a space, so that the rest can be freed."""
    return Summary(
        points=space.points,
        landmarks=space.landmarks,
        weights=space.weights,
        neighbors=space.neighbor_cells,
        n_neighbors=space.n_neighbors,
    )


class Pair(NamedTuple):
    """Two sides and their match."""

    sides: tuple[Side, Side]
    spaces: tuple[Summary, Summary]
    match: Match
    statuses: tuple[Statuses, Statuses]
    joint: tuple[np.ndarray | None, np.ndarray | None] = None, None  # their cells in the joint embedding
    features: PairedFeatures | None = None


def build_record(
    pairs: list[Pair], params: Record, options: Record, settings: Settings, pool: np.ndarray | None = None
) -> dict[str, Any]:
    """Describe the alignment of each further side with the first, which the pairs have in common.

    If that is a pool of cells from all sides, `pool` holds its points.
    """
    params = {name: value for name, value in params.items() if value is not None}
    first = pairs[0].sides[0]
    second_rows = [pair.sides[1].rows for pair in pairs]
    start = _first_id(pairs, params)
    params["sgw_version"] = __version__
    # Ids count up side by side. A pool takes none, as its cells belong to the other sides.
    second_starts = start + np.cumsum([len(first.rows) if pool is None else 0, *map(len, second_rows[:-1])])
    common: dict[str, Any] = {"kind": "pair", "options": options}
    if pool is not None:
        numbers = np.argsort(np.concatenate(second_rows))  # each row's id, less the first
        common |= {"kind": "pooled", "pool_cells": numbers[first.rows], "n_cells": len(numbers)}
    records = []
    for pair, second_start in zip(pairs, second_starts, strict=True):
        records.append(_pair_record(pair, (start, second_start), params, settings) | common)
        if pool is not None:
            records[-1]["points"]["first"] = pool
    return gathered(records, params)


def _first_id(pairs: list[Pair], params: Record) -> int:
    """Derive the first id from a hash of the alignment, so that the ids of two seldom clash."""
    digest = hashlib.sha256(repr(sorted(params.items())).encode())
    sides = [pairs[0].sides[0], *(pair.sides[1] for pair in pairs)]
    spaces = [pairs[0].spaces[0], *(pair.spaces[1] for pair in pairs)]
    for side, space in zip(sides, spaces, strict=True):
        hashed_rows = side.rows[:: len(side.rows) // CELLS_HASHED + 1]
        digest.update(repr(list(side.adata.obs_names[hashed_rows])).encode())
        digest.update(space.points[:: len(space.points) // CELLS_HASHED + 1].tobytes())
    for pair in pairs:
        digest.update(pair.match.cell_solution.coupling.sum(axis=1).tobytes())
    return first_id(digest.digest())


def _pair_record(
    pair: Pair, first_ids: tuple[int, int], params: Record, settings: Settings
) -> dict[str, Any]:
    """Describe one pair of sides. docs/storage.md explains each key."""
    sides, spaces, match, statuses, joint, features = pair

    def by_slot(values: Any) -> dict[str, Any]:
        return dict(zip(SLOTS, values, strict=True))

    def padded_by_slot(arrays: Iterable[np.ndarray], fill: float = 0) -> dict[str, Any]:
        return by_slot(_padded(values, side, fill) for values, side in zip(arrays, sides, strict=True))

    sizes = len(sides[0].rows), len(sides[1].rows)
    coupling = placed(match.cell_solution.coupling, sides[0].usable, sides[1].usable, sizes)
    # Cells without a point count too, so that none carries more than 1/n.
    coupling.data *= min(len(side.usable) / size for side, size in zip(sides, sizes, strict=True))
    resolved = {
        "rho": match.rho,
        "automatic_rho": match.proposal.rho,
        "scale": match.proposal.scale,
        "cutoff": match.cell_solution.cutoff,
        "epsilon": match.landmark_solution.epsilon,
        "gamma": match.landmark_solution.gamma,
        "n_landmarks": np.array([len(space.landmarks) for space in spaces]),
        "n_neighbors": np.array([space.n_neighbors for space in spaces]),
    }
    placement, problem, metric = match.placement, match.proposal.problem, match.placement.metric
    corrected = spaces[1].points[:0] if placement.corrected_points is None else placement.corrected_points
    record = {
        "version": FORMAT_VERSION,
        "params": {**params, **resolved},
        "ambiguous": match.is_ambiguous,
        "converged": bool(match.landmark_solution.converged and match.cell_solution.converged),
        "mass": float(coupling.sum()),
        "overlap": np.array([(coupling.getnnz(axis=axis) > 0).mean() for axis in (1, 0)]),
        "coupling": coupling,
        "names": by_slot(side.batch if side.batch is not None else str(side.argument) for side in sides),
        "first_id": by_slot(map(int, first_ids)),
        "points": padded_by_slot(placement.compared_points or (space.points for space in spaces)),
        "corrected_points": _padded(corrected, sides[1]),
        "certainty": padded_by_slot(match.certainties),
        "novelty": padded_by_slot(match.novelties, fill=1),
        "status": padded_by_slot((status.codes for status in statuses), fill=NEW),
        "populations": padded_by_slot((status.populations for status in statuses), fill=-1),
        "population_kinds": by_slot(status.kinds for status in statuses),
        "landmarks": by_slot(side.usable[space.landmarks] for side, space in zip(sides, spaces, strict=True)),
        "landmark_weights": by_slot(space.weights for space in spaces),
        "landmark_distances": by_slot((problem.D1, problem.D2)),
        "landmark_coupling": np.array(match.landmark_solution.coupling),
        "landmark_proposal": problem.start,
        "landmark_cost": problem.cost,
        "history": np.array(match.landmark_solution.history),
        "solutions": {"loss_ratio": placement.rivals.loss_ratios, "difference": placement.rivals.differences},
        "landmark_unit": problem.unit,
        "vote": "split",
        "vote_weights": np.array([settings.class_model_weight, settings.neighbors_weight]),
        "confidence_slope": 1.0 if metric is None else settings.confidence_slope,
    }
    if features is not None:
        record["features"] = {
            name: by_slot(getattr(features, name)) for name in ("sources", "columns", "names")
        }
        record["padding"] = by_slot(np.flatnonzero(marks).astype(np.int32) for marks in features.is_padding)
    if joint[1] is not None:
        no_rows = joint[1][:0]
        record["joint"] = padded_by_slot(no_rows if embedding is None else embedding for embedding in joint)
    if metric is not None:
        record["frame"] = {"shift": metric.shift, "stretch": metric.stretch, "scatter": metric.scatter}
        record["neighbors"] = by_slot(
            _padded(side.usable.astype(np.int32)[space.neighbors], side)
            for side, space in zip(sides, spaces, strict=True)
        )
    return record


def add_warnings(record: dict[str, Any], messages: list[str]) -> None:
    """Keep the warnings of a call with its first pair, so that a report can repeat them."""
    if messages:
        cast(dict[str, Any], pair_records(record)[0])["warnings"] = np.array(messages, object)


def add_registration(
    record: dict[str, Any], first: np.ndarray, others: list[tuple[np.ndarray, np.ndarray, int]]
) -> None:
    """Add the first section's coordinates, and each other's rigid ones, warped ones and step."""
    for pair_record, (rigid, warped, step) in zip(pair_records(record), others, strict=True):
        cast(dict[str, Any], pair_record)["registered"] = {
            "first": first,
            "rigid": rigid,
            "warped": warped,
            "step": step,
        }


def _padded(values: np.ndarray, side: Side, fill: float = 0) -> np.ndarray:
    """Put the values of a side's points at their cells' rows. A cell without a point gets `fill`."""
    if not len(values):
        return values
    padded = np.full((len(side.rows), *values.shape[1:]), fill, values.dtype)
    padded[side.usable] = values
    return padded
