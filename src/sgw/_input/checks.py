"""Refusals that name the argument and the cure."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from anndata import AnnData

from sgw._input.objects import reopened

Keys = str | Sequence[str | None] | None  # one key for all sides, or one for each

KEYS_LISTED = 30  # the most that a message lists
MAX_NAME_BYTES = 240  # .zarr makes a folder of each name


class MissingKeyError(KeyError, ValueError):
    """A key that the user named does not exist."""

    def __str__(self) -> str:
        return str(self.args[0])


def annotated_data(value: Any, name: str) -> AnnData:
    """Return the value if it is an AnnData."""
    if not isinstance(value, AnnData):
        cure = "an AnnData"
        if modalities := [f"mdata[{key!r}]" for key in getattr(value, "mod", ())]:
            cure = f"one modality for each data set, as in `sgw.tl.align({', '.join(modalities[:2])})`"
        raise TypeError(f"`{name}` is a {type(value).__name__}. Pass {cure}.")
    return reopened(value)


def existing(key: Any, keys: Iterable[Any], argument: str, container_name: str) -> Any:
    """Return the key if it is among `keys`; otherwise list those."""
    keys = [candidate for candidate in keys if candidate is not None]
    if not isinstance(key, str | int) or key not in keys:
        listing = ", ".join(map(repr, keys[:KEYS_LISTED])) + (", ..." if len(keys) > KEYS_LISTED else "")
        cure = f"Pass one of: {listing}." if keys else "It is empty; add the entry first."
        raise MissingKeyError(f"`{argument}` names {key!r}, which is not in `{container_name}`. {cure}")
    return key


def column(adata: AnnData, key: Any, argument: str, name: str) -> pd.Series:
    """Return a column of `.obs` in memory, indexed by row."""
    values = adata.obs[existing(key, adata.obs.columns, argument, f"{name}.obs")]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"`{name}.obs` has several columns called {key!r}. Rename all but one.")
    if not isinstance(values, pd.Series):  # a lazy object's column
        values = adata.obs[[key]].to_memory()[key]
    return values.reset_index(drop=True)


def one_a_side(value: Any, n_sides: int, argument: str) -> list[Any]:
    """Expand one key for all sides, or check that there is one for each."""
    if value is None or isinstance(value, str):
        return [value] * n_sides
    if not isinstance(value, list | tuple) or len(value) != n_sides:
        raise TypeError(f"`{argument}` must be one key, or a list of {n_sides} with one for each side.")
    return list(value)


def listed(names: Any) -> list[Any]:
    """Return none, one or several names as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def storage_key(key: Any, argument: str) -> str:
    """Return the key if .h5ad and .zarr can store it."""
    if not isinstance(key, str) or storable_name(key) != key:
        raise ValueError(
            f"`{argument}` is {key!r}. Pass a short name without a slash, a backslash or a leading dot."
        )
    return key


def storable_name(name: Any) -> str:
    """Spell a name so that .h5ad and .zarr can use it for a column or a key."""
    text = re.sub(r"[/\\\0]", "|", str(name)).encode()[:MAX_NAME_BYTES].decode(errors="ignore")
    is_reserved = text in ("", "_index", "zarr.json") or re.match(r"\.+$|\.z|__", text) is not None
    return f"'{text}'" if is_reserved else text


def writable(adata: AnnData, name: str) -> None:
    """Refuse an object that anndata cannot add to."""
    if adata.isbacked and adata.is_view:
        raise ValueError(
            f"`{name}` is a view of a backed file, which cannot take results. Pass `{name}.to_memory()`."
        )
