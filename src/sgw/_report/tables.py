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
        table = get.unmatched(adata1, adata2, key=options.get("key", "sgw"))
        table, shifts = table.drop(columns="cells").rename(columns={"nearest": "label"}), {}
    else:
        table = get.populations(adata1, adata2, groupby=groupby, **options)
        shifts = table.attrs.pop("shared_shift")

    def shown(batch: str) -> str:
        if adata2 is None or options.get("condition_key") is not None:
            return batch
        return name if batch in ("adata2", "all samples") else f"{name}: {batch}"

    table["batch"] = table["batch"].map(shown)
    table["samples"] = [
        [name if sample == "adata2" else sample for sample in samples] for samples in table["samples"]
    ]
    table.insert(0, "query", name)
    return table, {shown(batch): shift for batch, shift in shifts.items()}
