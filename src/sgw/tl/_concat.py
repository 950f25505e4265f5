"""One object of two aligned ones."""

from collections.abc import Sequence
from typing import Literal

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input import checks


def concat(
    adata1: AnnData,
    adata2: AnnData,
    *,
    label: str = "dataset",
    keys: Sequence[str] = ("adata1", "adata2"),
    join: Literal["inner", "outer"] = "inner",
    key: str = "sgw",
) -> AnnData:
    """Stack two aligned objects, keeping their alignment.

    The result works wherever an object aligned by `batch_key` does.

    Parameters
    ----------
    adata1, adata2
        The aligned objects.
    label
        The new column of `.obs` that says where each cell came from.
    keys
        Its two values. If the objects share cell names, these become suffixes of the names too.
    join
        Keep the features that both have, or all. Columns of `.obs` are always all kept.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A new object with the symmetric coupling in `.obsp["sgw_coupling"]`. Of `.obsm`, only what sgw placed in
    a common space is kept, since embeddings made apart cannot be compared.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> both = sgw.tl.concat(reference, query, keys=("reference", "query"))
    >>> both.obsp["sgw_coupling"].shape == (both.n_obs, both.n_obs)
    True
    """
    (link,) = _store.load(adata1, checks.annotated_data(adata2, "adata2"), key)
    if isinstance(keys, str) or len(keys) != 2 or keys[0] == keys[1]:
        raise ValueError(f"`keys` is {keys!r}. Pass two different names.")
    if join not in ("inner", "outer"):
        raise ValueError(f'`join` is {join!r}. Pass "inner" or "outer".')
    if checks.storage_key(label, "label") in {*adata1.obs.columns, *adata2.obs.columns}:
        raise ValueError(f"`label` is {label!r}, which is already a column of `.obs`. Pass another name.")

    with _store.quietly():
        parts = [adata.to_memory() if adata.isbacked else adata for adata in (adata1, adata2)]
        if not parts[0].var_names.equals(parts[1].var_names) and any(
            part.var_names.has_duplicates for part in parts
        ):
            raise ValueError("The objects repeat feature names. Call `var_names_make_unique()` on both.")
        clash = adata1.obs_names.isin(adata2.obs_names).any()
        bare = [AnnData(part.X, part.obs[[]], part.var, layers=_named_layers(part)) for part in parts]
        merged = ad.concat(
            bare, join=join, merge="same", label=label, keys=keys, index_unique="-" if clash else None
        )
        for name in dict.fromkeys([*adata1.obs.columns, *adata2.obs.columns]):
            merged.obs[name] = _stacked_column(adata1, adata2, name)
            if (palette := _palette(parts, merged.obs[name], name)) is not None:
                merged.uns[f"{name}_colors"] = palette
    joint = link.params.get("joint_rep")
    for name in (f"X_{key}", joint if isinstance(joint, str) else None):
        if name in adata1.obsm and name in adata2.obsm:
            merged.obsm[name] = np.vstack([np.asarray(adata.obsm[name]) for adata in (adata1, adata2)])
    _store.write_merged(merged, link, [str(name) for name in keys], key)
    return merged


def _named_layers(adata: AnnData) -> dict[str, object]:
    return {name: values for name, values in adata.layers.items() if name is not None}


def _stacked_column(
    adata1: AnnData, adata2: AnnData, name: str
) -> pd.api.extensions.ExtensionArray | np.ndarray:
    """Stack a column that either object may lack, in a type that can still be saved."""
    columns = [
        checks.column(adata, name, "obs", "adata")
        if name in adata.obs.columns
        else pd.Series(np.full(adata.n_obs, np.nan))
        for adata in (adata1, adata2)
    ]
    if all(map(pd.api.types.is_bool_dtype, columns)) or all(column.dtype.kind in "iuf" for column in columns):
        return pd.concat(columns).values
    categories = [category for column in columns for category in column.astype("category").cat.categories]
    values = pd.concat([column.astype(object) for column in columns])
    if len({type(category) for category in categories}) > 1:
        categories, values = list(map(str, categories)), values.map(str, na_action="ignore")
    ordered = all(getattr(column.dtype, "ordered", False) or column.isna().all() for column in columns)
    return pd.Categorical(values, list(dict.fromkeys(categories)), ordered=ordered and bool(categories))


def _palette(parts: list[AnnData], stacked: pd.Series, name: str) -> np.ndarray | None:
    """Return the objects' own colours for the stacked categories, if they give each a different one."""
    colours: dict[object, str] = {}
    for part in reversed(parts):
        if f"{name}_colors" in part.uns and name in part.obs and part.obs[name].dtype == "category":
            colours |= dict(zip(part.obs[name].cat.categories, part.uns[f"{name}_colors"], strict=False))
    palette = [colours.get(category) for category in stacked.cat.categories] if colours else [None]
    return np.array(palette) if None not in palette and len(set(palette)) == len(palette) else None
