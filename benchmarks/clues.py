"""Cuts in which the sides share little: a few features, a few labels, a start in time, or nothing."""

import anndata as ad
import cuts
import numpy as np
import scanpy as sc
from cuts import Cut
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.decomposition import TruncatedSVD

MOST_CELLS = 2500


def _dense(values) -> np.ndarray:
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def few_names(name, names, n_links, first=cuts.ALL, second=cuts.ALL, *, folder, seed) -> Cut:
    """Leave two samples a random fifth of their most variable features in common, and deal out the others."""
    cut = cuts.batches(name, names, first, second, size=MOST_CELLS, folder=folder, seed=seed)
    common = cut.reference.var_names.intersection(cut.query.var_names)
    ranked = common[np.argsort(-_dense(cut.reference[:, common].X).var(axis=0), kind="stable")]
    others = ranked.drop(np.random.default_rng(seed).choice(ranked[: 5 * n_links], n_links, replace=False))
    cut.reference = cut.reference[:, cut.reference.var_names.drop(others[::2])].copy()
    cut.query = cut.query[:, cut.query.var_names.drop(others[1::2])].copy()
    return cut


def shuffled_links(name, names, n_links, *, folder, seed) -> Cut:
    """Link each of a few features to the wrong one."""
    cut = few_names(name, names, n_links, folder=folder, seed=seed)
    common = cut.reference.var_names.intersection(cut.query.var_names)
    cut.options["links"] = list(zip(common, np.roll(common, 1), strict=True))
    return cut


def _two_assays(name, folder, seed) -> list[ad.AnnData]:
    """Return both assays of a paired study, each for half of the cells unless there are under 1,000."""
    rna, other = cuts.load(folder, f"{name}_rna"), cuts.load(folder, f"{name}_other", counts=False)
    cells = np.random.default_rng(seed).permutation(rna.obs_names)
    shares = np.array_split(cells, 2) if len(cells) >= 1000 else (cells, np.sort(cells))
    return [
        side[cell_names[:MOST_CELLS]].copy() for side, cell_names in zip((rna, other), shares, strict=True)
    ]


def antibodies(name, *, folder, seed) -> Cut:
    """RNA against antibodies as they are stored, with a table that links each to its gene."""
    rna, tags = _two_assays(name, folder, seed)
    return Cut(rna, tags, "cell_type", options={"links": tags.var["gene"]})


def _usual_embedding(adata) -> np.ndarray:
    """Take LSI of peaks, the centred log ratios of a few antibodies, or else a PCA."""
    if adata.n_vars > 20_000:
        peaks = sparse.csr_matrix(adata.X, dtype=float)
        weighted = sparse.diags(1e4 / peaks.sum(axis=1).A1) @ peaks
        weighted = weighted @ sparse.diags(adata.n_obs / (1 + peaks.getnnz(axis=0)))
        return TruncatedSVD(30, random_state=0).fit_transform(weighted.log1p())[:, 1:]  # the first is depth
    if adata.n_vars < 50:
        logs = np.log1p(_dense(adata.X))
        return logs - logs.mean(axis=1, keepdims=True)
    if adata.n_vars > 2000:
        adata = adata[:, sc.pp.highly_variable_genes(adata, n_top_genes=2000, inplace=False).highly_variable]
    return sc.pp.pca(adata.X, n_comps=30)


def assays_apart(name, *, folder, seed) -> Cut:
    """Two assays, each in its usual embedding."""
    sides = [cuts.embedded(side, _usual_embedding(side)) for side in _two_assays(name, folder, seed)]
    return Cut(*sides, "cell_type", "X_emb")


def guided(task, *, folder, seed) -> Cut:
    """Label the reference, and five query cells a type, which are not scored."""
    cut = task(folder=folder, seed=seed)
    is_known = cut.truth.groupby(cut.truth, observed=True).cumcount() < 5
    cut.reference.obs["known"], cut.query.obs["known"] = (
        cut.reference.obs[cut.column],
        cut.truth.where(is_known),
    )
    cut.truth, cut.options["labels"] = cut.truth.mask(is_known), "known"
    return cut


def time_course(name, first=(0, 1), second=(0, 1), *, folder, seed) -> Cut:
    """Disjoint halves of a time course, each kept between two quantiles of time, embedded apart."""
    adata = cuts.load(folder, name, counts=False).copy()
    adata.obs["rank"] = adata.obs["stage"].rank(pct=True)
    halves = zip(cuts.halves(adata, np.random.default_rng(seed)), (first, second), strict=True)
    return Cut(
        *cuts.own_pca([half[half.obs["rank"].between(*span)] for half, span in halves]), "stage", "X_emb"
    )


def rooted(task, *, folder, seed) -> Cut:
    """Name each side's earliest cell."""
    cut = task(folder=folder, seed=seed)
    cut.options["roots"] = cut.reference.obs[cut.column].idxmin(), cut.truth.idxmin()
    return cut


def paired(task, *, folder, seed) -> Cut:
    """Name three pairs of cells, alike in the withheld features: early, midway and late in the overlap."""
    cut = task(folder=folder, seed=seed)
    times, features = (
        cut.reference.obs[cut.column],
        [_dense(side.obsm["withheld"]) for side in (cut.reference, cut.query)],
    )
    moments = times[times.between(cut.truth.min(), cut.truth.max())].quantile([0.1, 0.5, 0.9], "nearest")
    rows = [int((times - moment).abs().argmin()) for moment in moments.unique()]
    cut.options["pairs"] = list(zip(rows, cdist(features[0][rows], features[1]).argmin(axis=1), strict=True))
    return cut


def unrelated(name, other, *, folder, seed) -> Cut:
    """Two data sets of different tissues, embedded apart. No label can be right."""
    rng = np.random.default_rng(seed)
    sides = [cuts.thin(cuts.load(folder, data_name), cuts.ALL, 1500, rng) for data_name in (name, other)]
    sides[1].obs["cell_type"] = "other " + sides[1].obs["cell_type"].astype(str)
    return Cut(*cuts.own_pca(sides), "cell_type", "X_emb")
