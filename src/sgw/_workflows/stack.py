"""Stack aligned objects into one that still holds their alignment."""

from typing import Any, Literal

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.matrix import Matrix
from sgw._input.objects import has_raw, table_in_memory
from sgw._input.sides import Side
from sgw._runtime.warnings import warn
from sgw._workflows.columns import stack_columns


def stacked(
    objects: dict[str, AnnData],
    pairings: list[_store.Pairing],
    names: list[str],
    label: str,
    join: Literal["inner", "outer"],
    key: str,
) -> AnnData:
    """Return the objects, which are keyed by argument, in one whose column `label` holds their `names`."""
    with _store.quietly():
        parts = _bare_parts(objects, pairings[0].as_aligned())
        _check_feature_names([part.var_names for part in parts])
        _check_feature_names([part.raw.var_names for part in parts if has_raw(part)])
        clash = pd.Index(np.concatenate([part.obs_names.unique() for part in parts])).has_duplicates
        merged = ad.concat(
            parts, join=join, merge="same", label=label, keys=names, index_unique="-" if clash else None
        )
        stack_columns(list(objects.values()), merged, key)
    if merged.obs_names.name in merged.obs.columns:  # files allow that only if the two are equal
        merged.obs_names = merged.obs_names.rename(None)
    params = pairings[0].params
    n_common = len(set.intersection(*(set(part.var_names) for part in parts)))
    if params["mode"] == "shared_features" and n_common < params["n_shared_features"] / 2:
        warn(
            f"The objects were aligned by other names than their `var_names`, of which only {n_common} are "
            "in common. To stack their features, give all the same `var_names` first."
        )
    for name in (f"X_{key}", params.get("joint_rep"), params.get("spatial_key"), _store.REGISTERED):
        if isinstance(name, str) and all(name in adata.obsm for adata in objects.values()):
            arrays = [np.asarray(adata.obsm[name]) for adata in objects.values()]
            if len({array.shape[1:] for array in arrays}) == 1:
                merged.obsm[name] = np.vstack(arrays)
    _store.stack_frame(merged, [pairing.as_aligned().first for pairing in pairings], objects)
    starts = np.cumsum([0, *(part.n_obs for part in parts[:-1])]).tolist()
    names_and_starts = dict(zip(objects, zip(names, starts, strict=True), strict=True))
    _store.write_merged(merged, pairings, names_and_starts, key)
    return merged


def _check_feature_names(indexes: list[pd.Index]) -> None:
    """Refuse repeated names, unless all objects have the same ones in the same order."""
    are_equal = all(index.equals(indexes[0]) for index in indexes)
    if not are_equal and any(index.has_duplicates for index in indexes):
        raise ValueError(
            "The objects repeat feature names. Call `var_names_make_unique()` on each, before setting any "
            "`.raw`."
        )


def _bare_parts(objects: dict[str, AnnData], pairing: _store.Pairing) -> list[AnnData]:
    """Return the matrices and features that `anndata.concat` can stack: those that all objects have."""
    matrices = {
        name: adata.X if Matrix.has_x(Side(adata, np.zeros(0, int), name)) else None
        for name, adata in objects.items()
    }
    lacking = [name for name, matrix in matrices.items() if matrix is None]
    layers = pairing.params.get("layer", "")
    for name in lacking if len(lacking) < len(objects) else ():
        layer = layers if np.ndim(layers) == 0 else str(layers[int(name != pairing.first.side.argument)])
        if not (layer and layer in objects[name].layers):
            warn(f"`{name}` has no `.X`, so the result has none.")
            matrices = dict.fromkeys(objects)
            break
        matrices[name] = objects[name].layers[layer]
    n_raw = sum(map(has_raw, objects.values()))
    parts = []
    for adata, matrix in zip(objects.values(), matrices.values(), strict=True):
        stackable_layers = {
            name: _stackable(values) for name, values in adata.layers.items() if name is not None
        }
        obs = pd.DataFrame(index=pd.Index(adata.obs_names))
        parts.append(AnnData(_stackable(matrix), obs, table_in_memory(adata.var), layers=stackable_layers))
        if n_raw == len(objects):
            parts[-1].raw = AnnData(_stackable(adata.raw.X), obs, table_in_memory(adata.raw.var))
    if 0 < n_raw < len(objects):
        warn(f"Only {'one object has' if n_raw == 1 else 'some have'} a `.raw`, so the result has none.")
    return parts


def _stackable(matrix: Any) -> Any:
    """Read a matrix that is backed by a file. A Dask array stays lazy."""
    if hasattr(matrix, "to_memory"):
        return matrix.to_memory()
    return matrix[...] if hasattr(matrix, "file") else matrix
