"""What the unmatched populations are."""

from dataclasses import dataclass
from itertools import groupby as runs_of

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.labels import as_labels
from sgw._input.scalars import count
from sgw._input.sides import Queries
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.progress import progress, reporting
from sgw._workflows.contrast import Contrast, differences
from sgw._workflows.populations import Population, guesses, unmatched_populations

COLUMNS = "batch", "population", "n_cells", "share", "novelty", "nearest", "higher", "lower", "cells"


@dataclass(frozen=True)
class Explained:
    """A population, the type nearest to it, and by how much each feature is higher than in that type."""

    population: Population
    nearest: str | None
    differences: pd.Series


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
        The features that differ most from that type beyond the batch effect (see :doc:`/atlas`). They are
        empty if the object has no features.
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
    n_features, rows = count(n_features, "n_features"), []
    for own in explain(adata1, adata2, groupby, min_cells, key):
        end, cells, found = own.population.pairing.second, own.population.cells, own.differences
        rows.append(
            (
                end.name,
                own.population.number,
                len(own.population.rows),
                len(own.population.rows) / (len(end.cells) + len(end.bystanders)),
                float(end.novelty[cells].mean()),
                own.nearest,
                found[found > 0].nlargest(n_features).index.tolist(),
                found[found < 0].nsmallest(n_features).index.tolist(),
                pd.Index(end.side.adata.obs_names)[own.population.rows].tolist(),
            )
        )
    return pd.DataFrame(rows, columns=list(COLUMNS))


@reporting("Finding unmatched populations")
def explain(
    adata1: AnnData, adata2: Queries | None, groupby: str | None, min_cells: int, key: str
) -> list[Explained]:
    """Find the populations, and compare each with its nearest type."""
    pairings, explained = _store.load(adata1, adata2, key), list[Explained]()
    if groupby is not None:
        pairings[0].first.side.column(groupby, "groupby")
    with one_blas_thread():
        found = unmatched_populations(pairings, count(min_cells, "min_cells"))
        samples = [list(run) for _, run in runs_of(found, lambda own: id(own.pairing))]
        for own in progress(samples, "Comparing their features"):
            names, contrasts = zip(*_contrasts(own, groupby), strict=True)
            explained += map(Explained, own, names, differences(own[0].pairing, list(contrasts)))
    return explained


def _contrasts(populations: list[Population], groupby: str | None) -> list[tuple[str | None, Contrast]]:
    """Name the nearest type of each population of one sample, and say which cells are of it."""
    pairing, found = populations[0].pairing, list[tuple[str | None, Contrast]]()
    labels = None if groupby is None else as_labels(pairing.first.side.column(groupby, "groupby")).cat
    guessed, masses = guesses(pairing), np.maximum(pairing.plan.sum(axis=0).A1, 1e-300)
    for own in populations:
        weights, name = guessed[own.cells].sum(axis=0).A1, None
        of_type = weights > 0
        if labels is not None and (codes := labels.codes.to_numpy(int) + 1)[of_type].any():
            code = np.bincount(codes, weights * (codes > 0)).argmax()
            name, of_type = labels.categories[code - 1], codes == code
        alike = pairing.plan.T @ of_type / masses > 0.5
        found.append((name, Contrast(own.cells, np.flatnonzero(of_type), np.flatnonzero(alike))))
    return found
