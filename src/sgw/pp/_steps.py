"""Landmarks and geodesics of one object."""

from dataclasses import replace
from typing import Literal

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.cells import Cells
from sgw._input.scalars import generator
from sgw._input.sides import whole
from sgw._method.embedding.points import embed
from sgw._method.geometry.space import Space, build_space
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.progress import reporting
from sgw._workflows.options import Options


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

    By default the `geosketch` package (Hie et al., 2019) picks cells that cover the data evenly. A few steps
    of k-means then move them off the outliers that it favours.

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
    space, usable = _build_space(adata, Options.read(locals()), key_added)
    weights = np.zeros(adata.n_obs)
    weights[usable[space.landmarks]] = space.weights
    with _store.editing(adata):
        adata.obs[key_added] = weights > 0
        adata.obs[f"{key_added}_weight"] = weights


@reporting("Measuring geodesics")
def geodesics(
    adata: AnnData,
    *,
    landmarks: str | Cells = "sgw_landmark",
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
    `None`. The object gains `.obsm["sgw_geodesics"]`, with a column for each landmark in row order. Each is a
    blend of three distances: hops in the neighbour graph, the length of the path, and the straight line. The
    mean is about 1, and an all-zero cell gets the largest distance.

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
    space, usable = _build_space(adata, Options.read(locals()), key_added)
    distances = np.full((adata.n_obs, len(space.landmarks)), space.landmark_distances.max(), np.float32)
    distances[usable] = np.maximum(space.extend(space.landmark_distances), 1e-12)
    distances[usable[space.landmarks], np.arange(len(space.landmarks))] = 0
    with _store.editing(adata):
        adata.obsm[key_added] = distances


def _build_space(adata: AnnData, options: Options, key_added: str) -> tuple[Space, np.ndarray]:
    """Return one object's space, and the rows of the cells in it: those that are not all zero."""
    sides = [whole(adata, "adata")]
    rng = generator(options.rng)
    checks.storage_key(key_added, "key_added")
    checks.writable(adata, "adata")
    (layout,) = options.layouts(sides)
    with one_blas_thread():
        embedding = embed(sides, options.sources, options.settings, rng)
        usable = embedding.sides[0].usable
        layout = replace(layout.among(usable), uses_geosketch_package=True)
        return build_space(embedding.points[0], layout, options.settings, rng), usable
