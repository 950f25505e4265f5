"""A joint embedding of aligned cells."""

from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.sides import Queries
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.progress import reporting
from sgw._workflows.integration import joint_embeddings


@reporting("Embedding")
def integrate(adata1: AnnData, adata2: Queries | None = None, *, key: str = "sgw") -> None:
    """Embed aligned cells together, so that matched cells mix and unmatched populations stay apart.

    Batch effects are taken out population by population, and gradients, states and trajectories within a
    type stay. Queries that were mapped onto a reference share its fixed frame, and what it lacks comes
    together across them. Sides that share no space, as by geometry or `links`, are placed amid their
    matches in the first side's. Tissue sections are embedded by expression. See :doc:`/batches`.

    Parameters
    ----------
    adata1, adata2
        The aligned objects, of which one may be several queries, or one object aligned by `batch_key`.
    key
        The `key_added` of the alignment.

    Returns
    -------
    `None`. Each object gains `.obsm["X_sgw"]`, for `scanpy.pp.neighbors(adata, use_rep="X_sgw")`.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.tl.align(reference, query)
    >>> sgw.tl.integrate(reference, query)
    >>> reference.obsm["X_sgw"].shape[1] == query.obsm["X_sgw"].shape[1]
    True
    """
    pairings = [pairing.as_aligned() for pairing in _store.load(adata1, adata2, key)]
    objects = _store.objects_of(end for pairing in pairings for end in (pairing.first, pairing.second))
    for name, adata in objects.items():
        checks.writable(adata, name)
    with one_blas_thread():
        embeddings = joint_embeddings(pairings, objects)
    for name, adata in objects.items():
        with _store.editing(adata):
            adata.obsm[f"X_{key}"] = embeddings[name]
