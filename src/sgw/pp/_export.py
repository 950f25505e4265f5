"""Make a reference that is small enough to send."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sgw import _store
from sgw._input import checks
from sgw._input.colours import stored_colours
from sgw._input.features import Features, choose_features, has_features
from sgw._input.matrix import Matrix
from sgw._input.sides import Side, whole
from sgw._method.geometry.umap import umap_of
from sgw._runtime.log import say
from sgw._runtime.progress import reporting
from sgw._workflows.reference import source_of


@reporting("Reading the kept cells")
def export_reference(
    adata: AnnData, *, obs: str | Sequence[str], name: str | None = None, umap: bool = True
) -> AnnData:
    """Return a small object that takes the place of a prepared atlas in every function.

    It gives queries the same labels, and the tables count the whole atlas. Queries that were mapped onto
    either work with both. **It holds the names and the expression of the kept cells**, up to 8,000, so share
    it only as you may share those. See :doc:`/atlas`.

    Parameters
    ----------
    adata
        An atlas that went through :func:`prepare_reference`. It is not changed.
    obs
        The columns of `.obs` to keep, such as cell types and a pseudotime. No other is.
    name
        What the records of queries, and reports, call it. By default `.uns["title"]`, if there is one.
    umap
        Keep `.obsm["X_umap"]` or, if the atlas has none, compute one, which takes up to a minute.

    Returns
    -------
    The kept cells, with the values that were prepared as `.X`. `.uns["sgw_prepared"]["sizes"]` has each
    label's number of cells in the atlas. Save it with `write_h5ad(path, compression="gzip")`.

    Examples
    --------
    >>> import sgw
    >>> atlas, query = sgw.datasets.pbmc_pair()
    >>> sgw.pp.prepare_reference(atlas)
    >>> reference = sgw.pp.export_reference(atlas, obs="cell_type", name="blood")
    >>> sgw.tl.align(reference, query)
    >>> query.uns["sgw"]["params"]["reference_name"]
    'blood'
    """
    atlas = whole(adata, "adata")
    if not _store.is_prepared(adata):
        raise ValueError("`adata` is not prepared. Run `sgw.pp.prepare_reference` on it first.")
    if name is not None and not isinstance(name, str):
        raise TypeError(f"`name` is {name!r}. Pass a text.")
    columns = [checks.storage_key(column, "obs") for column in checks.listed(obs)]
    labels = pd.DataFrame({column: atlas.column(column, "obs") for column in columns}, range(adata.n_obs))
    reference, ids, arguments = _store.read_prepared(adata, lambda arguments: source_of(atlas, arguments))
    kept_rows = reference.kept
    joint_rep = arguments.get("joint_rep")

    values, var = None, None
    if joint_rep is None or has_features(atlas):
        features = choose_features([atlas], [None], [arguments.get("layer")], arguments.get("use_raw"))[0]
        values = features.matrix.read_sparse_rows(kept_rows) if reference.values is None else reference.values
        values = _compact(values)
        var = features.var.copy()
    with _store.quietly():
        exported = AnnData(values, labels.iloc[kept_rows].set_axis(pd.Index(adata.obs_names)[kept_rows]), var)
    for key in (joint_rep, "X_umap" if umap else None):
        if key is not None and key in adata.obsm:
            exported.obsm[key] = Matrix.of_embedding(atlas, key, "obsm").read_sparse_rows(kept_rows).toarray()
    for column in columns:
        _keep_colours(exported, adata, column)

    side = Side(exported, np.arange(len(kept_rows)), "adata")
    name = name or _store.provenance(adata, int(ids.min()))["reference_name"]
    source = Features.of(side, None) if joint_rep is None else source_of(side, arguments)
    contents = _store.write_exported(exported, adata, kept_rows, labels, source, name)
    if umap and "X_umap" not in exported.obsm:
        exported.obsm["X_umap"] = umap_of(exported.obsm["X_sgw_prepared"])
    say(f"exported a reference. {contents}")
    return exported


def _compact(values: sparse.csr_matrix) -> sparse.csr_matrix:
    """Return a copy, with counts as the smallest integers that hold them."""
    stored = values.data
    are_counts = len(stored) and np.isfinite(stored).all() and stored.min() >= 0 and not (stored % 1).any()
    return values.astype(np.min_scalar_type(int(stored.max())) if are_counts else np.float32)


def _keep_colours(exported: AnnData, atlas: AnnData, column: str) -> None:
    colours = stored_colours(atlas, column)
    categories = exported.obs[column].astype("category").cat.categories
    if colours and all(category in colours for category in categories):
        exported.uns[f"{column}_colors"] = np.array([colours[category] for category in categories], object)
