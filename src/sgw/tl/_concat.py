"""One object of two aligned ones."""

from collections.abc import Sequence
from typing import Any, Literal

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.colours import stored_colours
from sgw._input.matrix import Matrix
from sgw._input.objects import table_in_memory
from sgw._warnings import warn
from sgw.tl._fields import storable_labels, transferred_name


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
    A new object with the symmetric coupling in `.obsp["sgw_coupling"]`. Layers and `.raw` that both have are
    kept. Of `.obsm`, only what sgw placed in a common space is, since other embeddings cannot be compared.
    Transferred labels get all the categories of their source column, so that one can fill in the other.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> both = sgw.tl.concat(reference, query, keys=("reference", "query"))
    >>> both.obsp["sgw_coupling"].shape == (both.n_obs, both.n_obs)
    True
    """
    (pairing,) = _store.load(adata1, checks.annotated_data(adata2, "adata2"), key)
    if isinstance(keys, str) or len(keys) != 2 or keys[0] == keys[1]:
        raise ValueError(f"`keys` is {keys!r}. Pass two different names.")
    if join not in ("inner", "outer"):
        raise ValueError(f'`join` is {join!r}. Pass "inner" or "outer".')
    if checks.storage_key(label, "label") in {*adata1.obs.columns, *adata2.obs.columns}:
        raise ValueError(f"`label` is {label!r}, which is already a column of `.obs`. Pass another name.")

    with _store.quietly():
        parts = _bare_parts(adata1, adata2, pairing)
        for tables in (
            [part.var for part in parts],
            [part.raw.var for part in parts if part.raw is not None],
        ):
            names = [table.index for table in tables]
            if any(own.has_duplicates for own in names) and not names[0].equals(names[-1]):
                raise ValueError(
                    "The objects repeat feature names. Call `var_names_make_unique()` on both, before "
                    "setting any `.raw`."
                )
        clash = parts[0].obs_names.isin(parts[1].obs_names).any()
        merged = ad.concat(
            parts,
            join=join,
            merge="same",
            label=label,
            keys=list(map(str, keys)),
            index_unique="-" if clash else None,
        )
        for name in dict.fromkeys([*adata1.obs.columns, *adata2.obs.columns]):
            merged.obs[name] = _stacked_column(adata1, adata2, name)
            if (palette := _palette(adata1, adata2, merged.obs[name], name)) is not None:
                merged.uns[f"{name}_colors"] = palette
        _share_categories(merged, key)
    if merged.obs_names.name in merged.obs.columns:  # files allow that only if the two are equal
        merged.obs_names = merged.obs_names.rename(None)
    n_common = len(parts[0].var_names.intersection(parts[1].var_names))
    if n_common < pairing.params["n_shared_features"] / 2:
        warn(
            f"The objects were aligned by other names than their `var_names`, of which only {n_common} are "
            "in common. To stack their features, give both the same `var_names` first."
        )
    joint = pairing.params.get("joint_rep")
    for name in (f"X_{key}", joint if isinstance(joint, str) else None):
        if name in adata1.obsm and name in adata2.obsm:
            merged.obsm[name] = np.vstack([np.asarray(adata.obsm[name]) for adata in (adata1, adata2)])
    _store.write_merged(merged, pairing, [str(name) for name in keys], key)
    return merged


def _bare_parts(adata1: AnnData, adata2: AnnData, pairing: _store.Pairing) -> list[AnnData]:
    """Return the matrices and features that `anndata.concat` can stack: those that both objects have."""
    objects, aligned_layers = (adata1, adata2), pairing.params.get("layer", "")
    matrices = [
        adata.X if Matrix.has_x(end.side) else None
        for adata, end in zip(objects, (pairing.first, pairing.second), strict=True)
    ]
    if (matrices[0] is None) != (matrices[1] is None):
        lacking = int(matrices[1] is None)
        position = lacking if pairing.as_aligned() is pairing else 1 - lacking
        layer = aligned_layers if np.ndim(aligned_layers) == 0 else str(aligned_layers[position])
        if layer and layer in objects[lacking].layers:
            matrices[lacking] = objects[lacking].layers[layer]
        else:
            warn(f"`adata{lacking + 1}` has no `.X`, so the result has none.")
            matrices = [None, None]
    parts = []
    for adata, matrix in zip(objects, matrices, strict=True):
        layers = {name: _stackable(values) for name, values in adata.layers.items() if name is not None}
        obs = pd.DataFrame(index=pd.Index(adata.obs_names))
        parts.append(AnnData(_stackable(matrix), obs, table_in_memory(adata.var), layers=layers))
        if adata1.raw is not None and adata2.raw is not None:
            parts[-1].raw = AnnData(_stackable(adata.raw.X), obs, table_in_memory(adata.raw.var))
    if (adata1.raw is None) != (adata2.raw is None):
        warn("Only one object has a `.raw`, so the result has none.")
    return parts


def _stackable(matrix: Any) -> Any:
    """Read a matrix that is backed by a file. A Dask array stays lazy."""
    if hasattr(matrix, "to_memory"):
        return matrix.to_memory()
    return matrix[...] if hasattr(matrix, "file") else matrix


def _stacked_column(
    adata1: AnnData, adata2: AnnData, name: str
) -> pd.api.extensions.ExtensionArray | np.ndarray:
    """Stack a column that either object may lack, in a type that can still be saved."""
    found = [
        checks.column(adata, name, "obs", "adata") if name in adata.obs.columns else None
        for adata in (adata1, adata2)
    ]
    columns = [
        pd.Series(np.full(adata.n_obs, np.nan)) if own is None else own
        for adata, own in zip((adata1, adata2), found, strict=True)
    ]
    kinds = {own.dtype.kind for own in found if own is not None}
    if kinds <= set("iuf") or all(own.dtype.kind == "b" for own in columns):
        if all(isinstance(own.dtype, np.dtype) for own in columns):
            return pd.concat(columns).to_numpy()
        stacked = pd.concat([own.astype(object) for own in columns])
        # Files hold nullable integers and booleans, but no nullable floats.
        if "f" in kinds:
            return stacked.astype("Float64").to_numpy(float, na_value=np.nan)
        return stacked.astype("boolean" if kinds == {"b"} else "Int64").array
    categories = [category for column in columns for category in column.astype("category").cat.categories]
    values = pd.concat([column.astype(object) for column in columns])
    if len({type(category) for category in categories}) > 1:
        categories, values = list(map(str, categories)), values.map(str, na_action="ignore")
    ordered = all(getattr(column.dtype, "ordered", False) or column.isna().all() for column in columns)
    return storable_labels(
        pd.Categorical(values, list(dict.fromkeys(categories)), ordered=ordered and bool(categories))
    )


def _share_categories(merged: AnnData, key: str) -> None:
    """Give transferred labels the categories of their source, without which pandas cannot combine the two."""
    labels = merged.obs.select_dtypes("category")
    for name, source in labels.items():
        added = transferred_name(name, key)
        if added in labels and labels[added].cat.categories.isin(source.cat.categories).all():
            merged.obs[added] = labels[added].cat.set_categories(source.cat.categories)
            merged.uns.pop(f"{added}_colors", None)
            if f"{name}_colors" in merged.uns:
                merged.uns[f"{added}_colors"] = merged.uns[f"{name}_colors"].copy()


def _palette(adata1: AnnData, adata2: AnnData, stacked: pd.Series, name: str) -> np.ndarray | None:
    """Return the objects' own colours for the stacked categories, if they give each a different one."""
    colours = stored_colours(adata2, name) | stored_colours(adata1, name)
    if not colours or stacked.dtype != "category":
        return None
    palette = [colours.get(category) for category in stacked.cat.categories]
    return np.array(palette) if None not in palette and len(set(palette)) == len(palette) else None
