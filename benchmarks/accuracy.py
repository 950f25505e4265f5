"""Score sgw beside its peers, with each ingredient turned off, or with each setting nudged.

python benchmarks/accuracy.py DATA_FOLDER [--seeds 3] [--with peers ablations nudges] [--families ...]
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
from families import FAMILIES, HELD_OUT, data_set
from joblib import Parallel, delayed

import sgw

NOTABLE_CHANGE = 0.02


def with_sgw(changes, cut) -> dict:
    with ablations.applied(changes) as options:
        reference, query = sgw.tl.align(
            cut.reference, cut.query, use_rep=cut.use_rep, copy=True, **cut.options, **options
        )
        sgw.tl.transfer(reference, query, obs=cut.column)
    predicted, confidence = query.obs[f"{cut.column}_sgw"], query.obs[f"{cut.column}_sgw_confidence"]
    sure = (confidence > 0.9) & cut.truth.notna() & (not pd.api.types.is_numeric_dtype(cut.truth))
    return scored(cut, predicted) | {
        "ambiguous": query.uns["sgw"]["ambiguous"],
        "n_sure": sure.sum(),
        "n_sure_and_right": (cuts.is_right(cut, predicted) & sure).sum(),
    }


def with_peer(peer, cut) -> dict:
    return scored(cut, peer(cut))


def scored(cut, predicted) -> dict:
    return {
        "score": cuts.score(cut, predicted),
        "every type": cuts.score(cut, predicted, 1),
        "cells": cuts.share_of_cells(cut, predicted),
    }


def run_task(folder, family, task, seed, extras) -> list[dict]:
    warnings.simplefilter("ignore")
    sc.settings.verbosity = "error"
    cut = FAMILIES[family][task](folder=folder, seed=seed)
    variants = {"sgw": {}}
    if "ablations" in extras:
        variants |= ablations.of_family(family, has_features=not cut.use_rep)
    if "nudges" in extras:
        variants |= ablations.nudges(with_features=not cut.use_rep)
    methods = {name: partial(with_sgw, changes) for name, changes in variants.items()}
    if "peers" in extras:
        methods |= {name: partial(with_peer, peer) for name, peer in peers.for_cut(cut).items()}
    row = {
        "family": family,
        "task": task,
        "data": data_set(FAMILIES[family][task]),
        "seed": seed,
        "by_shape": bool(cut.use_rep),
    }
    return [{**row, "method": name, **run(cut)} for name, run in methods.items()]


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(title, table.round(3).to_string(na_rep=""), sep="\n", end="\n\n")


def report(runs: pd.DataFrame) -> None:
    for value, title in (
        ("score", "Mean over types"),
        ("every type", "With the rarest"),
        ("cells", "Share of cells right"),
    ):
        show(title, runs.pivot_table(value, "method", "family", sort=False))
    held_out = runs["data"].isin(HELD_OUT).rename("held out")
    show("On the data sets held out, and the others", runs.pivot_table("score", held_out, "method"))
    show("By data set", runs.pivot_table("score", [held_out, "data"], "method"))
    show("By task, with the rarest", runs.pivot_table("every type", ["family", "task"], "method", sort=False))
    show("By task", runs.pivot_table("score", ["family", "task"], "method", sort=False))

    sgw_runs = runs[runs["method"] == "sgw"]
    sure = sgw_runs.groupby(["family", "task"], sort=False)[["n_sure", "n_sure_and_right"]].sum()
    totals, each = sure.groupby("family").sum(), sure["n_sure_and_right"] / sure["n_sure"]
    shares = {
        "all": totals["n_sure_and_right"] / totals["n_sure"],
        "worst task": each.groupby("family").min(),
    }
    show("Right, of the labels with confidence over 0.9", pd.DataFrame(shares))
    bands = pd.cut(sgw_runs["score"], [-1, 0.5, 0.75, 1])
    flags = sgw_runs["ambiguous"].astype(bool).groupby([sgw_runs["family"], bands], observed=True, sort=False)
    show("Flagged as ambiguous, by score", flags.agg(["sum", "size"]))


def report_ablations(runs: pd.DataFrame) -> None:
    """Show how the tasks' scores change when each ingredient is turned off."""
    for by_shape, group in runs.groupby("by_shape"):
        scores = group.pivot_table("score", ["family", "task"], "method", sort=False)
        changes = scores.drop(columns="sgw").sub(scores["sgw"], axis=0)
        summary = {
            "tasks": changes.count(),
            "mean change": changes.mean(),
            f"worse by {NOTABLE_CHANGE}": (changes < -NOTABLE_CHANGE).sum(),
            f"better by {NOTABLE_CHANGE}": (changes > NOTABLE_CHANGE).sum(),
        }
        show("Beside sgw, by shape" if by_shape else "Beside sgw, with features", pd.DataFrame(summary))


def report_nudges(runs: pd.DataFrame) -> None:
    """Show the cliffs, and what tuning would gain on a data set that had no say in it."""
    for _, group in runs.groupby("by_shape"):
        group = group[group["method"].str.contains(r"^sgw$| x \d")]
        means = group.groupby("method")["score"].mean()
        show("Change of the mean score", (means - means["sgw"]).sort_values())
        by_data, rows = group.pivot_table("score", "data", "method"), {}
        for name, scores in by_data.iterrows():
            best = by_data.drop(name).mean().idxmax()
            rows[name] = {"best on the others": best, "its gain here": scores[best] - scores["sgw"]}
        show("Each data set left out in turn", pd.DataFrame.from_dict(rows, orient="index"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--with", dest="extras", nargs="+", choices=["peers", "ablations", "nudges"], default=[]
    )
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--csv", type=Path, help="also save every run")
    args = parser.parse_args()
    results = Parallel(n_jobs=-1)(
        delayed(run_task)(args.folder, family, task, seed, args.extras)
        for family in args.families
        for task in FAMILIES[family]
        for seed in range(args.seeds)
    )
    runs = pd.DataFrame([row for rows in results for row in rows])
    if args.csv:
        runs.to_csv(args.csv, index=False)
    if "nudges" in args.extras:
        report_nudges(runs)
    else:
        report(runs)
    if "ablations" in args.extras:
        report_ablations(runs)


if __name__ == "__main__":
    main()
