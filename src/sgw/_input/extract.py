"""Copy what an alignment reads of a side into a small separate object, which can be sent to a worker."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw._input.matrix import Matrix, tile_shape
from sgw._input.objects import computed
from sgw._input.sides import Side


def extracted(
    side: Side, values: Any, var: pd.DataFrame | None, labels: Any, embedding: tuple[str, Any]
) -> Side:
    """Return a side with these values as `.X`, and its `labels` and embedding if it has them.

    `embedding` is the name of an argument, and the key that it gives. The rows may be in any order.
    """
    obs = pd.DataFrame(index=pd.RangeIndex(len(side.rows)).astype(str))
    if isinstance(labels, str) and labels in side.adata.obs.columns:
        obs[labels] = side.column(labels, "labels").array
    argument, key = embedding
    obsm = {}
    if key is not None and (key != "X" or key in side.adata.obsm):
        obsm[key] = computed(take_rows(Matrix.of_embedding(side, key, argument).data, side.rows))
    var = None if var is None else var.set_axis(var.index.astype(str))
    return Side(AnnData(values, obs, var, obsm=obsm), np.arange(len(obs)), side.argument, side.batch)


def take_rows(data: Any, rows: np.ndarray, *, portable: bool = False) -> Any:
    """Return some rows. If `portable`, a matrix in a file becomes a Dask array, which a worker can open."""
    element = getattr(data, "group", data)  # the HDF5 or Zarr node, if there is one
    is_in_file = hasattr(element, "attrs")
    if portable and is_in_file and getattr(getattr(element, "file", None), "mode", "r") == "r":
        from anndata.experimental import read_elem_lazy

        data = read_elem_lazy(element, chunks=tile_shape(data))
    elif portable and is_in_file:  # open for writing: the driver's lock keeps workers out of the file
        data = data.to_memory() if hasattr(data, "to_memory") else data[...]
    if np.array_equal(rows, np.arange(data.shape[0])):
        taken = data
    elif hasattr(getattr(data, "group", data), "attrs"):  # a file gives rows only in order
        taken = data[np.sort(rows)][np.argsort(np.argsort(rows))]
    else:
        taken = data[rows]
    # anndata's view classes would drag their object along.
    if sparse.issparse(taken):
        return sparse.csr_matrix(taken)
    return np.asarray(taken) if isinstance(taken, np.ndarray) else taken
