"""Landmarks and geodesics of one object."""

from typing import Any, Literal

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.cells import read_layouts
from sgw._input.scalars import generator
from sgw._input.sides import whole
from sgw._method.embedding.points import Sources, embed
from sgw._method.geometry.space import Space, build_space
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.progress import reporting
from sgw._settings import current


@reporting("Choosing landmarks")
def landmarks(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    downsample: Literal["geosketch", "mapper"] = "geosketch",
    n_landmarks: int | None = None,
    key_added: str = "sgw_landmark",
    rng: int | np.random.Generator | None = 0,
) -> None:
    """Choose the cells that stand for all others. Reuse them with `align(..., landmarks="sgw_landmark")`.

    Parameters
    ----------
    adata
        The data set.
    use_rep, layer, n_pcs, downsample, n_landmarks, rng
        As in :func:`sgw.tl.align`, by geometry alone.
    key_added
        The name of the new column.

    Returns
    -------
    `None`. The object gains the boolean `.obs["sgw_landmark"]`, and `.obs["sgw_landmark_weight"]` with the
    share of the cells that each landmark stands for.

    Examples
    --------
    >>> import sgw
    >>> adata, _ = sgw.datasets.pbmc_pair()
    >>> sgw.pp.landmarks(adata, n_landmarks=20)
    >>> round(float(adata.obs["sgw_landmark_weight"].sum()), 6)
    1.0
    """
    space, usable = _space(
        adata, key_added, (use_rep, layer, n_pcs), (downsample, n_landmarks, None, None), rng
    )
    weights = np.zeros(adata.n_obs)
    weights[usable[space.landmarks]] = space.weights
    with _store.editing(adata):
        adata.obs[key_added], adata.obs[f"{key_added}_weight"] = weights > 0, weights


@reporting("Measuring geodesics")
def geodesics(
    adata: AnnData,
    *,
    landmarks: Any = "sgw_landmark",
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    n_neighbors: int | None = None,
    key_added: str = "sgw_geodesics",
    rng: int | np.random.Generator | None = 0,
) -> None:
    """Measure from each landmark to every cell. Reuse that with `align(..., geodesics="sgw_geodesics")`.

    Parameters
    ----------
    adata
        The data set.
    landmarks
        A boolean column of `.obs`, as :func:`landmarks` writes, or cells by name, position or mask.
    use_rep, layer, n_pcs, n_neighbors, rng
        As in :func:`sgw.tl.align`, by geometry alone.
    key_added
        The new key of `.obsm`.

    Returns
    -------
    `None`. The object gains `.obsm["sgw_geodesics"]`, with a column for each landmark in row order. The mean
    distance is about 1, and :doc:`/method` defines it. An all-zero cell gets the largest distance.

    Examples
    --------
    >>> import sgw
    >>> adata, _ = sgw.datasets.pbmc_pair()
    >>> sgw.pp.geodesics(adata, landmarks=[0, 10, 20])
    >>> float(adata.obsm["sgw_geodesics"][10, 1])
    0.0
    """
    if landmarks is None:
        raise ValueError("`landmarks` is None. Call `sgw.pp.landmarks` first, or pass cells of your own.")
    space, usable = _space(
        adata, key_added, (use_rep, layer, n_pcs), ("geosketch", None, n_neighbors, landmarks), rng
    )
    distances = np.full((adata.n_obs, len(space.landmarks)), space.profiles.max(), np.float32)
    distances[usable] = np.maximum(space.extend(space.profiles), 1e-12)
    distances[usable[space.landmarks], np.arange(len(space.landmarks))] = 0
    with _store.editing(adata):
        adata.obsm[key_added] = distances


def _space(
    adata: AnnData, key_added: str, source: tuple[Any, Any, Any], layout: tuple[Any, Any, Any, Any], rng: Any
) -> tuple[Space, np.ndarray]:
    """Lay out one object as `align` would. Also returns the rows that have a position."""
    sides, random, (use_rep, layer, n_pcs) = [whole(adata, "adata")], generator(rng), source
    checks.storage_key(key_added, "key_added")
    checks.writable(adata, "adata")
    (checked,) = read_layouts(sides, *layout, None)
    with one_blas_thread():
        embedding = embed(sides, Sources(use_rep=use_rep, layer=layer, n_pcs=n_pcs), current(), random)
        usable = embedding.sides[0].usable
        return build_space(embedding.points[0], checked.among(usable), current(), random), usable
