"""What the new and the uncertain populations are."""

from typing import Any

import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.scalars import count
from sgw._input.sides import Queries
from sgw._settings import current
from sgw._workflows.census.rows import Row, census
from sgw._workflows.census.samples import samples_holding

COLUMNS = "batch", "population", "n_cells", "share", "novelty", "nearest", "higher", "lower", "cells"
COLUMNS_OF_EVIDENCE = "name", "verdict", "keeps", "gains", "lacks", "samples"


def unmatched(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str | None = None,
    sample_key: str | None = None,
    n_features: int = 10,
    min_cells: int = 10,
    key: str = "sgw",
) -> pd.DataFrame:
    """Describe each population of `adata2` that is new or uncertain in `adata1`. Swap them for the reverse.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, of which `adata2` may be several queries, or one object aligned by `batch_key`.
    groupby
        The column of `adata1.obs` with its cell types. Without it, the nearest cells stand for the type.
    sample_key
        The column of `adata2.obs` that names its samples. By default each query or batch is one.
    n_features
        The most features to list in each direction.
    min_cells
        The size of the smallest population; `align` forms none under 4. Scattered cells are in none.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A row for each such population of each query or batch, the new ones first, with:

    `batch`, `population`
        The query or batch, and a number that the same population has in each.
    `name`
        What its cells have in `.obs["sgw_population"]`.
    `verdict`
        `"new"` (its cells get no label) or `"uncertain"` (they get one, with a low confidence). Or else
        `"doublets"`, if it looks like the sum of two known types, or `"shallow"`, if its cells are nearly
        empty.
    `n_cells`, `share`, `novelty`
        Its size, that over the sample's, and its cells' mean novelty.
    `nearest`
        The type of `adata1` that is most like it.
    `higher`, `lower`
        The features that differ most from that type beyond the batch effect (see :doc:`/differences`).
        They are empty if the object has no features.
    `keeps`, `lacks`, `gains`
        The markers of that type which it has and has not, and those that it has beyond them. A changed state
        keeps most, and another type lacks many.
    `samples`
        The samples that it occurs in. One that a single donor has is more likely that donor's than a type.
    `cells`
        The names of its cells.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> table = sgw.get.unmatched(reference, query, groupby="cell_type")
    >>> "CD79A" in table["higher"][0]
    True
    """
    n_features, pairings = count(n_features, "n_features"), _store.load(adata1, adata2, key)
    by_pairing = census(pairings, groupby, count(min_cells, "min_cells"), current(), only_doubted=True)
    rows = [row for found in by_pairing for row in found]
    entries = [
        _entries(row, n_features) | {"samples": samples_holding(row, rows, sample_key)} for row in rows
    ]
    return pd.DataFrame(entries, columns=[*COLUMNS, *COLUMNS_OF_EVIDENCE])


def _entries(row: Row, n_features: int) -> dict[str, Any]:
    assert row.population is not None
    (part,) = row.query
    return {
        "batch": row.batch,
        "population": row.number,
        "n_cells": row.n_cells,
        "share": row.shares[0],
        "novelty": row.novelty,
        "nearest": row.label,
        "higher": row.leading(n_features, 1),
        "lower": row.leading(n_features, -1),
        "cells": pd.Index(part.side.adata.obs_names)[part.rows].tolist(),
        "name": row.population.name,
        "verdict": row.population.kind,
        **row.markers(n_features),
    }
