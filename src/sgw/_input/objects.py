"""Reach the parts of an object that may be backed by a file, or lazy."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import pandas as pd
from anndata import AnnData


def reopened(adata: AnnData) -> AnnData:
    """Open a backed object's file if it was closed, as reading its `.X` does."""
    if adata.isbacked and not adata.file.is_open:
        adata.file.open()
    return adata


def has_raw(adata: AnnData) -> bool:
    """Tell whether `.raw` holds anything: a backed file that `write_elem` wrote has an empty one."""
    return adata.raw is not None and adata.raw.n_vars > 0


def table_in_memory(table: Any) -> pd.DataFrame:
    """Return `.obs` or `.var` as a DataFrame."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def computed(value: Any) -> Any:
    """Return a value with its lazy arrays read. Dictionaries are new; arrays are not copied."""
    if isinstance(value, Mapping):
        return {name: computed(entry) for name, entry in value.items()}
    return value.compute() if hasattr(value, "dask") else value


def copied(adata: AnnData) -> AnnData:
    """Copy an object, reading into memory what is backed by a file."""
    if not (adata.isbacked or hasattr(adata.X, "to_memory") or hasattr(adata.X, "file")):
        return adata.copy()
    source = reopened(adata)
    if adata.raw is not None and not has_raw(adata):  # anndata cannot read it
        source = copy(adata)
        del source.raw
    try:
        return source.to_memory(copy=True)
    finally:
        reopened(adata)  # `to_memory` closes the file
