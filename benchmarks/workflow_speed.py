"""Time `align` beside what else a user would run, each in a process of its own, with peak memory.

python benchmarks/workflow_speed.py DATA_FOLDER [--only small genes real first-call]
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
import peers
import scanpy as sc
from scipy import sparse

import sgw

N_TYPES = 12


def with_sgw(cut, **options):
    sgw.tl.align(cut.reference, cut.query, **(options or {"use_rep": cut.use_rep}))
    sgw.tl.transfer(cut.reference, cut.query, obs=cut.column)
    return cut.query.obs[f"{cut.column}_sgw"]


def pca_and_neighbors(cut):
    for side in (cut.reference, cut.query):
        sc.pp.pca(side)
        sc.pp.neighbors(side)


def simulated(draw, n_cells) -> cuts.Cut:
    """Ten types a side, of which eight are shared."""
    sides = []
    for side in range(2):
        rng = np.random.default_rng(side + 1)
        kinds = rng.integers(2 * side, N_TYPES - 2 + 2 * side, n_cells)
        sides.append(draw(kinds, rng))
        sides[-1].obs["cell_type"] = kinds.astype(str)
    return cuts.Cut(*sides, "cell_type")


def sparse_genes(kinds, rng) -> ad.AnnData:
    """Draw 2,000 genes, about a tenth of them detected in a cell."""
    rates = np.exp(np.random.default_rng(0).normal(-2.7, 1, (N_TYPES, 2000)) + rng.normal(0, 0.3, 2000))
    parts = np.array_split(kinds, len(kinds) // 2000 + 1)
    return ad.AnnData(
        sparse.vstack([sparse.csr_matrix(np.log1p(rng.poisson(rates[part]), dtype="f4")) for part in parts])
    )


def real(folder, size) -> cuts.Cut:
    return cuts.gated(families.NINE_PROTEINS, ("hao_2020", "triana_2021"), size, folder=folder, seed=0)


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _measure(method, make, make_small):
    warnings.simplefilter("ignore")
    sc.settings.verbosity = "error"
    if make_small is not None:
        method(make_small())  # compiles and imports
    cut = make()
    start = time.perf_counter()
    predicted = method(cut)
    seconds = time.perf_counter() - start
    return seconds, peak_gigabytes(), np.nan if predicted is None else cuts.score(cut, predicted)


def measure(name, method, make, make_small=None) -> float:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, gigabytes, score = pool.apply(_measure, (method, make, make_small))
    print(f"{name:52}{seconds:8.1f} s {gigabytes:6.2f} GB   score {score:.3f}", flush=True)
    return seconds


def small(folder):
    make = partial(families.myeloid, folder=folder, seed=0)
    tiny = partial(make, size=100)
    ours = measure("myeloid-pca: align and transfer", with_sgw, make, tiny)
    print(
        f"  {measure('myeloid-pca: entropic GW (POT)', peers.entropic_gw, make, tiny) / ours:.0f} times "
        "faster"
    )


def genes(folder):
    make, warm = partial(simulated, sparse_genes, 100_000), partial(simulated, sparse_genes, 10_000)
    ours = measure("100,000 a side x 2,000: align and transfer", with_sgw, make, warm)
    print(
        f"  {measure('100,000 a side x 2,000: pca and neighbors', pca_and_neighbors, make, warm) / ours:.1f} "
        "times faster"
    )


def real_scale(folder):
    for size in (5000, None):
        for name, method in (("sgw", with_sgw), ("Harmony and vote", peers.harmony_and_vote)):
            measure(
                f"hao_2020 to triana_2021, {size or 'all'} cells: {name}",
                method,
                partial(real, folder, size),
                partial(real, folder, 500),
            )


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
    rows = {"small": small, "genes": genes, "real": real_scale, "first-call": first_call}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=rows, default=list(rows))
    args = parser.parse_args()
    for name in args.only:
        rows[name](args.folder)


if __name__ == "__main__":
    main()
