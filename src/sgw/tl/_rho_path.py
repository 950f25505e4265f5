"""How much is matched, and how faithfully, over a range of rho."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.scalars import positive
from sgw._input.sides import Queries, named
from sgw._runtime.progress import progress, reporting
from sgw.tl._align import align

DEFAULT_MULTIPLES = np.geomspace(1 / 8, 4, 11)  # of the automatic rho


@reporting("Aligning")
def rho_path(
    adata1: AnnData,
    adata2: Queries | None = None,
    *,
    rhos: Sequence[float] | None = None,
    key: str = "sgw",
    **options: Any,
) -> pd.DataFrame:
    """Solve the landmarks' problem at several values of rho. The objects are not changed.

    Parameters
    ----------
    adata1, adata2
        Two objects, or one with batches.
    rhos
        The values to try. By default 11, from an eighth of the automatic rho to four times it.
    key
        The stored alignment to start from. Without one, or with `options`, copies are aligned first.
    **options
        Passed to :func:`align`.

    Returns
    -------
    A row for each second side's `batch` and each `rho`, with the `mass` that the landmark coupling carries
    and the root-mean-square `distortion` of its distances.

    Examples
    --------
    >>> import sgw
    >>> path = sgw.tl.rho_path(*sgw.datasets.pbmc_pair(), rhos=[0.05, 1.0])
    >>> bool(path["mass"].is_monotonic_increasing)
    True
    """
    values = None if rhos is None else [positive(rho, "rhos", at_most=np.inf) for rho in np.ravel(rhos)]
    objects = [
        checks.annotated_data(adata1, "adata1"),
        *(() if adata2 is None else named(adata2, "adata2").values()),
    ]
    if options or not _store.is_aligned(objects[-1], key):
        options.update(key_added=key, copy=True)
        copies: Any = align(adata1, adata2, **options)
        adata1, adata2 = (copies, None) if adata2 is None else copies
    rows = []
    for pairing in _store.load(adata1, adata2, key):
        problem = pairing.as_aligned().problem
        automatic = float(pairing.params.get("automatic_rho", np.inf))
        centre = automatic if np.isfinite(automatic) else problem.tolerant_rho()
        for rho in progress(values or centre * DEFAULT_MULTIPLES, "Trying rho"):
            result = problem.solve(float(rho))
            distortion = np.sqrt((problem.distortions(result.coupling) ** 2).mean())
            rows.append((pairing.second.name, rho, result.mass, distortion))
    return pd.DataFrame(rows, columns=["batch", "rho", "mass", "distortion"])
