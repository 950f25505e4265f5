"""What a user would run instead of sgw, at its usual settings."""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from across import summed_by_gene
from cuts import Cut
from scipy.sparse.csgraph import shortest_path
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.neighbors import NearestCentroid, NearestNeighbors, kneighbors_graph
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

N_VOTERS = 15
REJECTION_RATIO = 2
N_CANONICAL, N_LSI, N_CHROMATIN_VOTERS = 20, 30, 30


def carry(cut: Cut, weights) -> pd.Series:
    """Vote or average with query x reference weights."""
    known = cut.reference.obs[cut.column]
    if pd.api.types.is_numeric_dtype(known):
        return pd.Series(weights @ known.to_numpy() / (weights @ np.ones(len(known))), cut.truth.index)
    members = pd.get_dummies(known, dtype=float)
    return pd.Series(
        members.columns.astype(object)[(weights @ members.to_numpy()).argmax(axis=1)], cut.truth.index
    )


def logged(counts: ad.AnnData) -> ad.AnnData:
    adata = counts.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def joint_pca(cut: Cut) -> list[np.ndarray]:
    reference, query = cut.reference, cut.query
    if cut.is_raw:
        reference, query = logged(reference), logged(query)
    if isinstance(genes := cut.options.get("links"), pd.Series):  # an antibody takes the name of its gene
        query = query[:, genes.notna() & ~genes.duplicated()].copy()
        query.var_names = genes[query.var_names].astype(str).to_numpy()
    both = ad.concat([reference, query], label="batch")
    if both.n_vars > 2000:
        sc.pp.highly_variable_genes(both, n_top_genes=2000, batch_key="batch", subset=True)
    return np.split(
        sc.pp.pca(both.X, n_comps=min(30, min(both.shape) - 1)).astype(float), [cut.reference.n_obs]
    )


def scaled_components(adata) -> np.ndarray:
    """Run scanpy's usual steps on the logged values of many batches."""
    adata = adata.copy()
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch", subset=True)
    sc.pp.scale(adata, max_value=10)
    return np.asarray(sc.pp.pca(adata.X, n_comps=min(30, min(adata.shape) - 1)), float)


def harmonised(points: np.ndarray, batches) -> np.ndarray:
    import harmonypy

    table = pd.DataFrame({"batch": np.asarray(batches, str)})
    corrected = np.asarray(harmonypy.run_harmony(points, table, "batch", verbose=False).Z_corr)
    return corrected if corrected.shape == points.shape else corrected.T


def scanorama(points: np.ndarray, batches: pd.Series) -> np.ndarray:
    """Correct components as `scanpy.external.pp.scanorama_integrate` does, but with exact neighbours."""
    from scanorama import assemble

    parts = list(batches.groupby(batches, observed=True).indices.values())
    corrected = assemble([points[rows] for rows in parts], approx=False, verbose=0)
    return np.vstack(corrected)[np.argsort(np.concatenate(parts))]


def harmony_embedding(cut: Cut) -> list[np.ndarray]:
    points = np.vstack(joint_pca(cut))
    return np.split(harmonised(points, np.arange(len(points)) >= cut.reference.n_obs), [cut.reference.n_obs])


def _index(points) -> NearestNeighbors:
    return NearestNeighbors(n_neighbors=min(N_VOTERS, len(points) - 1)).fit(points)


def vote(cut: Cut, reference, query) -> pd.Series:
    return carry(cut, _index(reference).kneighbors_graph(query))


def pca_and_vote(cut: Cut) -> pd.Series:
    return vote(cut, *joint_pca(cut))


def vote_if_near(cut: Cut, reference, query, ratio: float) -> pd.Series:
    """Leave out cells so many times as far from the reference as neighbours are from each other there."""
    distances, voters = _index(reference).kneighbors(query)
    query_spacing, reference_spacing = (
        _index(points).kneighbors()[0].mean(axis=1) for points in (query, reference)
    )
    usual = np.maximum(query_spacing, reference_spacing[voters].mean(axis=1))
    return vote(cut, reference, query).where(distances.mean(axis=1) < ratio * usual)


def entropic_gw(cut: Cut) -> pd.Series:
    """Run SCOT's recipe with POT: entropic GW between the hop distances of all cells."""
    import ot

    spaces = []
    for side in (cut.query, cut.reference):
        hops = shortest_path(
            kneighbors_graph(side.obsm[cut.use_rep], min(50, side.n_obs // 5)), directed=False
        )
        spaces.append(np.minimum(hops / hops[np.isfinite(hops)].max(), 1))
    return carry(cut, ot.gromov.entropic_gromov_wasserstein(*spaces, epsilon=5e-3, max_iter=100, tol=1e-6))


def nearest_centroid(cut: Cut) -> pd.Series:
    """Align nothing: give each query cell the label whose known cells lie nearest, on average."""
    points, known = cut.query.obsm[cut.use_rep], cut.query.obs["known"].dropna()
    return pd.Series(
        NearestCentroid().fit(points[cut.query.obs["known"].notna()], known).predict(points), cut.truth.index
    )


def canonical_points(rna: ad.AnnData, activity: ad.AnnData) -> list[np.ndarray]:
    """Place both sides' cells by canonical correlation: the SVD of the products of their scaled genes."""
    genes = rna.var_names.intersection(activity.var_names)
    rna, activity = logged(rna)[:, genes], logged(activity)[:, genes]
    if len(genes) > 2000:
        variable = sc.pp.highly_variable_genes(rna, n_top_genes=2000, inplace=False)["highly_variable"]
        rna, activity = rna[:, variable], activity[:, variable]
    first, second = (sc.pp.scale(side.X.toarray(), max_value=10) for side in (rna, activity))
    left, strengths, right = randomized_svd(first @ second.T, N_CANONICAL, random_state=0)
    # Seurat counts the components alike, but then the faint ones drown the rest.
    return [normalize(left * strengths), normalize(right.T * strengths)]


def lsi(counts) -> np.ndarray:
    """Take the log of TF-IDF and its SVD, with unit rows."""
    weighted = 1e4 * TfidfTransformer(norm="l1").fit_transform(counts)
    left, strengths, _ = randomized_svd(weighted.log1p(), N_LSI, random_state=0)
    points = left[:, 1:] * strengths[1:]  # the first is depth
    return normalize(points - points.mean(axis=0))


def cca_and_vote(cut: Cut) -> pd.Series:
    """Vote among neighbours in the canonical space, and pool the votes of neighbours in the query's LSI."""
    links = cut.options.get("links")
    activity = cut.query if links is None else summed_by_gene(cut.query, links)
    reference, query = canonical_points(cut.reference, activity)
    voters = NearestNeighbors(n_neighbors=N_CHROMATIN_VOTERS).fit(reference).kneighbors_graph(query)
    pools = kneighbors_graph(lsi(cut.query.X), N_CHROMATIN_VOTERS, include_self=True)
    return carry(cut, pools @ voters)


def for_cut(cut: Cut) -> dict:
    """Return the peers that can use what a cut offers."""
    if "labels" in cut.options:
        return {"nearest centroid": nearest_centroid}
    if cut.is_chromatin:
        return {"CCA and vote": cca_and_vote}
    if cut.use_rep:
        return {"entropic GW (POT)": entropic_gw}
    embedding = harmony_embedding(cut)
    return {
        "PCA and vote": pca_and_vote,
        "Harmony and vote": lambda cut: vote(cut, *embedding),
        "Harmony, rejecting": lambda cut: vote_if_near(cut, *embedding, REJECTION_RATIO),
    }
