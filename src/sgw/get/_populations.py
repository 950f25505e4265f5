"""What differs between the sides, population by population."""

from typing import Any

import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.scalars import positive_integer
from sgw._input.sides import Queries
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.progress import reporting
from sgw._settings import current
from sgw._workflows.census import pseudobulk as summing
from sgw._workflows.census.comparisons import Design
from sgw._workflows.census.rows import Row, census

SIGNS = {"higher": 1, "lower": -1}


def populations(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str,
    sample_key: str | None = None,
    condition_key: str | None = None,
    control: Any = None,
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
        stretches. A query's cells are grouped by their matches. Among many batches, or with `condition_key`
        in one object, a cell that has a label keeps it.
    sample_key
        The column of `.obs`, on both sides, that names replicates. A sample is one replicate, however many
        lanes or files it came in. Queries that are each one sample are reported together.
    condition_key, control
        A column of `.obs`, and one of its values. Each other condition is then compared with that one, which
        takes the reference's place below. Without `sample_key`, each batch or query is a sample.
    n_features
        The most features to list in each direction.
    min_cells
        The size of the smallest new or uncertain population. Scattered unmatched cells are in no row.
    key
        The `key_added` of the alignment.

    Returns
    -------
    For each query `batch` or condition, a row for each group and each row of :func:`unmatched`, with:

    `label`, `population`, `name`
        The group. For a row of :func:`unmatched`, the nearest one, and the row's number and name there.
        A row that joins several samples has no one name.
    `verdict`
        For a group: `"shared"`, `"changed"` (matched, but its expression has moved), `"lost"`, or
        `"undetermined"` (too few cells, or no features to compare). `"beyond"` marks cells past an end of
        the reference's course. Otherwise `"new"`, `"uncertain"`, `"doublets"` or `"shallow"`. **Cells that
        have a label count in its row too**, as all uncertain ones do.
    `n_cells`, `n_reference`
        Its size in the query and in the reference.
    `share`, `reference_share`
        Its share of the cells that have a label or are new. Both sides are counted by the same vote, so for
        types that are hard to tell apart, these can be far from the sizes over their sum.
    `log2_abundance`
        The query's share over the reference's. No cells count as half a cell, but never as a rise. An
        uncertain row has NaN.
    `confidence`, `novelty`
        Means over its cells in the query or, for the novelty, in the reference if the query has none.
    `higher`, `lower`
        The features that differ most from the matched cells, beyond chance. For a row of
        :func:`unmatched` they are as there.
    `specific_higher`, `specific_lower`
        The same, beyond the shift that most groups share. `.attrs["shared_shift"]` names that once a query.
    `keeps`, `gains`, `lacks`, `samples`
        As in :func:`unmatched`. A group has only the last.
    `start`, `end`
        For a numeric `groupby`, the bounds of the stretch. A new branch has those where it leaves.
    `n_samples`, `share_sd`, `n_reference_samples`, `reference_share_sd`
        With `sample_key`, the standard deviation of each share across so many samples.
    `condition`, `confounded`
        With `condition_key`, the condition, and whether it cannot be told from a batch or a donor.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> table = sgw.get.populations(reference, query, groupby="cell_type")
    >>> table.loc[table["verdict"] == "lost", "label"].tolist()
    ['CD34+']
    """
    n_features = positive_integer(n_features, "n_features")
    min_cells = positive_integer(min_cells, "min_cells")
    design = Design(sample_key, condition_key, control)
    pairings = _store.load(adata1, adata2, key)
    with reporting("Comparing populations"), one_blas_thread():
        rows = census(pairings, groupby, design, min_cells, key, current())
        table_rows, shared_shifts = [], {}
        for row in rows:
            table_rows.append(_table_row(row, design, n_features))
            if row.batch not in shared_shifts:
                shared_shifts[row.batch] = {
                    name: row.contrast.shared(n_features, sign) for name, sign in SIGNS.items()
                }
    table = pd.DataFrame(table_rows).astype({"population": "Int64"})
    table.attrs["shared_shift"] = shared_shifts
    return table


def _table_row(row: Row, design: Design, n_features: int) -> dict[str, Any]:
    entries = {
        "batch": row.batch,
        "label": row.label,
        "population": row.population and row.population.number,
        "verdict": row.verdict,
        "n_cells": row.query.n_cells,
        "n_reference": row.reference.n_cells,
        "share": row.query.share,
        "reference_share": row.reference.share,
        "log2_abundance": row.log2_abundance,
        "confidence": row.confidence,
        "novelty": row.novelty,
        "higher": row.contrast.leading(n_features, 1),
        "lower": row.contrast.leading(n_features, -1),
        **row.contrast.markers(n_features),
        "name": row.name,
        "samples": row.query.samples,
        **{f"specific_{name}": row.contrast.specific(n_features, sign) for name, sign in SIGNS.items()},
    }
    if row.bounds is not None:
        entries["start"], entries["end"] = row.bounds
    if design.sample_key is not None or design.has_conditions:
        for prefix, tally in (("", row.query), ("reference_", row.reference)):
            entries[f"n_{prefix}samples"] = len(tally.sample_shares)
            entries[f"{prefix}share_sd"] = pd.Series(tally.sample_shares).std()
    if design.has_conditions:
        return {"condition": row.batch} | entries | {"confounded": row.is_confounded}
    return entries


def pseudobulk(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str,
    sample_key: str,
    condition_key: str | None = None,
    control: Any = None,
    layer: str | None = None,
    min_cells: int = 10,
    key: str = "sgw",
) -> AnnData:
    """Sum the counts of each type and new population, sample by sample, for PyDESeq2 or pertpy to test.

    Parameters
    ----------
    adata1, adata2, groupby, sample_key, condition_key, control, min_cells, key
        As in :func:`populations`.
    layer
        The layer with counts on both sides. By default, what was aligned is summed if it holds counts, and
        otherwise `.X`, `.raw` or a layer with a name such as "counts".

    Returns
    -------
    A row of whole numbers for each population in each sample that has it, over the features that `align`
    paired and all samples measured. No cell is in two rows; uncertain ones count under their label.
    `.obs` has:

    `population`, `sample`, `n_cells`
        What was summed.
    `side`
        `"reference"` for the reference or the control, which is the base level of a design, else `"query"`.
    `batch`
        With several queries, the one that the sample came in.
    your own columns
        Those that are constant within each sample, with the reference's or control's value as the base
        level. One whose name is taken gets the ending `_obs`.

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
    design = Design(sample_key, condition_key, control)
    min_cells = positive_integer(min_cells, "min_cells")
    pairings = _store.load(adata1, adata2, key)
    settings = current()
    with reporting("Summing counts"), one_blas_thread():
        return summing.pseudobulk(pairings, groupby, design, min_cells, layer, key, settings)
