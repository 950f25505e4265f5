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
from sgw._store.layout import SLOTS, Block, gathered, outline, pair_records, scattered, symmetric
from sgw._store.loading import load
from sgw._store.prepared import hosts_of
from sgw._store.reading import Pairing, square_coupling
from sgw._store.verdicts import NO_POPULATION, population_column, status_column


@dataclass(frozen=True)
class _CellResults:
    """What an alignment says of some rows of an object."""

    rows: np.ndarray
    first_id: int
    mass: np.ndarray
    novelty: np.ndarray
    status: np.ndarray
    population: pd.Categorical
    graph: sparse.csr_matrix  # among the rows

    @classmethod
    def of(cls, rows: np.ndarray, graph: sparse.csr_matrix, records: list[Any], slot: str) -> "_CellResults":
        """Sum up one side of some pairs."""
        mass, novelty, status = _over_partners(records, slot)
        population = population_column(records[0], slot)
        if len(records) > 1:  # each partner leaves other populations out
            population = population.set_categories([])
        return cls(
            rows=rows,
            first_id=records[0]["first_id"][slot],
            mass=mass,
            novelty=novelty,
            status=status,
            population=population,
            graph=graph,
        )


def _over_partners(records: list[Any], slot: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's mean mass, least novelty and best status, over the pairs that its side is in."""
    partner_axis = 1 - SLOTS.index(slot)
    mass = np.mean([record["coupling"].sum(axis=partner_axis).A1 for record in records], axis=0)
    novelty = np.min([record["novelty"][slot] for record in records], axis=0)
    status = np.min([record["status"][slot] for record in records], axis=0)
    return mass, novelty, status


def check_destinations(objects: Mapping[str, AnnData], key: str, copy: bool) -> None:
    """Refuse objects that cannot take the result, or whose entry of `.uns` is not an alignment."""
    for name, adata in objects.items():
        entry = adata.uns.get(key)
        is_replaceable = isinstance(entry, Mapping) and (not entry or {"version", "params"} <= entry.keys())
        if entry is not None and not is_replaceable:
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
    results = [_CellResults.of(sides[0].rows, graphs[0], records, "first")] if n_leading else []
    for side, graph, pair_record in zip(sides[n_leading:], graphs[n_leading:], records, strict=True):
        results.append(_CellResults.of(side.rows, graph, [pair_record], "second"))
    if len(targets) == 1:
        if n_leading:
            first_rows = sides[0].rows
        else:
            first_rows = np.concatenate([side.rows for side in sides])[records[0]["pool_cells"]]
        blocks = [
            Block(pair_record["coupling"], first_rows, side.rows)
            for pair_record, side in zip(records, sides[n_leading:], strict=True)
        ]
        _write_object(targets[0], results, record, key, symmetric(blocks, (targets[0].n_obs,) * 2))
    else:
        for target, side_results in zip(targets, results, strict=True):
            _write_object(target, [side_results], record, key)


def write_query(
    query: AnnData, samples: list[tuple[np.ndarray, sparse.csr_matrix, dict[str, Any]]], key: str
) -> None:
    """Write the rows, graph and record of each sample that was mapped onto a reference."""
    records = [record for _, _, record in samples]
    _make_ids_consecutive(records)
    results = [_CellResults.of(rows, graph, [record], "second") for rows, graph, record in samples]
    _write_object(query, results, gathered(records), key)


def write_outline(
    reference: AnnData, records: list[Any], kept_rows: np.ndarray, hosts: np.ndarray, key: str
) -> None:
    """Write a reference's columns and outline, summed up over some queries, which hold the records."""
    with editing(reference):
        _remove_arrays(reference, key)
        for name in ("id", "population"):
            drop_column(reference, f"{key}_{name}")
        for name, values in _reference_columns(records, np.arange(len(kept_rows)), kept_rows, hosts).items():
            reference.obs[f"{key}_{name}"] = values
        reference.uns[key] = outline(records)


def _reference_columns(
    records: list[Any], cells: np.ndarray, rows: np.ndarray, hosts: np.ndarray
) -> dict[str, Any]:
    """Return a reference's `.obs` columns, summarised over its queries. Its kept `cells` lie at `rows`.

    A cell that was not kept has no mass, and takes the other values from the kept cell that stands for it.
    """
    summaries = _over_partners(records, "first")
    kept_masses, kept_novelties, kept_statuses = (values[cells] for values in summaries)
    mass = np.zeros(len(hosts))
    mass[rows] = kept_masses
    # The appended values are those of cells whose host is -1.
    return {
        "matched": np.append(kept_masses > 0, False)[hosts],
        "status": status_column(np.append(kept_statuses, NEW)[hosts]),
        "mass": mass,
        "novelty": np.append(kept_novelties, 1.0)[hosts],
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


def _write_object(
    target: AnnData,
    results: list[_CellResults],
    record: dict[str, Any],
    key: str,
    coupling: sparse.csr_matrix | None = None,
) -> None:
    """Write the results of an object's sides into `.obs` and `.obsp`, and the record into `.uns`."""
    ids = np.zeros(target.n_obs, np.int64)
    mass, novelty = np.zeros(target.n_obs), np.zeros(target.n_obs)
    status = np.full(target.n_obs, NEW)
    population = np.zeros(target.n_obs, int)  # positions in `names`
    names = [NO_POPULATION]
    for side in results:
        ids[side.rows] = side.first_id + np.arange(len(side.rows))
        mass[side.rows] = side.mass
        novelty[side.rows] = side.novelty
        status[side.rows] = side.status
        codes = side.population.codes.astype(int)
        population[side.rows] = np.where(codes < 0, 0, len(names) + codes)
        names += list(side.population.categories)
    columns = {
        "status": status_column(status),
        "population": pd.Categorical.from_codes(population, pd.Index(names, dtype=object)),
        "matched": mass > 0,
        "mass": mass,
        "novelty": novelty,
        "id": ids,
    }
    graph = scattered([Block(side.graph, side.rows, side.rows) for side in results], (target.n_obs,) * 2)
    obsp = {"distances": graph} | ({} if coupling is None else {"coupling": coupling})
    with editing(target):
        _remove_arrays(target, key)
        target.obsp.update({f"{key}_{name}": values for name, values in obsp.items()})
        for name, values in columns.items():
            target.obs[f"{key}_{name}"] = values
        target.uns[key] = computed(record)  # the partners share the arrays, which can be large


def _make_ids_consecutive(records: list[dict[str, Any]]) -> None:
    """Give separately aligned samples consecutive ranges of ids, so that none can clash."""
    for before, record in pairwise(records):
        record["first_id"]["second"] = before["first_id"]["second"] + len(before["certainty"]["second"])


def write_merged(
    merged: AnnData, pairings: list[Pairing], placements: Mapping[str, tuple[str, int]], key: str
) -> None:
    """Give stacked partners their alignment.

    `placements` has each object's new name and first row in the stack, by argument.
    """
    pairings = [pairing.as_aligned() for pairing in pairings]
    records = [computed(pairing.first.record) for pairing in pairings]
    ids = np.zeros(merged.n_obs, np.int64)
    _make_ids_consecutive(records)
    for pairing, record in zip(pairings, records, strict=True):
        for end in (pairing.first, pairing.second):
            name, _ = placements[end.side.argument]
            record["names"][end.slot] = name if end.side.batch is None else end.name
        _, start = placements[pairing.second.side.argument]
        ids[start + pairing.second.side.rows] = record["first_id"]["second"] + pairing.second.cells
    first = pairings[0].first
    _, start = placements[first.side.argument]
    first_ids = first.ids(key)
    ids[start : start + len(first_ids)] = first_ids
    if first.kind == "mapped":  # any columns that the reference brings describe other queries
        columns = _reference_columns(records, first.cells, first.side.rows, hosts_of(first))
        for name, values in columns.items():
            if f"{key}_{name}" in merged.obs.columns:  # older results have no status
                column = merged.obs[f"{key}_{name}"].to_numpy(object, copy=True)
                column[start : start + len(values)] = values
                merged.obs[f"{key}_{name}"] = pd.Series(column, merged.obs_names).astype(values.dtype).array
    merged.obs[f"{key}_id"] = ids
    merged.uns[key] = gathered(records)
    merged.obsp[f"{key}_coupling"] = square_coupling(load(merged, None, key))
