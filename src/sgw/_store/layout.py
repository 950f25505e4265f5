"""What writing and reading agree on.

A *record* is the dictionary in `.uns` that describes the alignment of two sides. What it holds for each side
is under that side's *slot*. Its *outline* is the part that stays when the arrays are dropped.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from sgw._runtime.csr import placed

FORMAT_VERSION = 1  # records of a later version are refused
SLOTS = ("first", "second")
ID_BITS = 29  # an id has 24 bits for the alignment and these for the cell: 53, exact in float64

POOL = "other batches"  # the name of the first side, if no batch is the reference

REGISTERED = "spatial_registered"  # the key in `.obsm` of registered coordinates
PREPARED = "sgw_prepared"  # the key in `.uns` of a prepared reference
FRAME = "X_{}_prepared"  # the key in `.obsm` of a reference's embedding, for an alignment's key
PREPARED_ID = f"{PREPARED}_id"  # the column of `.obs` that numbers a reference's cells
PREPARED_FRAME = FRAME.format("sgw")

Record = Mapping[str, Any]
# The first side is another object or batch, a pool of all other batches, or the kept cells of a reference.
Kind = Literal["pair", "pooled", "mapped"]


class Block(NamedTuple):
    """A matrix, and the sorted rows and columns that it takes in a larger one."""

    matrix: sparse.csr_matrix
    rows: np.ndarray
    columns: np.ndarray


def first_id(digest: bytes) -> int:
    """Return the id from which cells count up."""
    return int.from_bytes(digest[:3]) << ID_BITS


def symmetric(blocks: list[Block], shape: tuple[int, int]) -> sparse.csr_matrix:
    """Place couplings in one square matrix, with their transposes."""
    lower = scattered([Block(matrix.T, columns, rows) for matrix, rows, columns in blocks], shape)
    return lower + lower.T.tocsr()


def scattered(blocks: list[Block], shape: tuple[int, int]) -> sparse.csr_matrix:
    """Add up matrices, each at its sorted rows and columns."""
    if len(blocks) == 1:
        matrix, rows, columns = blocks[0]
        return placed(matrix.tocsr(), rows, columns, shape)
    bounds = np.cumsum([0, *(block.matrix.nnz for block in blocks)])
    values = np.empty(bounds[-1], blocks[0].matrix.dtype)
    indices = np.empty((2, bounds[-1]), np.int32)
    for block, start, end in zip(blocks, bounds, bounds[1:], strict=False):
        entries = block.matrix.tocoo(copy=False)
        values[start:end] = entries.data
        indices[0, start:end] = block.rows[entries.row]
        indices[1, start:end] = block.columns[entries.col]
    return sparse.csr_matrix((values, tuple(indices)), shape)


def pair_records(record: Record) -> list[Record]:
    """List the record of each pair of sides."""
    if "pairs" not in record:
        return [record]
    return [record["pairs"][index] for index in sorted(record["pairs"], key=int)]


def outline(records: list[Any], params: Record | None = None) -> dict[str, Any]:
    """Sum up some records, with the given parameters or those in which they agree."""
    if params is None:
        params = {
            name: value
            for name, value in records[0]["params"].items()
            if all(np.array_equal(value, record["params"].get(name)) for record in records)
        }
    return {
        "version": FORMAT_VERSION,
        "params": params,
        "ambiguous": any(record["ambiguous"] for record in records),
        "converged": all(record["converged"] for record in records),
    }


def gathered(records: list[dict[str, Any]], params: Record | None = None) -> dict[str, Any]:
    """Return the one record, or the records of several pairs under their outline."""
    if len(records) == 1:
        return records[0]
    stored = outline(records, params)
    if all(_have_same_features(records[0], record) for record in records):
        stored["features"] = records[0]["features"]
        records = [{name: record[name] for name in record if name != "features"} for record in records]
    return stored | {"pairs": {str(index): record for index, record in enumerate(records)}}


def _have_same_features(record: Record, other: Record) -> bool:
    if "features" not in record or "features" not in other:
        return False
    return all(
        values[slot] is other["features"][name][slot]
        or np.array_equal(values[slot], other["features"][name][slot])
        for name, values in record["features"].items()
        for slot in SLOTS
    )
