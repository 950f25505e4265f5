"""Judge the match of paired cells by FOSCTTM.

python benchmarks/paired_cells.py DATA_FOLDER [--seeds 3]
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import cuts
import families
import numpy as np
from sklearn.preprocessing import normalize

import sgw


def foscttm(folder, names, prepare, seed) -> float:
    sides = [cuts.load(folder, name, counts=False).copy() for name in names]
    for side in sides:
        side.obsm["X_emb"], side.obs["cell"] = prepare(side.X), np.arange(side.n_obs)
    sides[1] = sides[1][np.random.default_rng(seed).permutation(sides[1].n_obs)].copy()
    sgw.tl.align(*sides, use_rep="X_emb", rng=seed)
    return sgw.metrics.foscttm(*sides, pair_by="cell")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {"as stored": np.asarray, "of unit length": normalize}
    for names, (form, prepare) in product((families.SNARE, families.SCGEM), rows.items()):
        mean = np.mean([foscttm(args.folder, names, prepare, seed) for seed in range(args.seeds)])
        print("FOSCTTM", *names, f"with rows {form}: {mean:.3f}")


if __name__ == "__main__":
    main()
