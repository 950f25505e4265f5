"""Stack the columns of several objects' `.obs`, with their colours."""

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw._input import checks
from sgw._input.colours import stored_colours
from sgw._workflows.transfer.fields import storable_labels, transferred_name


def stack_columns(objects: list[AnnData], merged: AnnData, key: str) -> None:
    """Give the merged object every column that any of the objects has."""
    for name in dict.fromkeys(name for adata in objects for name in adata.obs.columns):
        merged.obs[name] = _stacked_column(objects, name)
        if (palette := _palette(objects, merged.obs[name], name)) is not None:
            merged.uns[f"{name}_colors"] = palette
    _share_categories(merged, key)


def _stacked_column(objects: list[AnnData], name: str) -> pd.api.extensions.ExtensionArray | np.ndarray:
    """Stack a column that any object may lack, in a type that can still be saved."""
    originals = [
        checks.column(adata, name, "obs", "adata") if name in adata.obs.columns else None for adata in objects
    ]
    columns = [
        pd.Series(np.full(adata.n_obs, np.nan)) if column is None else column
        for adata, column in zip(objects, originals, strict=True)
    ]
    kinds = {column.dtype.kind for column in originals if column is not None}
    if kinds <= set("iuf") or all(column.dtype.kind == "b" for column in columns):
        if all(isinstance(column.dtype, np.dtype) for column in columns):
            return pd.concat(columns).to_numpy()
        stacked = pd.concat([column.astype(object) for column in columns])
        # Files hold nullable integers and booleans, but no nullable floats.
        if "f" in kinds:
            return stacked.astype("Float64").to_numpy(float, na_value=np.nan)
        return stacked.astype("boolean" if kinds == {"b"} else "Int64").array
    categories = [category for column in columns for category in column.astype("category").cat.categories]
    values = pd.concat([column.astype(object) for column in columns])
    if len({type(category) for category in categories}) > 1:
        categories, values = list(map(str, categories)), values.map(str, na_action="ignore")
    is_ordered = all(getattr(column.dtype, "ordered", False) or column.isna().all() for column in columns)
    return storable_labels(
        pd.Categorical(values, list(dict.fromkeys(categories)), ordered=is_ordered and bool(categories))
    )


def _share_categories(merged: AnnData, key: str) -> None:
    """Give transferred labels the categories of their source, without which pandas cannot combine the two."""
    labels = merged.obs.select_dtypes("category")
    for name, source in labels.items():
        transferred = transferred_name(name, key)
        if transferred in labels and labels[transferred].cat.categories.isin(source.cat.categories).all():
            merged.obs[transferred] = labels[transferred].cat.set_categories(source.cat.categories)
            merged.uns.pop(f"{transferred}_colors", None)
            if f"{name}_colors" in merged.uns:
                merged.uns[f"{transferred}_colors"] = merged.uns[f"{name}_colors"].copy()


def _palette(objects: list[AnnData], stacked: pd.Series, name: str) -> np.ndarray | None:
    """Return the objects' stored colours for the stacked categories, if they give each a different one."""
    colours = {
        label: colour for adata in objects[::-1] for label, colour in stored_colours(adata, name).items()
    }
    if not colours or stacked.dtype != "category":
        return None
    palette = [colours.get(category) for category in stacked.cat.categories]
    return np.array(palette) if None not in palette and len(set(palette)) == len(palette) else None
