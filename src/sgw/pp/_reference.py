"""Prepare a reference for many queries."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from sgw import _store
from sgw._input import checks
from sgw._input.features import Features
from sgw._input.scalars import generator
from sgw._input.sides import samples_of, whole
from sgw._method.embedding.points import Sources
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.log import info
from sgw._runtime.progress import reporting, stage
from sgw._workflows.options import Options
from sgw._workflows.reference import prepare, source_of


@reporting("Reading the data")
def prepare_reference(
    adata: AnnData,
    *,
    batch_key: str | None = None,
    joint_rep: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    n_pcs: int | None = None,
    rng: int | np.random.Generator | None = 0,
) -> None:
    """Do a reference's share of every later alignment, and store it in the object.

    :func:`sgw.tl.align` then takes time by the size of the query, writes the result into the query, and
    places all queries in one frame. It refuses the reference once its cells or features have changed.
    See :doc:`/atlas`.

    Parameters
    ----------
    adata
        The reference.
    batch_key
        The column of `.obs` that names its donors or technologies, whose effects are taken out as
        :doc:`between any batches </batches>`.
    joint_rep, layer, use_raw, n_pcs, rng
        As in :func:`sgw.tl.align`, which takes the first four from here.

    Returns
    -------
    `None`. The object gains:

    `.obsm["X_sgw_prepared"]`
        The fixed frame, on which to compute the reference's neighbours and UMAP.
    `.obs["sgw_prepared_id"]`
        What recognises the cell after sorting or renaming.
    `.uns["sgw_prepared"]`
        The cells that stand for all others: 8,000, with some of every population.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> sgw.pp.prepare_reference(reference)
    >>> sgw.tl.align(reference, query)
    >>> "sgw" in query.uns, "sgw" in reference.uns
    (True, False)
    """
    side = whole(adata, "adata")
    sources = Sources(joint_rep=joint_rep, layer=layer, use_raw=use_raw, n_pcs=n_pcs)
    checks.writable(adata, "adata")
    arguments = vars(sources) | {"batch_key": batch_key}
    source = source_of(side, arguments)
    with one_blas_thread():
        reference, frame = prepare(
            side, samples_of(adata, batch_key, "adata"), Options(sources), generator(rng)
        )
    stage("Storing the reference")
    if isinstance(source, Features) and len(reference.kept) < adata.n_obs:
        reference = replace(reference, values=source.among(reference.kept).matrix.read_sparse())
    info(f"kept {len(reference.kept):,} of {adata.n_obs:,} cells to align queries with")
    _store.write_prepared(adata, frame, reference, arguments, source)
