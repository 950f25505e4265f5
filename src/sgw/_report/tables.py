"""The table of populations that a report shows, and that the command writes."""

from typing import Any

import pandas as pd
from anndata import AnnData

from sgw import get
from sgw._input.sides import Queries


def populations_of(
    adata1: AnnData, adata2: Queries | None, name: str, groupby: str | None, **options: Any
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the rows of one query or one object, and their shared shifts, with `query` and `batch` named.

    Without `groupby` there are only the new and uncertain populations.
    """
    if groupby is None:
        table, shifts = _doubted(adata1, adata2, None, options.get("key", "sgw")), {}
    else:
        table = get.populations(adata1, adata2, groupby=groupby, **options)
        shifts = table.attrs.pop("shared_shift")

    def display_name(batch: str) -> str:
        if adata2 is None or options.get("condition_key") is not None:
            return batch
        return name if batch in ("adata2", "all samples") else f"{name}: {batch}"

    table["batch"] = table["batch"].map(display_name)
    table["samples"] = [
        [name if sample == "adata2" else sample for sample in samples] for samples in table["samples"]
    ]
    table.insert(0, "query", name)
    return table, {display_name(batch): shift for batch, shift in shifts.items()}


def with_doubted(
    table: pd.DataFrame, adata1: AnnData, adata2: Queries | None, groupby: str | None, key: str
) -> pd.DataFrame:
    """Add the new and uncertain populations marked in `.obs`, which a table by condition may lack."""
    if "condition" not in table:
        return table
    doubted = _doubted(adata1, adata2, groupby, key).assign(query=table["query"].iloc[0])
    # For one object, keep the table's "new" rows: they hold cells for which no label was found.
    is_kept = table["population"].isna() | ((adata2 is None) & (table["verdict"] == "new"))
    return pd.concat([rows for rows in (table[is_kept], doubted) if len(rows)], ignore_index=True)


def _doubted(adata1: AnnData, adata2: Queries | None, groupby: str | None, key: str) -> pd.DataFrame:
    table = get.unmatched(adata1, adata2, groupby=groupby, key=key)
    return table.drop(columns="cells").rename(columns={"nearest": "label"})
