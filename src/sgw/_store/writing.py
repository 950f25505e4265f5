"""Write an alignment into its objects."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw._input.sides import Side
from sgw._store.edits import editing
from sgw._store.layout import FORMAT_VERSION, ID_BITS, SLOTS, Record, pair_records, placed, symmetric
from sgw._store.reading import Link, load, square_coupling
from sgw.geometry.space import Space
from sgw.matching.pipeline import Match


@dataclass(frozen=True)
class Aligned:
    """A side as it was aligned: `usable` lists the cells that `space` holds."""

    side: Side
    usable: np.ndarray
    space: Space

    @property
    def rows(self) -> np.ndarray:
        """The rows of those cells in the object."""
        return self.side.rows[self.usable]


def check_key_is_free(adata: AnnData, key: str, name: str) -> None:
    """Refuse to overwrite an entry of `.uns` that is not an alignment."""
    entry = adata.uns.get(key)
    if entry and not (isinstance(entry, Mapping) and {"version", "ambiguous"} <= entry.keys()):
        raise ValueError(
            f"`{name}.uns[{key!r}]` holds something else. Pass another `key_added`, or delete it."
        )


def build_record(sides: list[Aligned], matches: list[Match], params: Mapping[str, Any]) -> dict[str, Any]:
    """Describe the alignment of each further side with the first, in types that every file format keeps."""
    params = {name: value for name, value in params.items() if value is not None}
    digest = hashlib.sha256(repr(sorted(params.items())).encode())
    for aligned in sides:
        digest.update(pd.util.hash_pandas_object(pd.Index(aligned.side.adata.obs_names)).to_numpy().tobytes())
        digest.update(aligned.space.points.data)
    for match in matches:
        digest.update(match.cells.coupling.data.data)
    sizes = [len(aligned.side.rows) for aligned in sides]
    first_ids = (int.from_bytes(digest.digest()[:3]) << ID_BITS) + np.cumsum([0, *sizes[:-1]])
    records = [
        _pair_record((sides[0], sides[index]), first_ids[[0, index]], match, params)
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
    sides: tuple[Aligned, Aligned], first_ids: np.ndarray, match: Match, params: Mapping[str, Any]
) -> dict[str, Any]:
    def each(values: Any) -> dict[str, Any]:
        return dict(zip(SLOTS, values, strict=True))

    sizes = len(sides[0].side.rows), len(sides[1].side.rows)
    coupling = placed(match.cells.coupling, sides[0].usable, sides[1].usable, sizes)
    # Cells without a position count too, so that none carries more than 1/n.
    coupling.data *= min(len(own.usable) / size for own, size in zip(sides, sizes, strict=True))
    resolved = {
        "rho": match.rho,
        "scale": match.scale,
        "cutoff": match.cells.cutoff,
        "epsilon": match.landmarks.epsilon,
        "gamma": match.landmarks.gamma,
        "n_landmarks": np.array([len(own.space.landmarks) for own in sides]),
        "n_neighbors": np.array([own.space.n_neighbors for own in sides]),
    }
    solutions = match.solutions
    return {
        "version": FORMAT_VERSION,
        "params": {**params, **resolved},
        "ambiguous": solutions is not None and solutions.is_ambiguous(params["solution"]),
        "converged": bool(match.landmarks.converged and match.cells.converged),
        "mass": float(coupling.sum()),
        "overlap": np.array([(coupling.getnnz(axis=axis) > 0).mean() for axis in (1, 0)]),
        "coupling": coupling,
        "names": each(own.side.batch if own.side.batch is not None else own.side.argument for own in sides),
        "first_id": each(map(int, first_ids)),
        "points": each(_padded(own.space.points, own) for own in sides),
        "corrected_points": _padded(match.corrected_points, sides[1]),
        "certainty": each(_padded(values, own) for values, own in zip(match.certainties, sides, strict=True)),
        "landmarks": each(own.usable[own.space.landmarks] for own in sides),
        "landmark_weights": each(own.space.sketch.weights for own in sides),
        "landmark_distances": each((match.problem.D1, match.problem.D2)),
        "landmark_coupling": np.array(match.landmarks.coupling),
        "landmark_proposal": match.problem.start,
        "landmark_cost": match.problem.cost,
        "history": np.array(match.landmarks.history),
        "solutions": {
            "loss_ratio": np.ones(1) if solutions is None else solutions.loss_ratios,
            "difference": np.zeros(1) if solutions is None else solutions.differences(params["solution"]),
        },
    }


def _padded(values: np.ndarray, aligned: Aligned) -> np.ndarray:
    """Add rows of zeros for the cells without a position."""
    if len(values) == len(aligned.side.rows) or not len(values):
        return values
    padded = np.zeros((len(aligned.side.rows), *values.shape[1:]), values.dtype)
    padded[aligned.usable] = values
    return padded


def write(sides: list[Aligned], targets: list[AnnData], record: dict[str, Any], key: str) -> None:
    """Write an alignment into two objects, or one. All is computed before the first is touched."""
    records = pair_records(record)
    first_ids = [records[0]["first_id"]["first"], *(own["first_id"]["second"] for own in records)]
    couplings = [own["coupling"] for own in records]
    masses = [
        np.mean([own.sum(axis=1).A1 for own in couplings], axis=0),
        *(own.sum(axis=0).A1 for own in couplings),
    ]
    edits = []
    for index, target in enumerate(targets):
        shape = target.n_obs, target.n_obs
        members = range(len(sides)) if len(targets) == 1 else [index]
        ids, mass = np.zeros(target.n_obs, np.int64), np.zeros(target.n_obs)
        graphs = []
        for member in members:
            own = sides[member]
            ids[own.side.rows], mass[own.side.rows] = (
                first_ids[member] + np.arange(len(own.side.rows)),
                masses[member],
            )
            graphs.append(placed(own.space.cell_graph(), own.rows, own.rows, shape))
        obsp = {f"{key}_distances": sum(graphs[1:], graphs[0])}
        if len(targets) == 1:
            blocks = zip(couplings, (own.side.rows for own in sides[1:]), strict=True)
            obsp[f"{key}_coupling"] = symmetric(
                [(own, sides[0].side.rows, rows) for own, rows in blocks], shape
            )
        edits.append(({f"{key}_matched": mass > 0, f"{key}_mass": mass, f"{key}_id": ids}, obsp))
    for target, (obs, obsp) in zip(targets, edits, strict=True):
        with editing(target):
            target.obsp.pop(f"{key}_coupling", None)
            target.obsp.update(obsp)
            for name, values in obs.items():
                target.obs[name] = values
            target.uns[key] = _with_own_dicts(record)


def write_merged(merged: AnnData, link: Link, names: list[str], key: str) -> None:
    """Give the concatenation of two partners their alignment, under their new names."""
    merged.uns[key] = _with_own_dicts(link.first.record)
    merged.uns[key]["names"] = {link.first.slot: names[0], link.second.slot: names[1]}
    merged.obsp[f"{key}_coupling"] = square_coupling(load(merged, None, key))


def _with_own_dicts(record: Record) -> dict[str, Any]:
    """Copy the nesting. The partners share the arrays, which can be large."""
    return {
        name: _with_own_dicts(value) if isinstance(value, Mapping) else value
        for name, value in record.items()
    }
