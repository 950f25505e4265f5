"""Write an alignment into its objects."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw._input import checks
from sgw._input.objects import computed
from sgw._input.sides import Side
from sgw._method.geometry.space import Space
from sgw._method.status import NEW
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.csr import placed
from sgw._runtime.kernels import thread_map
from sgw._store.edits import drop_column, editing
from sgw._store.layout import SLOTS, gathered, outline, pair_records, scattered, symmetric
from sgw._store.loading import load
from sgw._store.prepared import hosts_of
from sgw._store.reading import Pairing, square_coupling
from sgw._store.verdicts import NO_POPULATION, population_column, status_column


@dataclass(frozen=True)
class Cells:
    """What an alignment says of some rows of an object."""

    rows: np.ndarray
    first_id: int
    mass: np.ndarray
    novelty: np.ndarray
    status: np.ndarray
    population: pd.Categorical
    graph: sparse.csr_matrix  # among the rows

    @classmethod
    def of(cls, rows: np.ndarray, graph: sparse.csr_matrix, records: list[Any], slot: str) -> "Cells":
        """Sum up one side of some pairs: its mean mass, its least novelty, and its best status."""
        mass = np.mean([record["coupling"].sum(axis=1 - SLOTS.index(slot)).A1 for record in records], axis=0)
        novelty = np.min([record["novelty"][slot] for record in records], axis=0)
        status = np.min([record["status"][slot] for record in records], axis=0)
        population = population_column(records[0], slot)
        if len(records) > 1:  # each partner leaves other populations out
            population = population.set_categories([])
        return cls(rows, records[0]["first_id"][slot], mass, novelty, status, population, graph)


def check_destinations(objects: Mapping[str, AnnData], key: str, copy: bool) -> None:
    """Refuse objects that cannot take the result, or whose entry of `.uns` is not an alignment."""
    for name, adata in objects.items():
        entry = adata.uns.get(key)
        is_ours = isinstance(entry, Mapping) and (not entry or {"version", "params"} <= entry.keys())
        if entry is not None and not is_ours:
            raise ValueError(
                f"`{name}.uns[{key!r}]` holds something else. Pass another `key_added`, or delete it."
            )
        if not copy:
            checks.writable(adata, name)


def graph_of(side: Side, space: Space) -> sparse.csr_matrix:
    """Return the neighbour graph among all rows of a side."""
    with one_blas_thread():
        return placed(space.cell_graph(), side.usable, side.usable, (len(side.rows),) * 2)


def write(
    sides: list[Side], spaces: list[Space], targets: list[AnnData], record: dict[str, Any], key: str
) -> None:
    """Write an alignment into two objects, or one. All is computed before the first is touched."""
    records = pair_records(record)
    graphs = thread_map(lambda side_and_space: graph_of(*side_and_space), zip(sides, spaces, strict=True))
    n_leading = len(sides) - len(records)  # none, if the first side is a pool of the others' cells
    parts = [Cells.of(sides[0].rows, graphs[0], records, "first")] if n_leading else []
    for side, graph, pair_record in zip(sides[n_leading:], graphs[n_leading:], records, strict=True):
        parts.append(Cells.of(side.rows, graph, [pair_record], "second"))
    if len(targets) == 1:
        first = (
            sides[0].rows
            if n_leading
            else np.concatenate([side.rows for side in sides])[records[0]["pool_cells"]]
        )
        blocks = [
            (pair_record["coupling"], first, side.rows)
            for pair_record, side in zip(records, sides[n_leading:], strict=True)
        ]
        _write(targets[0], parts, record, key, symmetric(blocks, (targets[0].n_obs,) * 2))
    else:
        for target, part in zip(targets, parts, strict=True):
            _write(target, [part], record, key)


def write_query(
    query: AnnData, samples: list[tuple[np.ndarray, sparse.csr_matrix, dict[str, Any]]], key: str
) -> None:
    """Write the rows, graph and record of each sample that was mapped onto a reference."""
    records = [record for _, _, record in samples]
    _number_in_turn(records)
    parts = [Cells.of(rows, graph, [record], "second") for rows, graph, record in samples]
    _write(query, parts, gathered(records), key)


def write_outline(
    reference: AnnData, records: list[Any], kept: np.ndarray, hosts: np.ndarray, key: str
) -> None:
    """Say of each reference cell what some queries found. They keep the alignments themselves."""
    with editing(reference):
        _remove_arrays(reference, key)
        for name in ("id", "population"):
            drop_column(reference, f"{key}_{name}")
        for name, values in _over_queries(records, np.arange(len(kept)), kept, hosts).items():
            reference.obs[f"{key}_{name}"] = values
        reference.uns[key] = outline(records)


def _over_queries(
    records: list[Any], cells: np.ndarray, rows: np.ndarray, hosts: np.ndarray
) -> dict[str, Any]:
    """Return a reference's `.obs` columns, summarised over its queries. Its kept `cells` lie at `rows`.

    A cell that was not kept has no mass, and takes the other values from the kept cell that stands for it.
    """
    masses = np.mean([record["coupling"].sum(axis=1).A1 for record in records], axis=0)[cells]
    novelties = np.min([record["novelty"]["first"] for record in records], axis=0)[cells]
    mass = np.zeros(len(hosts))
    mass[rows] = masses
    codes = np.min([record["status"]["first"] for record in records], axis=0)[cells]
    return {
        "matched": np.append(masses > 0, False)[hosts],
        "status": status_column(np.append(codes, NEW)[hosts]),
        "mass": mass,
        "novelty": np.append(novelties, 1.0)[hosts],
    }


def strip(adata: AnnData, key: str) -> None:
    """Remove all of an alignment but its outline, and what it says of each cell."""
    with editing(adata):
        _remove_arrays(adata, key)
        stored = adata.uns[key]
        adata.uns[key] = outline([stored], computed(stored["params"]))


def _remove_arrays(adata: AnnData, key: str) -> None:
    for name in ("distances", "coupling"):
        adata.obsp.pop(f"{key}_{name}", None)


def _write(
    target: AnnData,
    parts: list[Cells],
    record: dict[str, Any],
    key: str,
    coupling: sparse.csr_matrix | None = None,
) -> None:
    ids, mass, novelty = (np.zeros(target.n_obs, dtype) for dtype in (np.int64, float, float))
    status, population, names = np.full(target.n_obs, NEW), np.zeros(target.n_obs, int), [NO_POPULATION]
    for part in parts:
        ids[part.rows] = part.first_id + np.arange(len(part.rows))
        mass[part.rows], novelty[part.rows], status[part.rows] = part.mass, part.novelty, part.status
        codes = part.population.codes.astype(int)
        population[part.rows] = np.where(codes < 0, 0, len(names) + codes)
        names += list(part.population.categories)
    columns = {
        "status": status_column(status),
        "population": pd.Categorical.from_codes(population, pd.Index(names, dtype=object)),
        "matched": mass > 0,
        "mass": mass,
        "novelty": novelty,
        "id": ids,
    }
    graph = scattered([(part.graph, part.rows, part.rows) for part in parts], (target.n_obs,) * 2)
    obsp = {"distances": graph} | ({} if coupling is None else {"coupling": coupling})
    with editing(target):
        _remove_arrays(target, key)
        target.obsp.update({f"{key}_{name}": values for name, values in obsp.items()})
        for name, values in columns.items():
            target.obs[f"{key}_{name}"] = values
        target.uns[key] = computed(record)  # the partners share the arrays, which can be large


def _number_in_turn(records: list[dict[str, Any]]) -> None:
    """Give separately aligned samples consecutive ranges of ids, so that none can clash."""
    for before, record in pairwise(records):
        record["first_id"]["second"] = before["first_id"]["second"] + len(before["certainty"]["second"])


def write_merged(
    merged: AnnData, pairings: list[Pairing], parts: Mapping[str, tuple[str, int]], key: str
) -> None:
    """Give stacked partners their alignment. `parts` has the new name and first row of each, by argument."""
    pairings = [pairing.as_aligned() for pairing in pairings]
    records = [computed(pairing.first.record) for pairing in pairings]
    ids = np.zeros(merged.n_obs, np.int64)
    _number_in_turn(records)
    for pairing, record in zip(pairings, records, strict=True):
        for end in (pairing.first, pairing.second):
            name, start = parts[end.side.argument]
            record["names"][end.slot] = name if end.side.batch is None else end.name
        ids[start + end.side.rows] = record["first_id"]["second"] + end.cells
    first = pairings[0].first
    _, start = parts[first.side.argument]
    first_ids = first.ids(key)
    ids[start : start + len(first_ids)] = first_ids
    if first.kind == "mapped":  # any columns that the reference brings describe other queries
        for name, values in _over_queries(records, first.cells, first.side.rows, hosts_of(first)).items():
            if f"{key}_{name}" in merged.obs.columns:  # older results have no status
                column = merged.obs[f"{key}_{name}"].to_numpy(object, copy=True)
                column[start : start + len(values)] = values
                merged.obs[f"{key}_{name}"] = pd.Series(column, merged.obs_names).astype(values.dtype).array
    merged.obs[f"{key}_id"], merged.uns[key] = ids, gathered(records)
    merged.obsp[f"{key}_coupling"] = square_coupling(load(merged, None, key))
