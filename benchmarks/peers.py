"""What a user would run instead of sgw, at one fixed setting each. Each returns the query's values."""

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from cuts import Cut
from scipy.sparse.csgraph import shortest_path
from sklearn.neighbors import NearestCentroid, NearestNeighbors, kneighbors_graph

N_VOTERS = 15
REJECTION_RATIO = 2


def carry(cut: Cut, weights) -> pd.Series:
    """Vote or average with query x reference weights."""
    known = cut.reference.obs[cut.column]
    if pd.api.types.is_numeric_dtype(known):
        return pd.Series(weights @ known.to_numpy() / (weights @ np.ones(len(known))), cut.truth.index)
    members = pd.get_dummies(known, dtype=float)
    return pd.Series(
        members.columns.astype(object)[(weights @ members.to_numpy()).argmax(axis=1)], cut.truth.index
    )


def joint_pca(cut: Cut) -> list[np.ndarray]:
    query = cut.query
    if isinstance(genes := cut.options.get("links"), pd.Series):  # an antibody takes the name of its gene
        query = query[:, genes.notna() & ~genes.duplicated()].copy()
        query.var_names = genes[query.var_names].astype(str).to_numpy()
    both = ad.concat([cut.reference, query], label="batch")
    if both.n_vars > 2000:
        sc.pp.highly_variable_genes(both, n_top_genes=2000, batch_key="batch", subset=True)
    return np.split(
        sc.pp.pca(both.X, n_comps=min(30, min(both.shape) - 1)).astype(float), [cut.reference.n_obs]
    )


def harmony_embedding(cut: Cut) -> list[np.ndarray]:
    import harmonypy

    points = np.vstack(joint_pca(cut))
    batches = pd.DataFrame({"batch": np.where(np.arange(len(points)) < cut.reference.n_obs, "a", "b")})
    corrected = np.asarray(harmonypy.run_harmony(points, batches, "batch", verbose=False).Z_corr)
    return np.split(corrected if corrected.shape == points.shape else corrected.T, [cut.reference.n_obs])


def _index(points) -> NearestNeighbors:
    return NearestNeighbors(n_neighbors=min(N_VOTERS, len(points) - 1)).fit(points)


def vote(cut: Cut, reference, query) -> pd.Series:
    return carry(cut, _index(reference).kneighbors_graph(query))


def pca_and_vote(cut: Cut) -> pd.Series:
    return vote(cut, *joint_pca(cut))


def harmony_and_vote(cut: Cut) -> pd.Series:
    return vote_if_near(cut, *harmony_embedding(cut), REJECTION_RATIO)


def vote_if_near(cut: Cut, reference, query, ratio: float) -> pd.Series:
    """Leave out cells so many times as far from the reference as neighbours are from each other there."""
    distances, voters = _index(reference).kneighbors(query)
    own, theirs = (_index(points).kneighbors()[0].mean(axis=1) for points in (query, reference))
    usual = np.maximum(own, theirs[voters].mean(axis=1))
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


def for_cut(cut: Cut) -> dict:
    """Return the peers that can use what a cut offers."""
    if "labels" in cut.options:
        return {"nearest centroid": nearest_centroid}
    return WITHOUT_FEATURES if cut.use_rep else WITH_FEATURES


WITH_FEATURES = {"PCA and vote": pca_and_vote, "Harmony and vote": harmony_and_vote}
WITHOUT_FEATURES = {"entropic GW (POT)": entropic_gw}
