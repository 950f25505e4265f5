"""Make an aligned object small enough to share."""

from anndata import AnnData

from sgw import _store
from sgw._input import checks


def strip(adata: AnnData, *, key: str | None = None) -> None:
    """Keep only what sgw says of each cell, before sharing a file.

    The coupling, the graph and the partner's points go, so nothing more can be transferred, read or drawn.
    The columns of `.obs`, transferred values and `.obsm["X_sgw"]` stay. The partner keeps its own record.

    Parameters
    ----------
    adata
        An aligned object, or a prepared reference.
    key
        The `key_added` of one alignment. By default all are stripped, and any preparation as a reference.

    Returns
    -------
    `None`. `.uns["sgw"]` is left with `version`, `params`, `ambiguous` and `converged`.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.tl.strip(query)
    >>> sorted(query.uns["sgw"])
    ['ambiguous', 'converged', 'params', 'version']
    """
    checks.writable(checks.annotated_data(adata, "adata"), "adata")
    keys = [name for name in adata.uns if _store.is_aligned(adata, name) and "ambiguous" in adata.uns[name]]
    if key is not None:
        keys = [checks.existing(key, keys, "key", "adata.uns")]
    else:
        _store.remove_prepared(adata)
    for name in keys:
        _store.strip(adata, name)
