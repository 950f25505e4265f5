"""One object of several aligned ones."""

from collections.abc import Sequence
from typing import Any, Literal

from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.sides import Queries, named, short_name
from sgw._workflows.stack import stacked


def concat(
    adata1: AnnData,
    adata2: Queries,
    *,
    label: str = "dataset",
    keys: Sequence[str] | None = None,
    join: Literal["inner", "outer"] = "inner",
    key: str = "sgw",
) -> AnnData:
    """Stack aligned objects, keeping their alignment.

    The result works wherever an object aligned by `batch_key` does.

    Parameters
    ----------
    adata1, adata2
        The aligned objects. `adata2` may be several queries.
    label
        The new column of `.obs` that says where each cell came from.
    keys
        Its values; by default `"adata1"`, `"adata2"`, or the keys of a dictionary of queries. If the objects
        share cell names, these become suffixes of the names too.
    join
        Keep the features that all have, or any. Columns of `.obs` are always all kept.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A new object with the symmetric coupling in `.obsp["sgw_coupling"]`. Layers and `.raw` that all have are
    kept. Of `.obsm`, only sections' coordinates and what sgw placed in a common space are, since other
    embeddings cannot be compared. Transferred labels get all the categories of their source column, so that
    one can fill in the other.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> both = sgw.tl.concat(reference, query, keys=("reference", "query"))
    >>> both.obsp["sgw_coupling"].shape == (both.n_obs, both.n_obs)
    True
    """
    objects = named(adata1, "adata1") | named(adata2, "adata2")
    pairings = _store.load(adata1, adata2, key)
    names = _read_keys(keys, list(objects))
    if join not in ("inner", "outer"):
        raise ValueError(f'`join` is {join!r}. Pass "inner" or "outer".')
    if any(checks.storage_key(label, "label") in adata.obs.columns for adata in objects.values()):
        raise ValueError(f"`label` is {label!r}, which is already a column of `.obs`. Pass another name.")
    return stacked(objects, pairings, names, label, join, key)


def _read_keys(keys: Any, arguments: list[str]) -> list[str]:
    if keys is None:
        return [short_name(argument) for argument in arguments]
    if isinstance(keys, str) or len(set(map(str, keys))) != len(keys) or len(keys) != len(arguments):
        raise ValueError(
            f"`keys` is {keys!r}. Pass {'two' if len(arguments) == 2 else len(arguments)} different names."
        )
    return list(map(str, keys))
