"""Store a prepared reference in its object, and tell whether it still fits.

Queries are matched with only some cells of a large reference, the *kept* cells. A cell's *host* is the kept
cell that stands for it, and its *number* is its id less the first id. As stored, `kept` holds numbers, and
`hosts` has for each number a position in `kept`. An exported reference holds only kept cells, and no `hosts`.
"""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from sgw._input.features import Features
from sgw._input.matrix import Matrix, dense
from sgw._input.objects import computed
from sgw._method.batches.reference import Reference
from sgw._method.geometry.neighbors import nearest
from sgw._store.edits import drop_column, editing
from sgw._store.layout import (
    FORMAT_VERSION,
    FRAME,
    ID_BITS,
    PREPARED,
    PREPARED_FRAME,
    PREPARED_ID,
    Record,
    first_id,
)
from sgw._store.loading import check_version
from sgw._store.reading import End, read_ids

CELLS_CHECKED = 50  # the first cells only, which cost one read of a file or a Dask array
ROWS_HASHED = 1000  # of the frame, evenly spaced, to give a reference its ids
CURE = f'Run `sgw.pp.prepare_reference` again, or `del adata1.uns["{PREPARED}"]` to align without it.'


def is_prepared(adata: AnnData) -> bool:
    """Tell whether the object holds a prepared reference."""
    return isinstance(adata.uns.get(PREPARED), Mapping) and "kept" in adata.uns[PREPARED]


def reference_ids(adata: AnnData, frame: np.ndarray) -> np.ndarray:
    """Return the cells' ids if those are complete, so that earlier queries stay valid; else new ones."""
    if PREPARED_ID in adata.obs.columns:
        ids = read_ids(adata, PREPARED_ID, "adata1")
        has_first_id = ids.min() % 2**ID_BITS == 0
        if has_first_id and np.array_equal(np.sort(ids), ids.min() + np.arange(len(ids))):
            return ids
    digest = hashlib.sha256(frame[:: len(frame) // ROWS_HASHED + 1].tobytes()).digest()
    return first_id(digest) + np.arange(len(frame))


def write_prepared(
    adata: AnnData, frame: np.ndarray, reference: Reference, arguments: Record, source: Features | Matrix
) -> None:
    """Write the ids, the frame, and the reference with its arguments and a checksum of its source."""
    ids = reference_ids(adata, frame)
    numbers = ids - ids.min()
    stored = {name: value for name, value in vars(reference).items() if value is not None}
    stored |= {
        "version": FORMAT_VERSION,
        "first_id": int(ids.min()),
        "checksum": checksum(source, np.argsort(numbers)),
        "kept": numbers[reference.kept],
        "hosts": reference.hosts[np.argsort(numbers)],
        "arguments": {name: value for name, value in arguments.items() if value is not None},
    }
    with editing(adata):
        adata.obs[PREPARED_ID] = ids
        adata.obsm[PREPARED_FRAME] = frame
        adata.uns[PREPARED] = stored


def write_frame(adata: AnnData, ids: np.ndarray, frame: np.ndarray, key: str) -> None:
    """Write the ids and the frame of a reference that was prepared for one call: a frame for each key."""
    with editing(adata):
        adata.obs[PREPARED_ID] = ids
        adata.obsm[FRAME.format(key)] = frame
        if PREPARED_FRAME not in adata.obsm:
            adata.obsm[PREPARED_FRAME] = frame.copy()


def read_prepared(adata: AnnData, source_of: Any) -> tuple[Reference, np.ndarray, Record]:
    """Return the reference with its cells numbered by their present rows, their ids, and its arguments.

    `source_of(arguments)` gives what it was made from, as that now is.
    """
    stored = computed(adata.uns[PREPARED])
    check_version(stored, f"adata1.uns[{PREPARED!r}]")
    has_fields = PREPARED_ID in adata.obs.columns and PREPARED_FRAME in adata.obsm
    ids = read_ids(adata, PREPARED_ID, "adata1") if has_fields else np.zeros(0, int)
    rows_by_id = np.argsort(ids, kind="stable")
    kept_numbers = np.asarray(stored["kept"])
    is_exported = "hosts" not in stored
    numbers = np.sort(kept_numbers) if is_exported else np.arange(len(stored["hosts"]))
    if not np.array_equal(ids[rows_by_id] - int(stored["first_id"]), numbers):
        raise ValueError(f"`adata1` has lost or gained cells, or fields, since it was prepared. {CURE}")
    if checksum(source_of(stored["arguments"]), rows_by_id) != stored["checksum"]:
        raise ValueError(
            f"The features of `adata1`, or their values, have changed since it was prepared. {CURE}"
        )
    hosts_by_id = np.argsort(kept_numbers) if is_exported else np.asarray(stored["hosts"])
    hosts = hosts_by_id[np.argsort(rows_by_id)]
    values = sparse.csr_matrix(stored["values"]) if "values" in stored else None
    arrays = {name: np.asarray(stored[name]) for name in ("points", "batches", "populations")}
    kept_rows = rows_by_id[np.searchsorted(numbers, kept_numbers)]
    return Reference(kept_rows, hosts=hosts, values=values, **arrays), ids, stored["arguments"]


def id_range(adata: AnnData, ids: np.ndarray) -> tuple[int, int]:
    """Return the first id of a reference and its number of cells: of the whole atlas, if it was exported."""
    if is_prepared(adata) and "n_cells" in (stored := adata.uns[PREPARED]):
        return int(computed(stored["first_id"])), int(computed(stored["n_cells"]))
    return int(ids.min()), len(ids)


def provenance(adata: AnnData, first_cell_id: int) -> dict[str, str]:
    """Name a reference: by a code that it shares with its export, and by its name or title if it has one."""
    name = adata.uns[PREPARED].get("name") if is_prepared(adata) else None
    name = name or adata.uns.get("title")
    return {
        "reference_id": f"{first_cell_id >> ID_BITS:06x}",
        "reference_name": name if isinstance(name, str) else "",
    }


def frame_marks(adata: AnnData) -> np.ndarray:
    """Return the first column of a reference's frame, by which that frame is recognised."""
    return np.asarray(adata.obsm[PREPARED_FRAME][:, 0])


def remove_prepared(adata: AnnData) -> None:
    """Remove a prepared reference, but not the ids by which its queries know it."""
    with editing(adata):
        if is_prepared(adata):
            del adata.uns[PREPARED]
        for name in _frame_names(adata):
            del adata.obsm[name]


def as_mapped(
    record: dict[str, Any],
    kept_ids: np.ndarray,
    all_ids: tuple[int, int],
    marks: np.ndarray,
    embedding: np.ndarray,
) -> dict[str, Any]:
    """Tie the record of a pair to a reference: `all_ids` are its first id and its number of cells.

    `marks` are its `frame_marks` at the kept cells.
    """
    first_cell_id, n_cells = all_ids
    return record | {
        "kind": "mapped",
        "first_id": record["first_id"] | {"first": first_cell_id},
        "reference_cells": kept_ids - first_cell_id,
        "n_reference_cells": n_cells,
        "frame_marks": marks,
        "embedding": embedding,
        "corrected_points": embedding[:0],
    }


def fixed_frame(ends: list[End]) -> np.ndarray | None:
    """Return the frame in which the queries of some ends lie, if their reference still has it."""
    adata = ends[0].side.adata
    for name in _frame_names(adata):
        frame = np.asarray(adata.obsm[name])
        marks = (np.asarray(end.record["frame_marks"])[end.cells] for end in ends)
        if all(
            np.array_equal(frame[end.side.rows, 0], expected)
            for end, expected in zip(ends, marks, strict=True)
        ):
            return frame
    return None


def _frame_names(adata: AnnData) -> list[str]:
    return [name for name in adata.obsm if re.fullmatch(FRAME.format(".+"), name)]


def hosts_of(end: End) -> np.ndarray:
    """Return, for each row of its object, the position of the end's cell that stands for it, or -1.

    That is the cell itself, unless it is of a large reference and was not kept.
    """
    adata = end.side.adata
    hosts = np.full(adata.n_obs, -1)
    hosts[end.side.rows] = np.arange(len(end.cells))
    if not (len(end.bystanders) and len(end.cells)):
        return hosts
    stored = adata.uns[PREPARED] if is_prepared(adata) and end.side.batch is None else {}
    if np.array_equal(stored.get("kept", ()), end.record["reference_cells"]):  # the stored hosts still apply
        numbers = read_ids(adata, PREPARED_ID, end.side.argument)[end.bystanders] - int(stored["first_id"])
        positions = np.full(end.n_aligned + 1, -1)  # the last entry serves cells whose host is -1
        positions[end.cells] = np.arange(len(end.cells))
        hosts[end.bystanders] = positions[np.asarray(stored["hosts"])[numbers]]
    elif names := _frame_names(adata):  # take the nearest kept cell in the frame
        frame = np.asarray(adata.obsm[names[0]])
        hosts[end.bystanders] = nearest(frame[end.bystanders], frame[end.side.rows], 1)[0][:, 0]
    return hosts


def stack_frame(merged: AnnData, references: list[End], objects: Mapping[str, AnnData]) -> None:
    """Carry a reference's frame into a stack of objects, where the alignment's column holds its ids."""
    if references[0].kind == "mapped" and (frame := fixed_frame(references)) is not None:
        merged.obsm[PREPARED_FRAME] = np.vstack(
            [
                frame
                if adata is references[0].side.adata
                else np.zeros((adata.n_obs, frame.shape[1]), frame.dtype)
                for adata in objects.values()
            ]
        )
    drop_column(merged, PREPARED_ID)


def checksum(source: Features | Matrix, rows_by_id: np.ndarray) -> str:
    """Hash the names of the features, and the values of the cells with the lowest ids."""
    matrix = source.matrix if isinstance(source, Features) else source
    names = list(map(str, source.var.index)) if isinstance(source, Features) else matrix.shape[1]
    values = dense(matrix.read_sparse_rows(rows_by_id[:CELLS_CHECKED]))
    return hashlib.sha256(repr(names).encode() + np.nan_to_num(values).tobytes()).hexdigest()
