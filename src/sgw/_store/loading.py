"""Find the alignment that objects hold, and which of its cells they still have."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw._input import checks
from sgw._input.sides import Side, is_many, named
from sgw._store.layout import FORMAT_VERSION, POOL, PREPARED_ID, SLOTS, Record, pair_records
from sgw._store.reading import End, Pairing, read_ids
from sgw._store.upgrade import kind_of, upgraded


def is_aligned(adata: AnnData, key: str) -> bool:
    """Tell whether the object holds an alignment under the key."""
    return (
        isinstance(adata.uns.get(key), Mapping)
        and "version" in adata.uns[key]
        and "kept" not in adata.uns[key]  # a prepared reference has a version too
    )


def check_version(stored: Record, location: str) -> None:
    """Refuse what a later release wrote in a format that this one does not know."""
    if (version := int(stored["version"])) > FORMAT_VERSION:
        raise ValueError(
            f"`{location}` has format version {version}, which is newer than the {FORMAT_VERSION} that this "
            "sgw reads. Upgrade sgw."
        )


def load(adata1: Any, adata2: Any, key: str, names: tuple[str, str] = ("adata1", "adata2")) -> list[Pairing]:
    """Return the pairings of partners, the first argument's sides first. Either may be several queries.

    For one object, they are those of its reference with each other batch.
    """
    if adata2 is None:
        return _pairings_within(adata1, key, names)
    if is_many(adata1) and is_many(adata2):
        raise TypeError(f"`{names[0]}` and `{names[1]}` are both several objects. Pass the reference as one.")
    return [
        pairing
        for first in named(adata1, names[0]).items()
        for second in named(adata2, names[1]).items()
        for pairing in _pairings_between(first, second, key)
    ]


def _pairings_within(adata: AnnData, key: str, names: tuple[str, str]) -> list[Pairing]:
    """Return the pairings among the batches of one object."""
    records, ids = _read_records(adata, key, names[0])
    if records[0]["kind"] == "pooled":
        seconds = [_find_end(adata, ids, record, SLOTS[1], names[0], is_batch=True) for record in records]
        pairings = _pairings_with_pool(adata, ids, seconds, names[0])
        n_recognised = _n_pooled(ids, records[0])
    else:
        pairings = [
            Pairing(*(_find_end(adata, ids, record, slot, names[0], is_batch=True) for slot in SLOTS))
            for record in records
        ]
        n_recognised = _n_present([pairings[0].first, *(pairing.second for pairing in pairings)])
    if n_recognised < adata.n_obs:
        raise ValueError(
            f"`{names[0]}` holds cells that were not in its alignment. Run `sgw.tl.align` again."
        )
    pairings = [pairing for pairing in pairings if len(pairing.second.cells)]
    if not any(len(pairing.first.cells) for pairing in pairings):
        raise ValueError(
            f"`{names[0]}` holds one side of the alignment {key!r}, not the reference and another. "
            f"Pass its partner as `{names[1]}`."
        )
    return pairings


def _pairings_between(first: tuple[str, AnnData], second: tuple[str, AnnData], key: str) -> list[Pairing]:
    """Return the pairings of two objects, each given with its name in messages."""
    (name1, adata1), (name2, adata2) = first, second
    if pairings := _mapped_pairings(first, second, key):
        return pairings
    if pairings := _mapped_pairings(second, first, key):
        return [pairing.turned() for pairing in pairings]
    # A query's reference needs no record of its own, so the lack of one is not the error to report.
    is_wrong_reference = any(
        _is_query(query, key) and not is_aligned(reference, key)
        for query, reference in ((adata1, adata2), (adata2, adata1))
    )
    if not is_wrong_reference and (pairings := _direct_pairings(first, second, key)):
        return pairings
    raise ValueError(
        f"`{name1}` and `{name2}` are not the two partners of one alignment under the key {key!r}: one "
        "was aligned with another object, has been aligned anew, or has gained cells. Run `sgw.tl.align` on "
        "the two; `key_added` keeps several alignments side by side."
    )


def _direct_pairings(first: tuple[str, AnnData], second: tuple[str, AnnData], key: str) -> list[Pairing]:
    """Return the pairings of two objects that both hold the record; none unless it has all their cells."""
    (name1, adata1), (name2, adata2) = first, second
    records, ids1 = _read_records(adata1, key, name1)
    _, ids2 = _read_records(adata2, key, name2)
    if records[0]["kind"] == "pooled":
        if _n_pooled(np.r_[ids1, ids2], records[0]) != adata1.n_obs + adata2.n_obs:
            return []
        seconds = [_find_end(adata2, ids2, record, SLOTS[1], name2, is_batch=True) for record in records]
        batches = [end for end in seconds if len(end.cells)]
        return _pairings_with_pool(adata1, ids1, batches, name1) if batches else []
    for record in records:
        for slot1, slot2 in (SLOTS, SLOTS[::-1]):
            end1 = _find_end(adata1, ids1, record, slot1, name1)
            end2 = _find_end(adata2, ids2, record, slot2, name2)
            if _n_present([end1]) == adata1.n_obs and _n_present([end2]) == adata2.n_obs:
                return [Pairing(end1, end2)]
    return []


def _pairings_with_pool(adata: AnnData, ids: np.ndarray, batches: list[End], argument: str) -> list[Pairing]:
    """Pair each batch with the pool's cells that the object holds, leaving out that batch's cells."""
    record = batches[0].record
    pool_ids = np.asarray(record["pool_cells"]) + int(record["first_id"][SLOTS[0]])
    cells = pd.Index(pool_ids).get_indexer(ids)  # each row's position in the pool, or -1
    pool_rows = np.flatnonzero(cells >= 0)
    pairings = []
    for batch in batches:
        positions = ids[pool_rows] - int(batch.record["first_id"][SLOTS[1]])
        other_rows = pool_rows[(positions < 0) | (positions >= batch.n_aligned)]
        pool = End(Side(adata, other_rows, argument, POOL), cells[other_rows], batch.record, SLOTS[0])
        pairings.append(Pairing(pool, batch))
    return pairings


def _n_pooled(ids: np.ndarray, record: Record) -> int:
    """Count the ids that belong to any batch of a pooled alignment."""
    numbers = ids - int(record["first_id"][SLOTS[0]])
    return int(np.sum((numbers >= 0) & (numbers < int(record["n_cells"]))))


def batches_held(adata: AnnData, key: str, name: str) -> list[End]:
    """Return the batches that an object has cells of, if none is the reference; it may have only one."""
    records, ids = _read_records(adata, key, name)
    ends = (_find_end(adata, ids, record, SLOTS[1], name, is_batch=True) for record in records)
    return [end for end in ends if len(end.cells)]


def _mapped_pairings(reference: tuple[str, AnnData], query: tuple[str, AnnData], key: str) -> list[Pairing]:
    """Return a pairing for each sample of a query that was mapped onto the reference; none if it was not."""
    (reference_name, reference_adata), (query_name, query_adata) = reference, query
    if not (_is_query(query_adata, key) and PREPARED_ID in reference_adata.obs.columns):
        return []
    records, ids = _read_records(query_adata, key, query_name)
    reference_ids = _distinct_ids(reference_adata, PREPARED_ID, reference_name)
    is_batched = "batch_key" in records[0]["params"]
    pairings = [
        Pairing(
            _find_end(reference_adata, reference_ids, record, SLOTS[0], reference_name),
            _find_end(query_adata, ids, record, SLOTS[1], query_name, is_batch=is_batched),
        )
        for record in records
    ]
    if (
        _n_present([pairings[0].first]) < reference_adata.n_obs
        or _n_present([pairing.second for pairing in pairings]) < query_adata.n_obs
    ):
        return []
    return [pairing for pairing in pairings if len(pairing.second.cells)]


def _is_query(adata: AnnData, key: str) -> bool:
    return is_aligned(adata, key) and "mapped" in map(kind_of, pair_records(adata.uns[key]))


def _n_present(ends: list[End]) -> int:
    """Count the rows that some ends account for in their objects."""
    return sum(len(end.cells) + len(end.bystanders) for end in ends)


def _read_records(adata: AnnData, key: str, name: str) -> tuple[list[Record], np.ndarray]:
    """Return the record of each pair of sides, and each cell's id. Refuse an incomplete alignment."""
    if not is_aligned(checks.annotated_data(adata, name), key):
        others = [other for other in adata.uns if is_aligned(adata, other)]
        cure = f"Pass one of {others} as `key`, or run" if others else "Run"
        raise checks.MissingKeyError(
            f"`{name}` has no alignment under the key {key!r}. {cure} `sgw.tl.align` first."
        )
    check_version(adata.uns[key], f"{name}.uns[{key!r}]")
    is_outline = set(adata.uns[key]) == {"version", "params", "ambiguous", "converged"}
    if is_outline and "mode" in adata.uns[key]["params"]:
        raise ValueError(
            f"`{name}` holds only what the alignment {key!r} says of each cell. If it is a reference, pass "
            "its own queries with it. If it went through `sgw.tl.strip`, run `sgw.tl.align` again."
        )
    if f"{key}_id" not in adata.obs.columns:
        raise ValueError(
            f"`{name}.obs['{key}_id']` is gone, so its cells cannot be recognised. Restore the column, or "
            "run `sgw.tl.align` again."
        )
    if not _has_all_entries(adata.uns[key]):
        raise ValueError(
            f"`{name}.uns[{key!r}]` has lost entries, as when objects of different alignments are "
            "concatenated. Run `sgw.tl.align` again."
        )
    return upgraded(adata.uns[key]), _distinct_ids(adata, f"{key}_id", name)


def _distinct_ids(adata: AnnData, column: str, name: str) -> np.ndarray:
    ids = read_ids(adata, column, name)
    sorted_ids = np.sort(ids[ids >= 0], kind="stable")
    if (sorted_ids[1:] == sorted_ids[:-1]).any():
        raise ValueError(
            f"`{name}` repeats cells of its alignment. Drop the copies, or run `sgw.tl.align` again."
        )
    return ids


def _has_all_entries(stored: Record) -> bool:
    records = pair_records(stored)
    return bool(records) and all(
        "coupling" in record
        and all(set(SLOTS) <= set(record.get(name, ())) for name in ("first_id", "certainty", "points"))
        for record in records
    )


def _find_end(
    adata: AnnData, ids: np.ndarray, record: Record, slot: str, argument: str, *, is_batch: bool = False
) -> End:
    """Find the cells of one side of a record among an object's `ids`."""
    n_aligned = len(record["certainty"][slot])
    is_reference = slot == SLOTS[0] and record["kind"] == "mapped"
    n_ids = int(record["n_reference_cells"]) if is_reference else n_aligned
    cells = ids - int(record["first_id"][slot])
    rows = np.flatnonzero((cells >= 0) & (cells < n_ids))
    cells = cells[rows]
    if is_reference:  # all its cells have ids, but only the kept ones were aligned
        among_kept = np.full(n_ids, -1)
        among_kept[np.asarray(record["reference_cells"])] = np.arange(n_aligned)
        cells = among_kept[cells]
    side = Side(adata, rows[cells >= 0], argument, str(record["names"][slot]) if is_batch else None)
    return End(side=side, cells=cells[cells >= 0], record=record, slot=slot, bystanders=rows[cells < 0])
