"""Two partly overlapping cuts of real blood cells."""

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

from sgw._input.scalars import generator, non_negative_number

COLOURS = {
    "T": "#0072b2",
    "NK": "#56b4e9",
    "CD19+ B": "#d55e00",
    "CD14+ Monocyte": "#cc79a7",
    "Dendritic": "#009e73",
    "CD34+": "#e69f00",
}
# Each is a cluster of its own. Monocytes are not: many cells labelled dendritic lie among them.
ONLY_IN_REFERENCE = "CD34+"
ONLY_IN_QUERY = "CD19+ B"


def pbmc_pair(
    *, batch_effect: float = 0.0, rng: int | np.random.Generator | None = 0
) -> tuple[AnnData, AnnData]:
    """Cut 700 real blood cells into a reference without B cells and a query without CD34+ progenitors.

    The cells are those of :func:`scanpy.datasets.pbmc68k_reduced`, which ships inside scanpy. Data and labels
    are by 10x Genomics (Zheng et al., Nature Communications 8, 14049, 2017). No cell is on both sides. Both
    come from one sample, so any batch effect is simulated.

    Parameters
    ----------
    batch_effect
        The query's log values are multiplied, gene by gene, by a factor whose log has this deviation.
    rng
        The seed or generator that deals the cells of each shared type to the two sides.

    Returns
    -------
    The reference and the query. Each has log-normalised values of 765 genes in `.X`, and:

    `.obs["cell_type"]`
        The published labels, with the T-cell subsets merged. Colours are in `.uns["cell_type_colors"]`.
    `.obs["has_counterpart"]`
        Whether the other side has the cell's type.
    `.obsm["X_pca"]`, `.obsm["X_umap"]`
        Embeddings made before the cut and the batch effect, for pictures.

    Examples
    --------
    >>> import sgw
    >>> reference, query = sgw.datasets.pbmc_pair()
    >>> set(query.obs["cell_type"]) - set(reference.obs["cell_type"])
    {'CD19+ B'}
    """
    random = generator(rng)
    source = sc.datasets.pbmc68k_reduced()
    types = np.array([_coarse_label(label) for label in source.obs["bulk_labels"]])
    in_query = types == ONLY_IN_QUERY
    for name in COLOURS:
        if name not in (ONLY_IN_REFERENCE, ONLY_IN_QUERY):
            in_query[random.permutation(np.flatnonzero(types == name))[::2]] = True
    reference, query = _subset(source, types, ~in_query), _subset(source, types, in_query)
    if spread := non_negative_number(batch_effect, "batch_effect"):
        query.X.data *= random.lognormal(sigma=spread, size=query.n_vars)[query.X.indices]
    return reference, query


def _coarse_label(label: str) -> str:
    return "T" if label.startswith(("CD4+", "CD8+")) else label.removeprefix("CD56+ ")


def _subset(source: AnnData, types: np.ndarray, is_kept: np.ndarray) -> AnnData:
    present = [name for name in COLOURS if name in types[is_kept]]
    obs = {
        "cell_type": pd.Categorical(types[is_kept], present),
        "has_counterpart": ~np.isin(types[is_kept], [ONLY_IN_REFERENCE, ONLY_IN_QUERY]),
    }
    return AnnData(
        source.raw.X[is_kept],
        pd.DataFrame(obs, source.obs_names[is_kept].rename(None)),
        pd.DataFrame(index=source.raw.var_names.rename(None)),
        uns={"cell_type_colors": np.array([COLOURS[name] for name in present])},
        obsm={name: np.array(source.obsm[name][is_kept]) for name in ("X_pca", "X_umap")},
    )
