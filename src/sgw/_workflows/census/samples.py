"""Count and sum the cells of each population, sample by sample."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.features import Features, choose_features
from sgw._input.labels import as_labels
from sgw._input.names import locate, shared_columns
from sgw._input.scalars import count
from sgw._input.sides import Queries
from sgw._runtime.csr import by_rows
from sgw._settings import current
from sgw._workflows.census.rows import Part, Row, census


def read_rows(
    adata1: AnnData, adata2: Queries | None, groupby: Any, sample_key: Any, min_cells: Any, key: str
) -> list[Row]:
    """Check the arguments and take the census. Second sides that are each one sample count as one query."""
    pairings, fewest = _store.load(adata1, adata2, key), count(min_cells, "min_cells")
    first = pairings[0].first
    if checks.column(first.side.adata, groupby, "groupby", first.side.argument).isna().all():
        raise ValueError(
            f"`groupby`: {first.side.title} has only missing values in {groupby!r}. Pass another."
        )
    seconds = [Part(own.second.side, own.second.side.rows, own.second.side.rows) for own in pairings]
    are_replicates = (
        sample_key is not None and max(samples_of(own, sample_key).nunique() for own in seconds) == 1
    )
    found = census(pairings, groupby, fewest, current())
    if not are_replicates or len(found) == 1 or first.is_pool or pairings[0].as_aligned() is not pairings[0]:
        return [row for rows in found for row in rows]
    samples = [replace(rows[0].query[0], rows=np.zeros(0, int)) for rows in found]
    same: dict[Any, list[Row]] = {}
    for row in sorted((row for rows in found for row in rows), key=lambda row: row.number is not None):
        same.setdefault(row.label if row.number is None else row.number, []).append(row)
    return [Row.joined(rows, samples, "all samples") for rows in same.values()]


def samples_of(part: Part, sample_key: Any) -> pd.Series:
    """Return the sample of each cell of a part's side, indexed by row."""
    names = as_labels(checks.column(part.side.adata, sample_key, "sample_key", part.side.argument)).iloc[
        part.among
    ]
    if names.isna().any():
        raise ValueError(
            f"`sample_key`: {names.isna().sum()} cells of {part.side.title} have no sample. Give them one."
        )
    return names.cat.remove_unused_categories()


def samples_holding(row: Row, rows: list[Row], sample_key: Any) -> list[str]:
    """List the samples in which a row's population has cells: by `sample_key`, or else the batches."""
    same = [row] if row.number is None else [other for other in rows if other.number == row.number]
    parts = [part for other in same for part in other.query if len(part.rows)]
    if sample_key is None:
        return list(dict.fromkeys(part.side.name for part in parts))
    counts = [samples_of(part, sample_key)[part.rows].value_counts() for part in parts]
    return list(dict.fromkeys(name for sizes in counts for name in sizes.index[sizes > 0]))


def shares_by_sample(parts: list[Part], sample_key: Any) -> pd.Series:
    """Return the share of each sample that the parts hold."""
    names = [samples_of(own, sample_key) for own in parts]
    return pd.concat(
        own[part.rows].value_counts() / own.value_counts() for own, part in zip(names, parts, strict=True)
    )


def summed(rows: list[Row], sample_key: Any, layer: str | None) -> AnnData:
    """Return the summed counts of each population in each sample that has it, over the features in common."""
    sides: dict[tuple[str, str, str], list[tuple[Row, Part]]] = {}
    for row in (row for row in rows if not row.is_counted_elsewhere):
        for role, part in [("reference", row.reference), *(("query", own) for own in row.query)]:
            sides.setdefault((row.batch, role, part.side.name), []).append((row, part))
    tables = [choose_features([own[0][1].side], [None], [layer], None)[0] for own in sides.values()]
    columns = shared_columns(tables[:2], [None, None])
    if columns is None:
        raise ValueError("The objects have too few feature names in common to be summed in one table.")
    names = tables[0].var.index[np.sort(columns[0])]
    located = np.array([locate(own, None, names) for own in tables])
    names, located = names[(located >= 0).all(axis=0)], located[:, (located >= 0).all(axis=0)]

    obs, sums = list[tuple[Any, ...]](), []
    for ((batch, role, _), parts), table, chosen in zip(sides.items(), tables, located, strict=True):
        samples, codes = samples_of(parts[0][1], sample_key), np.full(parts[0][1].side.adata.n_obs, -1)
        start = len(obs)
        for row, part in parts:
            for sample, cells in samples[part.rows].groupby(samples, observed=True).groups.items():
                codes[cells] = len(obs) - start
                obs.append((batch, row.title, role, sample, len(cells)))
        sums.append(_sums(table, codes, chosen))
    frame = pd.DataFrame(obs, columns=["batch", "population", "side", "sample", "n_cells"]).rename(index=str)
    frame = frame.astype(dict.fromkeys(frame.columns[:-1], "category"))
    return AnnData(np.vstack(sums), frame, pd.DataFrame(index=names))


def _sums(table: Features, codes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Add up the rows with each code, tile by tile."""
    rows, (distinct, places) = np.flatnonzero(codes >= 0), np.unique(columns, return_inverse=True)
    members = by_rows(codes[rows, None], 1, codes.max() + 1).astype(float)
    sums = np.zeros((codes.max() + 1, len(distinct)))
    for cells, within, values in table.among(rows).matrix.tiles(distinct) if len(rows) else ():
        if (values < 0).any() or (values % 1).any():
            raise ValueError(f"`{table.matrix.name}` does not hold counts. Pass the `layer` that does.")
        sums[:, within] += members[cells].T @ values
    return sums[:, places].astype(np.int64)
