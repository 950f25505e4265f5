"""Write an alignment into its objects."""

import hashlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw._input.objects import computed
from sgw._input.sides import Side
from sgw._store.edits import editing
from sgw._store.layout import FORMAT_VERSION, ID_BITS, SLOTS, pair_records, placed, symmetric
from sgw._store.reading import Pairing, load, square_coupling
from sgw.geometry.space import Space
from sgw.matching.loop import Match


def check_key_is_free(adata: AnnData, key: str, name: str) -> None:
    """Refuse to overwrite an entry of `.uns` that is not an alignment."""
    entry = adata.uns.get(key)
    is_ours = isinstance(entry, Mapping) and (not entry or {"version", "params"} <= entry.keys())
    if entry is not None and not is_ours:
        raise ValueError(
            f"`{name}.uns[{key!r}]` holds something else. Pass another `key_added`, or delete it."
        )


def build_record(
    sides: list[Side], spaces: list[Space], matches: list[Match], params: Mapping[str, Any]
) -> dict[str, Any]:
    """Describe the alignment of each further side with the first, in types that every file format keeps."""
    params = {name: value for name, value in params.items() if value is not None}
    digest = hashlib.sha256(repr(sorted(params.items())).encode())
    for side, space in zip(sides, spaces, strict=True):
        digest.update(pd.util.hash_pandas_object(pd.Index(side.adata.obs_names)).to_numpy().tobytes())
        digest.update(space.points.data)
    for match in matches:
        digest.update(match.cells.coupling.data.data)
    sizes = [len(side.rows) for side in sides]
    first_ids = (int.from_bytes(digest.digest()[:3]) << ID_BITS) + np.cumsum([0, *sizes[:-1]])
    records = [
        _pair_record(
            (sides[0], sides[index]), (spaces[0], spaces[index]), first_ids[[0, index]], match, params
        )
        for index, match in enumerate(matches, start=1)
    ]
    if len(records) == 1:
        return records[0]
    return {
        "version": FORMAT_VERSION,
        "params": params,
        "ambiguous": any(record["ambiguous"] for record in records),
        "converged": all(record["converged"] for record in records),
        "pairs": {str(index): record for index, record in enumerate(records)},
    }


def _pair_record(
    sides: tuple[Side, Side],
    spaces: tuple[Space, Space],
    first_ids: np.ndarray,
    match: Match,
    params: Mapping[str, Any],
) -> dict[str, Any]:
    def each(values: Any) -> dict[str, Any]:
        return dict(zip(SLOTS, values, strict=True))

    sizes = len(sides[0].rows), len(sides[1].rows)
    coupling = placed(match.cells.coupling, sides[0].usable, sides[1].usable, sizes)
    # Cells without a position count too, so that none carries more than 1/n.
    coupling.data *= min(len(own.usable) / size for own, size in zip(sides, sizes, strict=True))
    resolved = {
        "rho": match.rho,
        "automatic_rho": match.proposal.rho,
        "scale": match.proposal.scale,
        "cutoff": match.cells.cutoff,
        "epsilon": match.landmarks.epsilon,
        "gamma": match.landmarks.gamma,
        "n_landmarks": np.array([len(space.landmarks) for space in spaces]),
        "n_neighbors": np.array([space.n_neighbors for space in spaces]),
    }
    placement, problem, frame = match.placement, match.proposal.problem, match.placement.frame
    corrected = spaces[1].points[:0] if placement.corrected_points is None else placement.corrected_points
    record = {
        "version": FORMAT_VERSION,
        "params": {**params, **resolved},
        "ambiguous": match.is_ambiguous,
        "converged": bool(match.landmarks.converged and match.cells.converged),
        "mass": float(coupling.sum()),
        "overlap": np.array([(coupling.getnnz(axis=axis) > 0).mean() for axis in (1, 0)]),
        "coupling": coupling,
        "names": each(own.batch if own.batch is not None else own.argument for own in sides),
        "first_id": each(map(int, first_ids)),
        "points": each(map(_padded, placement.framed or (space.points for space in spaces), sides)),
        "corrected_points": _padded(corrected, sides[1]),
        "certainty": each(map(_padded, match.certainties, sides)),
        "novelty": each(map(partial(_padded, fill=1), match.novelties, sides)),
        "landmarks": each(side.usable[space.landmarks] for side, space in zip(sides, spaces, strict=True)),
        "landmark_weights": each(space.weights for space in spaces),
        "landmark_distances": each((problem.D1, problem.D2)),
        "landmark_coupling": np.array(match.landmarks.coupling),
        "landmark_proposal": problem.start,
        "landmark_cost": problem.cost,
        "history": np.array(match.landmarks.history),
        "solutions": {"loss_ratio": placement.rivals.loss_ratios, "difference": placement.rivals.differences},
    }
    if frame is not None:
        record["frame"] = {"shift": frame.shift, "stretch": frame.stretch, "scatter": frame.scatter}
        record["neighbors"] = each(
            _padded(side.usable[space.sample].astype(np.int32)[space.neighbors], side)
            for side, space in zip(sides, spaces, strict=True)
        )
    return record


def _padded(values: np.ndarray, side: Side, fill: float = 0) -> np.ndarray:
    """Add rows for the cells without a position."""
    if len(values) == len(side.rows) or not len(values):
        return values
    padded = np.full((len(side.rows), *values.shape[1:]), fill, values.dtype)
    padded[side.usable] = values
    return padded


def write(
    sides: list[Side], spaces: list[Space], targets: list[AnnData], record: dict[str, Any], key: str
) -> None:
    """Write an alignment into two objects, or one. All is computed before the first is touched."""
    records = pair_records(record)
    first_ids = [records[0]["first_id"]["first"], *(own["first_id"]["second"] for own in records)]
    couplings = [own["coupling"] for own in records]
    masses = [
        np.mean([own.sum(axis=1).A1 for own in couplings], axis=0),
        *(own.sum(axis=0).A1 for own in couplings),
    ]
    novelties = [
        np.min([own["novelty"]["first"] for own in records], axis=0),
        *(own["novelty"]["second"] for own in records),
    ]
    edits = []
    for index, target in enumerate(targets):
        shape = target.n_obs, target.n_obs
        members = range(len(sides)) if len(targets) == 1 else [index]
        ids, mass, novelty = (np.zeros(target.n_obs, dtype) for dtype in (np.int64, float, float))
        graphs = []
        for member in members:
            rows, usable = sides[member].rows, sides[member].usable
            ids[rows] = first_ids[member] + np.arange(len(rows))
            mass[rows], novelty[rows] = masses[member], novelties[member]
            graphs.append(placed(spaces[member].cell_graph(), rows[usable], rows[usable], shape))
        obsp = {f"{key}_distances": sum(graphs[1:], graphs[0])}
        if len(targets) == 1:
            blocks = zip(couplings, (own.rows for own in sides[1:]), strict=True)
            obsp[f"{key}_coupling"] = symmetric([(own, sides[0].rows, rows) for own, rows in blocks], shape)
        obs = {"matched": mass > 0, "mass": mass, "novelty": novelty, "id": ids}
        edits.append(({f"{key}_{name}": values for name, values in obs.items()}, obsp))
    for target, (obs, obsp) in zip(targets, edits, strict=True):
        with editing(target):
            target.obsp.pop(f"{key}_coupling", None)
            target.obsp.update(obsp)
            for name, values in obs.items():
                target.obs[name] = values
            target.uns[key] = computed(record)  # the partners share the arrays, which can be large


def write_merged(merged: AnnData, pairing: Pairing, names: list[str], key: str) -> None:
    """Give the concatenation of two partners their alignment, under their new names."""
    merged.uns[key] = computed(pairing.first.record)
    merged.uns[key]["names"] = {pairing.first.slot: names[0], pairing.second.slot: names[1]}
    merged.obsp[f"{key}_coupling"] = square_coupling(load(merged, None, key))
