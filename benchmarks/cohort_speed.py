"""Time the tables of a cohort as its samples grow in number, all in one run.

python benchmarks/cohort_speed.py DATA_FOLDER [--samples 25 50 100 200]

Each sample is 200 real blood cells, drawn again with fresh noise.
"""

import argparse
import time
import warnings
from pathlib import Path

import anndata as ad
import cuts
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import sgw

CELLS_A_SAMPLE, REPEATS = 200, 3
DESIGN = {"groupby": "cell_type", "sample_key": "sample"}


def cohort(blood, n_samples):
    rng = np.random.default_rng(n_samples)
    chosen = rng.choice(blood.n_obs, n_samples * CELLS_A_SAMPLE)
    counts = sparse.csr_matrix(blood.X)[chosen]
    counts.data[:] = rng.poisson(counts.data)
    samples = pd.Categorical(np.arange(len(chosen)) % n_samples)
    obs = pd.DataFrame({"cell_type": blood.obs["cell_type"].array[chosen], "sample": samples})
    obs["is_treated"] = samples.codes % 2 == 1
    return ad.AnnData(counts, obs.rename(index=str), blood.var[[]])


def seconds(function, *objects, **options):
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        function(*objects, **DESIGN, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def measure(blood, n_samples):
    pooled, mapped, reference = cohort(blood, n_samples), cohort(blood, n_samples), blood.copy()
    sgw.tl.align(pooled, batch_key="sample")
    sgw.tl.align(reference, mapped, batch_key="sample")
    return {
        "table of each batch": seconds(sgw.get.populations, pooled),
        "table of conditions": seconds(
            sgw.get.populations, pooled, condition_key="is_treated", control=False
        ),
        "pseudobulk": seconds(sgw.get.pseudobulk, pooled),
        "table of mapped samples": seconds(sgw.get.populations, reference, mapped),
        "their pseudobulk": seconds(sgw.get.pseudobulk, reference, mapped),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--samples", type=int, nargs="+", default=[25, 50, 100, 200])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sgw.SgwWarning)
    sc.settings.verbosity = "error"
    blood = cuts.load(arguments.folder, "kang_ifnb", counts=False)
    blood = blood[blood.obs["batch"] == "ctrl"].copy()
    table = pd.DataFrame({size: measure(blood, size) for size in arguments.samples})
    fewest, most = min(arguments.samples), max(arguments.samples)
    table[f"growth for {most / fewest:.0f} times the samples"] = table[most] / table[fewest]
    print(table.round(2).to_string())
