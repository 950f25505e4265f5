"""An alignment at a glance."""

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input.sides import Queries


def summary(adata1: AnnData, adata2: Queries | None = None, *, key: str = "sgw") -> pd.DataFrame:
    """Summarise an alignment.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`. The first side is then its `reference`
        or, if none was named, all the other batches.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A row for each second side. It gives both sides' numbers of cells (`n_cells1`, `n_cells2`), the
    shares of them that have a counterpart (`overlap1`, `overlap2`), the transported `mass`, the `mode`,
    `rho`, `scale` and `cutoff` that were used, and whether the result is `ambiguous` and `converged`.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.get.summary(reference, query)["mode"].item()
    'shared_features'
    """
    pairings = _store.load(adata1, adata2, key)
    rows = [
        {
            "n_cells1": pairing.coupling.shape[0],
            "n_cells2": pairing.coupling.shape[1],
            "overlap1": (pairing.coupling.getnnz(axis=1) > 0).mean(),
            "overlap2": (pairing.coupling.getnnz(axis=0) > 0).mean(),
            "mass": pairing.coupling.sum(),
            "mode": str(pairing.params["mode"]),
            **{name: float(pairing.params[name]) for name in ("rho", "scale", "cutoff")},
            "ambiguous": pairing.ambiguous,
            "converged": pairing.converged,
        }
        for pairing in pairings
    ]
    return pd.DataFrame(rows, pd.Index([pairing.second.name for pairing in pairings], name="batch"))


def solutions(adata1: AnnData, adata2: Queries | None = None, *, key: str = "sgw") -> pd.DataFrame:
    """List the clearly different alignments that the search found, best first.

    To look at one or take it, repeat the call to :func:`sgw.tl.align` with its number as `solution`; another
    `key_added` keeps both. With shared features or a joint embedding there is only one.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, or one object aligned by `batch_key`.
    key
        The `key_added` of the alignment.

    Returns
    -------
    A row for each second side's `batch` and each `solution`. `loss_ratio` is its loss over the best one's.
    `difference` is how far it moves cells from where the `chosen` one puts them, where the mean distance
    between two cells is 1.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.get.solutions(reference, query)
        batch  solution  loss_ratio  difference  chosen
    0  adata2         0         1.0         0.0    True
    """
    tables = []
    for pairing in _store.load(adata1, adata2, key):
        numbers = np.arange(len(pairing.solutions["loss_ratio"]))
        columns = {"solution": numbers, **pairing.solutions, "chosen": numbers == pairing.params["solution"]}
        tables.append(pd.DataFrame({"batch": pairing.second.name, **columns}))
    return pd.concat(tables, ignore_index=True)
