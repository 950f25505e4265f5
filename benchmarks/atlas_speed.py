"""Time the atlas workflow on simulated cells, each row in a process of its own.

python benchmarks/atlas_speed.py [--only growth prepared donors counts size cluster] [--against OTHER/src]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import anndata as ad
import cuts
import h5py
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.neighbors import NearestNeighbors
from workflow_speed import measure, merged_by_sgw, peak_gigabytes, sparse_genes, with_sgw

import sgw

N_TYPES, N_DIMENSIONS = 60, 30
N_SAMPLES, CELLS_A_SAMPLE, WORKER_GB = 40, 30_000, 1.5
N_GENES, COUNTS_A_CELL, CAP_GB = 20_000, 1_000, 8


def sample(n_cells, seed) -> ad.AnnData:
    """Draw 52 of 60 types, in families of five, the rarest about a thousandth as common as the commonest."""
    truth, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    centres = truth.normal(0, 3, (N_TYPES // 5, N_DIMENSIONS)).repeat(5, axis=0)
    centres += truth.normal(0, 1.2, centres.shape) + rng.normal(0, 0.5, N_DIMENSIONS)
    shares = (1.0 + truth.permutation(N_TYPES)) ** -1.7 * rng.lognormal(0, 0.4, N_TYPES)
    shares[rng.choice(N_TYPES, 8, replace=False)] = 0
    kinds = rng.choice(N_TYPES, n_cells, p=shares / shares.sum())
    points = rng.standard_normal((n_cells, N_DIMENSIONS), np.float32)
    points += centres.astype(np.float32)[kinds]
    obs = pd.DataFrame({"cell_type": pd.Categorical.from_codes(kinds, list(map(str, range(N_TYPES))))})
    return ad.AnnData(obs=obs.rename(index=str), obsm={"X_joint": points})


def pair(n_reference, n_query) -> cuts.Cut:
    return cuts.Cut(sample(n_reference, 0), sample(n_query, 1), "cell_type")


def prepared_pair(n_reference) -> cuts.Cut:
    cut, start = pair(n_reference, 10_000), time.perf_counter()
    sgw.pp.prepare_reference(cut.reference, joint_rep="X_joint")
    print(f"  preparing {n_reference:,} cells: {time.perf_counter() - start:.1f} s", flush=True)
    return cut


run = partial(with_sgw, joint_rep="X_joint")


def growth(against):
    warm, sizes = partial(pair, 20_000, 20_000), (10_000, 100_000, 1_000_000)
    seconds = [measure(f"{n:,} a side", run, partial(pair, n, n), warm, 3) for n in sizes]
    print(f"  tenfold cells: {seconds[1] / seconds[0]:.1f} and {seconds[2] / seconds[1]:.1f} times as long")
    if against is not None:
        sys.path.insert(0, str(against))  # a spawned process inherits the path, and imports afresh
        other = measure(
            f"{sizes[-1]:,} a side, the other checkout", run, partial(pair, sizes[-1], sizes[-1]), warm, 3
        )
        sys.path.pop(0)
        print(f"  {other / seconds[-1]:.1f} times as fast")


def prepared(_):
    warm = partial(prepared_pair, 20_000)
    small, large = (
        measure(f"10,000 onto a prepared {n:,}", run, partial(prepared_pair, n), warm)
        for n in (100_000, 1_000_000)
    )
    print(f"  ten times the reference: {large / small:.2f} times as long")


def cohort(n_cells, n_batches) -> ad.AnnData:
    parts = (sample(n_cells // n_batches, seed) for seed in range(n_batches))
    return ad.concat(list(parts), label="batch", index_unique="-")


def donors(_):
    merge, warm = partial(merged_by_sgw, joint_rep="X_joint"), partial(cohort, 20_000, 3)
    few, many = (
        measure(f"400,000 cells in {n} batches", merge, partial(cohort, 400_000, n), warm) for n in (20, 200)
    )
    print(f"  ten times the batches: {many / few:.1f} times as long")


def _counted(n_cells, seed) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Draw one batch's counts and types. Each type raises 1% of the genes, and each batch tilts them all."""
    truth, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    logs = truth.normal(0, 1.5, N_GENES) + 2.5 * (truth.random((N_TYPES // 3, N_GENES)) < 0.01)
    ends = np.cumsum(np.exp(logs + rng.normal(0, 0.3, N_GENES)), axis=1)
    urns = np.array(
        [np.searchsorted(cumulative, rng.random(2**17) * cumulative[-1]) for cumulative in ends], np.int32
    )
    kinds = rng.choice(len(urns), n_cells, p=rng.dirichlet(np.ones(len(urns))))
    genes = np.sort(urns[kinds[:, None], rng.integers(2**17, size=(n_cells, COUNTS_A_CELL))])
    starts = np.arange(n_cells + 1) * COUNTS_A_CELL
    X = sparse.csr_matrix((np.ones(genes.size, np.float32), genes.ravel(), starts), (n_cells, N_GENES))
    X.sum_duplicates()
    return X, kinds


def _write_atlas(path, n_cells, n_batches):
    size, kinds = n_cells // n_batches, []
    ad.AnnData(var=pd.DataFrame(index=[f"G{gene}" for gene in range(N_GENES)])).write_h5ad(path)
    with h5py.File(path, "a") as file:
        for seed in range(n_batches):
            X, batch_kinds = _counted(size, seed)
            if kinds:
                ad.io.sparse_dataset(file["X"]).append(X)
            else:
                ad.io.write_elem(file, "X", X)
            kinds.append(batch_kinds)
        obs = pd.DataFrame({"cell_type": np.concatenate(kinds), "batch": np.arange(n_cells) // size})
        ad.io.write_elem(file, "obs", obs.astype(str).astype("category").rename(index=str))


def _merge_under_cap(adata):
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_GB * 2**30,) * 2)
    merged_by_sgw(adata)


def _neighbours(adata, _) -> str:
    some = np.random.default_rng(0).permutation(adata.n_obs)[:20_000]
    near = NearestNeighbors(n_neighbors=15).fit(adata.obsm["X_sgw"][some]).kneighbors()[1]
    codes = {name: adata.obs[name].cat.codes.to_numpy()[some] for name in ("cell_type", "batch")}
    shares = (f"same {name} {np.mean(labels[near] == labels[:, None]):.3f}" for name, labels in codes.items())
    return f"matched {adata.obs['sgw_matched'].mean():.3f}; neighbours of the " + ", ".join(shares)


def counts(_):
    with tempfile.TemporaryDirectory() as folder:
        small, large = paths = Path(folder) / "small.h5ad", Path(folder) / "atlas.h5ad"
        _in_own_process(_write_atlas, small, 10_000, 4)
        _in_own_process(_write_atlas, large, 1_000_000, 100)
        warm, make = (partial(ad.read_h5ad, path, backed="r") for path in paths)
        name = f"a million cells in 100 batches, {large.stat().st_size / 2**30:.1f} GB on disk"
        measure(name, _merge_under_cap, make, warm, judge=_neighbours)


def _in_own_process(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()


def size(_):
    cut = pair(100_000, 100_000)
    with tempfile.TemporaryDirectory() as folder:

        def megabytes(adata) -> float:
            adata.write_h5ad(path := Path(folder) / "cells.h5ad")
            return path.stat().st_size / 1e6

        before = megabytes(cut.query)
        run(cut)
        aligned, subset = megabytes(cut.query) - before, megabytes(cut.query[:100].copy())
        sgw.tl.strip(cut.query)
        print(f"100,000 cells gain {aligned:.0f} MB, and 100 of them hold {subset:.0f} MB")
        print(f"  stripped, they gain {megabytes(cut.query) - before:.1f} MB")


def _genes(n_cells, seed) -> ad.AnnData:
    rng = np.random.default_rng(seed)
    kinds = rng.integers(0, 12 if seed else 10, n_cells)
    adata = sparse_genes(kinds, rng)
    adata.obs["cell_type"] = pd.Categorical(kinds.astype(str))
    return adata


def _write_samples(folder):
    reference = _genes(20_000, 0)
    sgw.pp.prepare_reference(reference)
    reference.write_h5ad(folder / "reference.h5ad")
    for seed in (1, 2):
        _genes(CELLS_A_SAMPLE, seed).write_h5ad(folder / f"{seed}.h5ad")


def _drive(folder):
    from dask.distributed import Client, LocalCluster

    warnings.simplefilter("ignore")
    reference, scores = ad.read_h5ad(folder / "reference.h5ad"), []
    paths = [folder / f"{index % 2 + 1}.h5ad" for index in range(N_SAMPLES)]
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": f"{WORKER_GB}GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        start = time.perf_counter()
        for query in sgw.tl.align_each(reference, (ad.read_h5ad(path, backed="r") for path in paths)):
            sgw.tl.transfer(reference, query, obs="cell_type", unmatched="new")
            truth = query.obs["cell_type"].astype(str).replace({"10": "new", "11": "new"})
            scores.append((query.obs["cell_type_sgw"].astype(str) == truth).mean())
    total = sum(path.stat().st_size for path in paths) / 2**30
    print(
        f"{N_SAMPLES} samples of {CELLS_A_SAMPLE:,} cells, {total:.1f} GB, on two workers of {WORKER_GB} GB: "
        f"{time.perf_counter() - start:.0f} s, driver's peak {peak_gigabytes():.2f} GB, "
        f"right {np.mean(scores):.3f}"
    )


def cluster(_):
    with tempfile.TemporaryDirectory() as folder:
        for step in (_write_samples, _drive):
            _in_own_process(step, Path(folder))


def main() -> None:
    rows = {
        "growth": growth,
        "prepared": prepared,
        "donors": donors,
        "counts": counts,
        "cluster": cluster,
        "size": size,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=rows, default=list(rows))
    parser.add_argument(
        "--against", type=Path, help="the source folder of another version, to time beside this"
    )
    args, sc.settings.verbosity = parser.parse_args(), "error"
    for name in args.only:
        rows[name](args.against)


if __name__ == "__main__":
    main()
