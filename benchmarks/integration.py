"""Score the joint embedding of many batches with scib-metrics, beside Harmony and Scanorama.

python benchmarks/integration.py DATA_FOLDER
"""

import argparse
import warnings
from pathlib import Path

import cuts
import numpy as np
import pandas as pd
import peers
import scanpy as sc
from scib_metrics.benchmark import Benchmarker
from scib_metrics.nearest_neighbors import NeighborsResults
from sklearn.neighbors import NearestNeighbors

import sgw

MOST_CELLS, SHARE_REMOVED = 3000, 0.25
COHORTS = {
    "pancreas_5tech_small": "batch",
    "cellbench_lines": "batch",
    "pbmc_asap_cite_protein": "batch",
    "citeseq_13studies_protein": "batch",
    "tnbc_mibi": "batch",
    "gut_helminth": "donor",
    "tonsil_blood": "donor",
    "kang_ifnb": "sample",
    "pancreas_baron_seg": "donor",
}
SCORES = ["Bio conservation", "Batch correction", "Total"]


def cohort(folder: Path, name: str):
    """Take equally many cells of each batch, and remove a quarter of its types."""
    rng, adata, parts = np.random.default_rng(0), cuts.load(folder, name), []
    obs = adata.obs[[COHORTS[name], "cell_type"]].astype(str).set_axis(["batch", "cell_type"], axis=1)
    for _, batch_obs in obs.reset_index(drop=True).query("cell_type != 'undefined'").groupby("batch"):
        kinds = rng.permutation(batch_obs["cell_type"].unique())
        rows = batch_obs.index[batch_obs["cell_type"].isin(kinds[int(SHARE_REMOVED * len(kinds)) :])]
        parts.append(rng.permutation(rows)[: MOST_CELLS // obs["batch"].nunique()])
    adata = adata[rows := np.concatenate(parts)].copy()
    adata.obs = obs.iloc[rows].astype("category")
    return adata


def with_sgw(adata) -> np.ndarray:
    aligned = sgw.tl.align(adata, batch_key="batch", copy=True)
    sgw.tl.integrate(aligned)
    return aligned.obsm["X_sgw"]


def exact_neighbors(points: np.ndarray, count: int) -> NeighborsResults:
    distances, rows = NearestNeighbors(n_neighbors=count).fit(points).kneighbors(points)
    return NeighborsResults(indices=rows, distances=distances)


def scored(adata) -> pd.DataFrame:
    components = peers.scaled_components(adata)
    embeddings = {
        "sgw": with_sgw(adata),
        "Harmony": peers.harmonised(components, adata.obs["batch"]),
        "Scanorama": peers.scanorama(components, adata.obs["batch"]),
        "PCA": components,
    }
    adata.obsm.update({name: np.asarray(points, np.float32) for name, points in embeddings.items()})
    bench = Benchmarker(
        adata,
        "batch",
        "cell_type",
        list(embeddings),
        pre_integrated_embedding_obsm_key="PCA",
        progress_bar=False,
    )
    bench.prepare(exact_neighbors)
    bench.benchmark()
    return bench.get_results(min_max_scale=False).drop("Metric Type").astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, sc.settings.verbosity = parser.parse_args().folder, "error"
    warnings.simplefilter("ignore")
    table = pd.concat({name: scored(cohort(folder, name)) for name in COHORTS})
    print(table[SCORES].unstack().round(2).to_string(), table.groupby(level=1).mean().T.round(3), sep="\n\n")


if __name__ == "__main__":
    main()
