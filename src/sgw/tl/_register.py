"""Give aligned tissue sections one frame of coordinates."""

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.scalars import positive


def register(
    adata1: AnnData,
    adata2: AnnData | None = None,
    *,
    warp: bool = False,
    spacing: float | None = None,
    key: str = "sgw",
    key_added: str = _store.REGISTERED,
) -> None:
    """Write the coordinates of sections that were aligned with `spatial_key`, in the frame of the first.

    Every cell gets a place, matched or not. A series is stacked, each section on its neighbour.

    Parameters
    ----------
    adata1, adata2
        The aligned sections, or one object aligned by `batch_key`.
    warp
        Also undo stretches and tears. By default a section is only turned, mirrored and shifted.
    spacing
        The distance between neighbouring sections. It adds a third column to coordinates that have two.
    key
        The `key_added` of the alignment.
    key_added
        The key in `.obsm`.

    Returns
    -------
    `None`. Each object gains `.obsm["spatial_registered"]`.

    Examples
    --------
    >>> import sgw
    >>> first, second = sgw.datasets.tissue_sections(800)
    >>> sgw.tl.align(first, second, spatial_key="spatial")
    >>> sgw.tl.register(first, second, warp=True)
    >>> second.obsm["spatial_registered"].shape
    (800, 2)
    """
    checks.storage_key(key_added, "key_added")
    ends = _store.sections_of(_store.load(adata1, adata2, key), key)
    objects, places = _store.objects_of(ends), [end.registered(warp) for end in ends]
    if spacing is not None:
        if places[0].shape[1] > 2:
            raise ValueError("The coordinates already have a third column. Leave out `spacing`.")
        depths = [end.step * positive(spacing, "spacing") for end in ends]
        places = [np.insert(points, 2, depth, axis=1) for points, depth in zip(places, depths, strict=True)]
    stacked = {name: np.zeros((adata.n_obs, places[0].shape[1])) for name, adata in objects.items()}
    for end, points in zip(ends, places, strict=True):
        checks.writable(end.side.adata, end.side.argument)
        stacked[end.side.argument][end.side.rows] = points
    for name, adata in objects.items():
        with _store.editing(adata):
            adata.obsm[key_added] = stacked[name]
