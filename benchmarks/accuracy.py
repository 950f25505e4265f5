"""Score sgw beside its peers, or with each ingredient turned off.

python benchmarks/accuracy.py DATA_FOLDER [--seeds 3] [--with peers ablations] [--families ...]
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import ablations
import cuts
import pandas as pd
import peers
import scanpy as sc
from joblib import Parallel, delayed

import sgw


def with_sgw(changes, cut) -> dict:
    with ablations.applied(changes) as options:
        reference, query = sgw.tl.align(cut.reference, cut.query, use_rep=cut.use_rep, copy=True, **options)
    sgw.tl.transfer(reference, query, obs=cut.column)
    predicted, sure = query.obs[f"{cut.column}_sgw"], query.obs[f"{cut.column}_sgw_confidence"] > 0.9
    return {
        "score": cuts.score(cut, predicted),
        "ambiguous": query.uns["sgw"]["ambiguous"],
        "n_sure": sure.sum(),
        "n_sure_and_right": (cuts.is_right(cut, predicted) & sure).sum(),
    }


def with_peer(peer, cut) -> dict:
    return {"score": cuts.score(cut, peer(cut))}


def run_task(folder, family, task, seed, extras) -> list[dict]:
    warnings.simplefilter("ignore")
    sc.settings.verbosity = "error"
    cut = cuts.FAMILIES[family][task](folder=folder, seed=seed)
    mode = "WITHOUT_FEATURES" if cut.use_rep else "WITH_FEATURES"
    methods = {"sgw": partial(with_sgw, {})}
    if "peers" in extras:
        methods |= {name: partial(with_peer, peer) for name, peer in getattr(peers, mode).items()}
    if "ablations" in extras:
        methods |= {name: partial(with_sgw, changes) for name, changes in getattr(ablations, mode).items()}
    return [
        {"family": family, "task": task, "seed": seed, "method": name, **run(cut)}
        for name, run in methods.items()
    ]


def report(runs: pd.DataFrame) -> None:
    print(runs.pivot_table("score", "method", "family", sort=False).round(3).to_string(na_rep=""), end="\n\n")
    own = runs[runs["method"] == "sgw"]
    print(
        own.groupby(["family", "task"], sort=False)[["score", "ambiguous"]].mean().round(2).to_string(),
        end="\n\n",
    )
    for family, group in own.groupby("family", sort=False):
        if "geometry" in family:
            bad, good = (
                group["ambiguous"][chosen] for chosen in (group["score"] < 0.4, group["score"] > 0.75)
            )
            print(
                f"{family}: flagged {bad.sum()} of {len(bad)} runs under 0.4, {good.sum()} of {len(good)} "
                "over 0.75"
            )
        elif "batches" in family:
            share = group["n_sure_and_right"].sum() / group["n_sure"].sum()
            print(f"{family}: {share:.3f} of the labels with confidence above 0.9 are right")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--with", dest="extras", nargs="+", choices=["peers", "ablations"], default=[])
    parser.add_argument("--families", nargs="+", choices=cuts.FAMILIES, default=list(cuts.FAMILIES))
    parser.add_argument("--csv", type=Path, help="also save every run")
    args = parser.parse_args()
    results = Parallel(n_jobs=-1)(
        delayed(run_task)(args.folder, family, task, seed, args.extras)
        for family in args.families
        for task in cuts.FAMILIES[family]
        for seed in range(args.seeds)
    )
    runs = pd.DataFrame([row for rows in results for row in rows])
    if args.csv:
        runs.to_csv(args.csv, index=False)
    report(runs)


if __name__ == "__main__":
    main()
