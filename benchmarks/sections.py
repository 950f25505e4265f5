"""Score the alignment of tissue sections, or time it on simulated ones.

python benchmarks/sections.py DATA_FOLDER [--seeds 3] [--tissues ...] [--nudges] [--speed]
"""

import argparse
import multiprocessing
import time
import warnings
from pathlib import Path

import ablations
import pandas as pd
import scanpy as sc
import section_cuts
from accuracy import show
from joblib import Parallel, delayed
from workflow_speed import peak_gigabytes

import sgw


def run_task(folder, task, seed, variants) -> list[dict]:
    warnings.simplefilter("ignore")
    sc.settings.verbosity = "error"
    sections, rows = section_cuts.TASKS[task](folder=folder, seed=seed), []
    for name, changes in variants.items():
        with ablations.applied(changes):
            objects = sections.reference, sections.query
            pair = sgw.tl.align(*objects, spatial_key="spatial", copy=True, **sections.options)
        score = section_cuts.score(sections, sgw.get.coupling(*pair))
        rows.append(
            {
                "tissue": task[0],
                "cut": task[1],
                "method": name,
                "score": score,
                "flagged": pair[0].uns["sgw"]["ambiguous"],
            }
        )
    return rows


def _timed(n_cells):
    sc.settings.verbosity = "error"
    for size in (20_000, n_cells):  # the first compiles
        pair = sgw.datasets.tissue_sections(size)
        start = time.perf_counter()
        sgw.tl.align(*pair, spatial_key="spatial")
    seconds, peak = time.perf_counter() - start, peak_gigabytes()
    sections = section_cuts.Sections(*pair, pair[1].obsm["true_spatial"], {})
    return seconds, peak, section_cuts.score(sections, sgw.get.coupling(*pair))


def speed() -> None:
    for n_cells in (5_000, 50_000, 500_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            seconds, gigabytes, score = pool.apply(_timed, (n_cells,))
        print(f"{n_cells:9,} a side {seconds:8.1f} s {gigabytes:6.2f} GB   score {score:.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--tissues", nargs="+", choices=section_cuts.TISSUES, default=list(section_cuts.TISSUES)
    )
    parser.add_argument("--nudges", action="store_true", help="also vary each setting by a quarter")
    parser.add_argument("--speed", action="store_true", help="time simulated sections instead")
    args = parser.parse_args()
    if args.speed:
        return speed()
    variants = {"sgw": {}} | (ablations.nudged(ablations.ONLY_FOR_SECTIONS) if args.nudges else {})
    results = Parallel(n_jobs=-1)(
        delayed(run_task)(args.folder, task, seed, variants)
        for task in section_cuts.TASKS
        if task[0] in args.tissues
        for seed in range(args.seeds)
    )
    runs = pd.DataFrame([row for rows in results for row in rows])
    sgw_runs = runs[runs["method"] == "sgw"]
    show("Score", sgw_runs.pivot_table("score", "cut", "tissue", sort=False))
    show("Share flagged", sgw_runs.pivot_table("flagged", "cut", "tissue", sort=False))
    bands = pd.cut(sgw_runs["score"], [-1, 0.6, 0.75, 1])
    show("Flagged, by score", sgw_runs.groupby(bands, observed=True)["flagged"].agg(["sum", "size"]))
    if args.nudges:
        means = runs.groupby("method")["score"].mean()
        show("Change of the mean score", (means - means["sgw"]).sort_values())


if __name__ == "__main__":
    main()
