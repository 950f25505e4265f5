"""Judge the joint embedding beside Harmony's, and the match of paired cells by FOSCTTM.

python benchmarks/embeddings.py DATA_FOLDER [--seeds 3]
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import cuts
import families
import numpy as np
import pandas as pd
import peers
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

import sgw


def sgw_embedding(cut) -> list[np.ndarray]:
    sides = sgw.tl.align(cut.reference, cut.query, copy=True)
    sgw.tl.integrate(*sides)
    return [side.obsm["X_sgw"] for side in sides]


def judge(cut, reference, query) -> dict:
    """Vote on the shared types, and count cells with at least a third of their neighbours foreign."""
    kinds = [cut.reference.obs[cut.column].to_numpy(), cut.truth.to_numpy()]
    shared = np.concatenate([np.isin(kinds[0], kinds[1]), np.isin(kinds[1], kinds[0])])
    is_query = np.arange(len(shared)) >= len(reference)
    right = pd.Series(peers.vote(cut, reference, query).to_numpy() == kinds[1])[shared[is_query]]
    neighbors = (
        NearestNeighbors(n_neighbors=peers.N_VOTERS).fit(np.vstack([reference, query])).kneighbors()[1]
    )
    foreign = (is_query[neighbors] != is_query[:, None]).mean(axis=1)
    return {
        "shared types labelled right": right.groupby(kinds[1][right.index]).mean().mean(),
        "unshared cells among the other batch": (foreign[~shared] >= 1 / 3).mean(),
        "neighbours from the other batch, shared types": foreign[shared].mean(),
    }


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
    rows = []
    for name, task in families.FAMILIES["batches"].items():
        for seed in range(0 if name.endswith("whole") else args.seeds):
            cut = task(folder=args.folder, seed=seed)
            for method, embed in (("sgw", sgw_embedding), ("Harmony", peers.harmony_embedding)):
                rows.append({"task": name, "method": method, **judge(cut, *embed(cut))})
    table = pd.DataFrame(rows).groupby(["method", "task"]).mean()
    print(table.round(3).to_string(), table.groupby("method").mean().round(3).to_string(), sep="\n\n")
    rows = {"as stored": np.asarray, "of unit length": normalize}
    for names, (form, prepare) in product((families.SNARE, families.SCGEM), rows.items()):
        mean = np.mean([foscttm(args.folder, names, prepare, seed) for seed in range(args.seeds)])
        print("FOSCTTM", *names, f"with rows {form}: {mean:.3f}")


if __name__ == "__main__":
    main()
