"""Time `align` beside what else a user would run, each in a process of its own, with peak memory.

python benchmarks/workflow_speed.py DATA_FOLDER [--only counts batches shape chromatin first-call]
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import anndata as ad
import cuts
import families
import numpy as np
import pandas as pd
import peers
import scanpy as sc
from scipy import sparse
from simulated_chromatin import rna_and_peaks

import sgw

N_TYPES = 12


def with_sgw(cut, **options):
    sgw.tl.align(cut.reference, cut.query, **(options or {"use_rep": cut.use_rep}))
    sgw.tl.transfer(cut.reference, cut.query, obs=cut.column)
    return cut.query.obs[f"{cut.column}_sgw"]


def linked_by_sgw(cut):
    return with_sgw(cut, links=sgw.pp.link_peaks(cut.reference, cut.query))


def usual_steps(cut, votes=True):
    for side in (cut.reference, cut.query):
        sc.pp.normalize_total(side, target_sum=1e4)
        sc.pp.log1p(side)
    embedding = peers.harmony_embedding(cut)
    return peers.vote_if_near(cut, *embedding, peers.REJECTION_RATIO) if votes else None


def merged_by_sgw(adata, **options):
    sgw.tl.align(adata, batch_key="batch", **options)
    sgw.tl.integrate(adata)


def merged_by_harmony(adata):
    peers.harmonised(peers.scaled_components(adata), adata.obs["batch"])


def redrawn(folder, n_cells) -> cuts.Cut:
    """Draw human and mouse pancreas cells with replacement, and their counts with fresh noise."""
    rng, pancreas, sides = np.random.default_rng(0), cuts.load(folder, "pancreas_species", counts=False), []
    for _, rows in sorted(pancreas.obs.groupby("batch", observed=True).indices.items()):
        X = sparse.csr_matrix(pancreas.X)[chosen := rng.choice(rows, n_cells)]
        X.data[:] = rng.poisson(X.data)
        X.eliminate_zeros()
        obs = pd.DataFrame({"cell_type": pancreas.obs["cell_type"].array[chosen]}).rename(index=str)
        sides.append(ad.AnnData(X, obs, pancreas.var[[]]))
    return cuts.Cut(*sides, "cell_type")


def sparse_genes(kinds, rng) -> ad.AnnData:
    """Draw 2,000 genes, about a tenth of them detected in a cell."""
    rates = np.exp(np.random.default_rng(0).normal(-2.7, 1, (N_TYPES, 2000)) + rng.normal(0, 0.3, 2000))
    parts = np.array_split(kinds, len(kinds) // 2000 + 1)
    return ad.AnnData(
        sparse.vstack([sparse.csr_matrix(np.log1p(rng.poisson(rates[part]), dtype="f4")) for part in parts])
    )


def studies(folder, step) -> ad.AnnData:
    return cuts.load(folder, families.NINE_PROTEINS)[::step].copy()


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _labels_score(cut, predicted) -> str:
    return "" if predicted is None else f"score {cuts.score(cut, predicted):.3f}"


def _score_and_input(cut, predicted) -> str:
    matrices = cut.reference.X, cut.query.X
    size = sum(X.data.nbytes + X.indices.nbytes + X.indptr.nbytes for X in matrices)
    return f"{_labels_score(cut, predicted)}, input {size / 2**30:.2f} GB"


def _measure(method, make, make_small, n_runs, judge):
    warnings.simplefilter("ignore")
    sc.settings.verbosity = "error"
    if make_small is not None:
        method(make_small())  # compiles and imports

    def run():
        cut, start = make(), time.perf_counter()
        result = method(cut)
        return time.perf_counter() - start, peak_gigabytes(), judge(cut, result)

    return sorted(run() for _ in range(n_runs))[n_runs // 2]


def measure(name, method, make, make_small=None, n_runs=1, judge=_labels_score) -> float:
    """Print the run with the median time, and return its seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, gigabytes, verdict = pool.apply(_measure, (method, make, make_small, n_runs, judge))
    print(f"{name:52}{seconds:8.1f} s {gigabytes:6.2f} GB   {verdict}", flush=True)
    return seconds


def shape(folder):
    make = partial(families.myeloid, folder=folder, seed=0)
    tiny = partial(make, size=100)
    ours = measure("myeloid-pca: align and transfer", with_sgw, make, tiny)
    print(
        f"  {measure('myeloid-pca: entropic GW (POT)', peers.entropic_gw, make, tiny) / ours:.0f} times "
        "faster"
    )


def counts(folder):
    others = {"scanpy, Harmony and vote": usual_steps, "without the vote": partial(usual_steps, votes=False)}
    for size, n_runs in {3_000: 9, 10_000: 3, 50_000: 1, 100_000: 1}.items():
        alike = partial(redrawn, folder, size), partial(redrawn, folder, 3_000), n_runs
        ours = measure(f"{size:,} a side: align and transfer", with_sgw, *alike)
        for name, peer in others.items():
            print(f"  {measure(name, peer, *alike) / ours:.1f} times as long")


def batches(folder):
    make, warm = partial(studies, folder, 1), partial(studies, folder, 40)
    ours = measure("13 studies: align and integrate", merged_by_sgw, make, warm)
    print(f"  {measure('Harmony', merged_by_harmony, make, warm) / ours:.1f} times as long")


def real_peaks(folder):
    make = partial(families.blood_peaks, folder=folder, seed=0)
    alike = make, make, 3
    ours = measure("5,000 cells of peaks: link, align and transfer", linked_by_sgw, *alike)
    theirs = measure("CCA and vote, given the links", peers.cca_and_vote, *alike)
    print(f"  {theirs / ours:.1f} times as long")


def simulated_peaks():
    make, warm = partial(rna_and_peaks, 20_000, 100_000), partial(rna_and_peaks, 2_000, 2_000)
    name = "100,000 x 200,000 peaks: link, align and transfer"
    measure(name, linked_by_sgw, make, warm, judge=_score_and_input)


def chromatin(folder):
    real_peaks(folder)
    simulated_peaks()


def first_call(folder):
    def seconds(before, timed, **environment):
        code = (
            f"import time; {before}; start = time.perf_counter(); {timed}; print(time.perf_counter() - start)"
        )
        return float(subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment))

    call = "import scanpy, sgw; pair = sgw.datasets.pbmc_pair()", "sgw.tl.align(*pair)"
    with tempfile.TemporaryDirectory() as cache:
        cold, cached = (seconds(*call, NUMBA_CACHE_DIR=cache) for _ in range(2))
    print(f"first call {cold:.1f} s, then {cached:.1f} s: {cold - cached:.1f} s of compiling")
    print(
        "after scanpy, importing sgw with tl, pl and get takes "
        f"{seconds('import scanpy', 'import sgw.tl, sgw.pl, sgw.get'):.2f} s"
    )


def main() -> None:
    rows = {
        "counts": counts,
        "batches": batches,
        "shape": shape,
        "chromatin": chromatin,
        "first-call": first_call,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=rows, default=list(rows))
    args = parser.parse_args()
    for name in args.only:
        rows[name](args.folder)


if __name__ == "__main__":
    main()
