"""What the unmatched populations are."""

import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.scalars import count
from sgw._input.sides import Queries
from sgw._settings import current
from sgw._workflows.census.rows import census

COLUMNS = "batch", "population", "n_cells", "share", "novelty", "nearest", "higher", "lower", "cells"


def unmatched(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    groupby: str | None = None,
    n_features: int = 10,
    min_cells: int = 10,
    key: str = "sgw",
) -> pd.DataFrame:
    """Describe each population of `adata2` that has no counterpart in `adata1`. Swap them for the reverse.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, of which `adata2` may be several queries, or one object aligned by `batch_key`.
    groupby
        The column of `adata1.obs` with its cell types. Without it, the nearest cells stand for the type.
    n_features
        The most features to list in each direction.
    min_cells
        The size of the smallest population. Scattered unmatched cells are in none.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A row for each unmatched population of each sample, with:

    `batch`, `population`
        The sample, and a number that the same population has in every sample.
    `n_cells`, `share`, `novelty`
        Its size, that over the sample's, and its cells' mean novelty.
    `nearest`
        The type of `adata1` that is most like it.
    `higher`, `lower`
        The features that differ most from that type beyond the batch effect (see :doc:`/differences`).
        They are empty if the object has no features.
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
    rows = [
        (
            own.batch,
            own.number,
            own.n_cells,
            own.shares[0],
            own.novelty,
            own.label,
            own.leading(n_features, 1),
            own.leading(n_features, -1),
            pd.Index(own.query[0].side.adata.obs_names)[own.query[0].rows].tolist(),
        )
        for rows in census(pairings, groupby, count(min_cells, "min_cells"), current(), only_new=True)
        for own in rows
    ]
    return pd.DataFrame(rows, columns=list(COLUMNS))
