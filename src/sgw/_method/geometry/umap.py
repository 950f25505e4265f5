"""A UMAP for pictures, by scanpy."""

import numpy as np
from anndata import AnnData

from sgw._method.geometry.neighbors import nearest
from sgw._runtime.progress import stage
from sgw._runtime.warnings import ignoring

MOST_CELLS, N_NEIGHBORS = 20_000, 15


def umap_of(points: np.ndarray) -> np.ndarray:
    """Return two coordinates for each point. Beyond 20,000, each lies at its nearest sampled one."""
    import scanpy as sc

    if len(points) <= N_NEIGHBORS:
        return np.pad(points[:, :2], [(0, 0), (0, max(2 - points.shape[1], 0))]).astype(np.float32)
    stage("Computing a UMAP")
    sample = np.sort(np.random.default_rng(0).permutation(len(points))[:MOST_CELLS])
    cells = AnnData(np.array(points[sample], np.float32))
    with ignoring(Warning):  # of umap-learn's optional parts, and of graphs that fall apart
        sc.pp.neighbors(cells, N_NEIGHBORS, use_rep="X", transformer="sklearn")
        sc.tl.umap(cells)
    layout = np.asarray(cells.obsm["X_umap"], np.float32)
    return layout if len(sample) == len(points) else layout[nearest(points, points[sample], 1)[0][:, 0]]
