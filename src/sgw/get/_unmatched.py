"""What the new and the uncertain populations are."""

from dataclasses import replace
from typing import Any

import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.labels import read_complete
from sgw._input.scalars import positive_integer
from sgw._input.sides import Queries
from sgw._settings import current
from sgw._workflows.census.doubted import Description, describe_all
from sgw._workflows.census.groups import by_first_side, name_against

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
    n_features = positive_integer(n_features, "n_features")
    pairings = _store.load(adata1, adata2, key)
    descriptions = describe_all(pairings, groupby, positive_integer(min_cells, "min_cells"), current())
    has_many_first_sides = len(by_first_side(pairings)) > 1
    samples_by_number = _samples_by_number(descriptions, sample_key)
    table_rows = [
        _table_row(description, n_features, has_many_first_sides)
        | {"samples": list(samples_by_number[description.population.number])}
        for description in descriptions
    ]
    return pd.DataFrame(table_rows, columns=[*COLUMNS, *COLUMNS_OF_EVIDENCE])


def _samples_by_number(descriptions: list[Description], sample_key: str | None) -> dict[int, dict[str, None]]:
    """Return for each population's number the samples that have it, as an ordered set."""
    samples_by_number: dict[int, dict[str, None]] = {}
    for population in (description.population for description in descriptions):
        side = replace(population.pairing.second.side, rows=population.rows)
        samples = (
            [side.name] if sample_key is None else read_complete(side, sample_key, "sample_key").categories
        )
        samples_by_number.setdefault(population.number, {}).update(dict.fromkeys(samples))
    return samples_by_number


def _table_row(description: Description, n_features: int, has_many_first_sides: bool) -> dict[str, Any]:
    population, contrast = description.population, description.contrast
    end, rows = population.pairing.second, population.rows
    return {
        "batch": name_against(population.pairing) if has_many_first_sides else end.name,
        "population": population.number,
        "n_cells": len(rows),
        "share": len(rows) / (len(end.cells) + len(end.bystanders)),
        "novelty": population.novelty,
        "nearest": description.nearest,
        "higher": contrast.leading(n_features, 1),
        "lower": contrast.leading(n_features, -1),
        "cells": pd.Index(end.side.adata.obs_names)[rows].tolist(),
        "name": population.name,
        "verdict": population.kind,
        **contrast.markers(n_features),
    }
