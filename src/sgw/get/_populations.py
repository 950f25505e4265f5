"""What differs between the sides, population by population."""

from typing import Any

import pandas as pd
from anndata import AnnData

from sgw._input.scalars import count
from sgw._input.sides import Queries
from sgw._settings import current
from sgw._workflows.census.rows import Row
from sgw._workflows.census.samples import read_rows, samples_holding, shares_by_sample, summed


def populations(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str,
    sample_key: str | None = None,
    n_features: int = 10,
    min_cells: int = 10,
    key: str = "sgw",
) -> pd.DataFrame:
    """Say what differs: which populations are shared, changed, new or lost, and by how much.

    A change that all populations share, such as a response to interferon, is reported in each. So is a batch
    effect: **without replicates the two cannot be told apart**. See :doc:`/differences`.

    Parameters
    ----------
    adata1, adata2
        The reference and the query, or several queries, or one object aligned by `batch_key`.
    groupby
        The column of `adata1.obs` with its cell types, or with a number such as pseudotime, which is cut into
        stretches. The query's cells are grouped by their matches, not by any column of their own.
    sample_key
        The column of `.obs`, on both sides, that names replicates. Queries or batches that are each one
        sample are then reported together.
    n_features
        The most features to list in each direction.
    min_cells
        The size of the smallest new or uncertain population. Scattered unmatched cells are in no row.
    key
        The `key_added` of the alignment.

    Returns
    -------
    For each query `batch`, a row for each group of the reference and each row of :func:`unmatched`, with:

    `label`, `population`, `name`
        The group. For a row of :func:`unmatched`, the nearest one, and the row's number and name there.
    `verdict`
        For a group, `"shared"`, `"changed"` (matched, but its expression has moved) or `"lost"`. Otherwise
        `"new"`, `"uncertain"`, `"doublets"` or `"shallow"`. **Cells that have a label count in its row too**,
        as all uncertain ones do.
    `n_cells`, `n_reference`, `share`, `reference_share`
        Its size in the query and in the reference, and those over the size of each.
    `log2_abundance`
        The query's share over the reference's. No cells count as half a cell. An uncertain row has NaN.
    `confidence`, `novelty`
        Means over its cells in the query or, for the novelty, in the reference if the query has none.
    `higher`, `lower`
        The features that differ most from the matched cells, beyond chance. For a row of
        :func:`unmatched` they are as there.
    `keeps`, `gains`, `lacks`, `samples`
        As in :func:`unmatched`. A group has only the last.
    `start`, `end`
        For a numeric `groupby`, the bounds of the stretch. A new branch has those where it leaves.
    `n_samples`, `share_sd`, `n_reference_samples`, `reference_share_sd`
        With `sample_key`, the standard deviation of each share across so many samples.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> table = sgw.get.populations(reference, query, groupby="cell_type")
    >>> table.loc[table["verdict"] == "lost", "label"].tolist()
    ['CD34+']
    """
    n_features = count(n_features, "n_features")
    rows = read_rows(adata1, adata2, groupby, sample_key, min_cells, key)
    return pd.DataFrame([_entries(row, rows, sample_key, n_features) for row in rows]).astype(
        {"population": "Int64"}
    )


def _entries(row: Row, rows: list[Row], sample_key: str | None, n_features: int) -> dict[str, Any]:
    entries = {
        "batch": row.batch,
        "label": row.label,
        "population": row.number,
        "verdict": row.verdict(current()),
        "n_cells": row.n_cells,
        "n_reference": len(row.reference.rows),
        "share": row.shares[0],
        "reference_share": row.shares[1],
        "log2_abundance": row.log2_abundance,
        "confidence": row.confidence,
        "novelty": row.novelty,
        "higher": row.leading(n_features, 1),
        "lower": row.leading(n_features, -1),
        **row.markers(n_features),
        "name": row.population and row.population.name,
        "samples": samples_holding(row, rows, sample_key),
    }
    if row.bounds is not None:
        entries["start"], entries["end"] = row.bounds
    if sample_key is not None:
        for side, parts in (("", row.query), ("reference_", [row.reference])):
            shares = shares_by_sample(parts, sample_key)
            entries |= {f"n_{side}samples": len(shares), f"{side}share_sd": shares.std()}
    return entries


def pseudobulk(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str,
    sample_key: str,
    layer: str | None = None,
    min_cells: int = 10,
    key: str = "sgw",
) -> AnnData:
    """Sum the counts of each row of :func:`populations`, sample by sample, for PyDESeq2 or pertpy to test.

    Parameters
    ----------
    adata1, adata2, groupby, sample_key, min_cells, key
        As in :func:`populations`.
    layer
        The layer with counts on both sides, if `.X` holds none.

    Returns
    -------
    A row of whole numbers for each population in each sample that has it, over the features in common.
    Uncertain cells count under their label. `.obs` has the `population`, the `sample`, its `side`
    (`"reference"` or `"query"`) and `n_cells`. With several queries, `batch` says which comparison a row
    belongs to.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.branching_trajectory(400)
    >>> for adata in (reference, query):
    ...     adata.obs["mouse"] = [1, 2] * 200
    >>> sgw.tl.align(reference, query)
    >>> bulk = sgw.get.pseudobulk(reference, query, groupby="cell_type", sample_key="mouse")
    >>> int(bulk.obs["n_cells"][bulk.obs["side"] == "reference"].sum())
    400
    """
    if sample_key is None:
        raise TypeError("`sample_key` is None. Pass the column of `.obs` that names replicates.")
    return summed(read_rows(adata1, adata2, groupby, sample_key, min_cells, key), sample_key, layer)
