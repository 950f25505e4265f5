"""A UMAP for pictures, by scanpy."""

import numpy as np
from anndata import AnnData

from sgw._method.geometry.neighbors import nearest
from sgw._runtime.progress import stage
from sgw._runtime.warnings import ignoring

MAX_CELLS = 20_000  # that UMAP itself lays out
N_NEIGHBORS = 15  # scanpy's default


def umap_of(points: np.ndarray) -> np.ndarray:
    """Return two coordinates for each point. Beyond 20,000, each lies at its nearest sampled one."""
    import scanpy as sc

    if len(points) <= N_NEIGHBORS:
        return np.pad(points[:, :2], [(0, 0), (0, max(2 - points.shape[1], 0))]).astype(np.float32)
    stage("Computing a UMAP")
    sample = np.sort(np.random.default_rng(0).permutation(len(points))[:MAX_CELLS])
    cells = AnnData(np.array(points[sample], np.float32))
    with ignoring(Warning):  # of umap-learn's optional parts, and of graphs that fall apart
        sc.pp.neighbors(cells, N_NEIGHBORS, use_rep="X", transformer="sklearn")
        sc.tl.umap(cells)
    coordinates = np.asarray(cells.obsm["X_umap"], np.float32)
    if len(sample) == len(points):
        return coordinates
    return coordinates[nearest(points, points[sample], 1).rows[:, 0]]
