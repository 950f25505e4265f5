"""Time the command beside the script that a user would write, as whole processes; and size up references.

python benchmarks/command_speed.py DATA_FOLDER [--only annotate reference queries]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata as ad
import cuts
import numpy as np
import pandas as pd
from scipy import sparse
from workflow_speed import redrawn

REPEATS = 5
SGW = [sys.executable, "-m", "sgw"]
USUAL_SCRIPT = """
import sys
import anndata as ad, harmonypy, numpy as np, pandas as pd, scanpy as sc
from sklearn.neighbors import KNeighborsClassifier

reference, query = map(sc.read_h5ad, sys.argv[1:3])
both = ad.concat([reference, query], label="side", index_unique="-")
sc.pp.normalize_total(both, target_sum=1e4)
sc.pp.log1p(both)
sc.pp.highly_variable_genes(both, n_top_genes=2000, subset=True)
sc.pp.scale(both, max_value=10)
sc.pp.pca(both, n_comps=30)
points = np.asarray(harmonypy.run_harmony(both.obsm["X_pca"], both.obs, "side", verbose=False).Z_corr)
points = points if len(points) == both.n_obs else points.T
vote = KNeighborsClassifier(15).fit(points[: reference.n_obs], reference.obs["cell_type"])
pd.Series(vote.predict(points[reference.n_obs :]), query.obs_names).to_csv(sys.argv[3])
"""


def run(*command):
    """Return the seconds that a process takes, and its peak memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def annotate(reference, queries, out):
    return run(
        *SGW,
        "annotate",
        reference,
        *queries,
        "--label",
        "cell_type",
        "--out",
        out,
        "--no-report",
        "--overwrite",
    )


def time_annotating(data, folder):
    cut = redrawn(data, 3_000)
    atlas, prepared, query = (folder / f"{name}.h5ad" for name in ("atlas", "prepared", "query"))
    cut.reference.write_h5ad(atlas)
    cut.query.write_h5ad(query)
    run(*SGW, "prepare", atlas, "--label", "cell_type", "--out", prepared, "--no-umap", "--overwrite")
    contenders = {
        "scanpy, Harmony and a vote": lambda: run(
            sys.executable, "-c", USUAL_SCRIPT, atlas, query, folder / "usual.csv"
        ),
        "sgw annotate": lambda: annotate(atlas, [query], folder / "out"),
        "the same, prepared": lambda: annotate(prepared, [query], folder / "out"),
    }
    # In turns, so that a busy moment costs all alike. The first round warms the caches.
    rounds = [{name: contender()[0] for name, contender in contenders.items()} for _ in range(REPEATS + 1)]
    seconds = pd.DataFrame(rounds[1:]).median()
    print(pd.DataFrame({"seconds": seconds, "times as fast": seconds.iloc[0] / seconds}).round(2))


def drawn_atlas(data, n_cells):
    """Draw real cortical cells of 44 types with replacement, and their counts with fresh noise."""
    rng, cortex = np.random.default_rng(0), cuts.load(data, "motor_cortex_fine", counts=False)
    chosen = rng.choice(cortex.n_obs, n_cells)
    counts = sparse.csr_matrix(cortex.X)[chosen]
    counts.data[:] = rng.poisson(counts.data)
    counts.eliminate_zeros()
    obs = pd.DataFrame({"cell_type": cortex.obs["cell_type"].array[chosen]}).rename(index=str)
    return ad.AnnData(counts, obs, cortex.var[[]])


def size_references(data, folder):
    atlas, reference = folder / "atlas.h5ad", folder / "reference.h5ad"
    for n_cells in (60_000, 1_000_000):
        drawn_atlas(data, n_cells).write_h5ad(atlas)
        seconds, _ = run(*SGW, "prepare", atlas, "--label", "cell_type", "--out", reference, "--overwrite")
        sizes = [path.stat().st_size / 1e6 for path in (atlas, reference)]
        print(f"{n_cells:,} cells: {sizes[0]:.0f} MB to {sizes[1]:.1f} MB, in {seconds:.0f} s")


def weigh_queries(data, folder):
    cells, reference = drawn_atlas(data, 7_000), folder / "reference.h5ad"
    cells[:5_000].copy().write_h5ad(folder / "atlas.h5ad")
    run(*SGW, "prepare", folder / "atlas.h5ad", "--label", "cell_type", "--out", reference, "--overwrite")
    queries = [folder / f"query{number}.h5ad" for number in range(200)]
    for path in queries:
        cells[5_000:].copy().write_h5ad(path)
    for count in (4, 200):
        options = "--label", "cell_type", "--out", folder / "out", "--overwrite"
        seconds, memory = run(*SGW, "annotate", reference, *queries[:count], *options)
        print(f"{count} queries of 2,000 cells, with the report: {seconds:.0f} s and {memory:.2f} GB")


# A process inherits the peak memory of its parent, so the row that measures it goes first.
ROWS = {"queries": weigh_queries, "annotate": time_annotating, "reference": size_references}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    arguments = parser.parse_args()
    for name in arguments.only:
        with tempfile.TemporaryDirectory() as scratch:
            ROWS[name](arguments.data, Path(scratch))
