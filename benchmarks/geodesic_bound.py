"""Measure what the paper's bound adds between RNA and chromatin, if it is put on each side's geodesics.

python benchmarks/geodesic_bound.py DATA_FOLDER [--seeds 1]

By default the bound holds distances in the space that the links give. Here it holds each side's shortest
paths, the distance in that space is the cost of a match, and each landmark may choose among several.
"""

import argparse
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from accuracy import show, with_sgw
from families import FAMILIES
from joblib import Parallel, delayed

from sgw._method.geometry.geodesics import shortest_paths
from sgw._method.geometry.populations import weighted_median
from sgw._method.matching.evidence import Proposal
from sgw._method.matching.linked import LinkEvidence
from sgw._method.matching.problem import EPSILON, LandmarkProblem, common_scale

N_CHOICES = 3
RHO_MULTIPLES = (2, 1, 0.7)  # of the typical pair's worst distortion


def landmark_geodesics(space) -> np.ndarray:
    """Return the shortest paths between landmarks, with a mean of 1. The graph is the side's own."""
    sources = space.landmarks_in_subsample
    lengths = shortest_paths(sources, space.graph)[sources]
    lengths = (lengths + lengths.T) / 2
    return lengths / lengths.mean()


def on_geodesics(rho_multiple: float):
    class GeodesicEvidence(LinkEvidence):
        def propose(self) -> Proposal:
            pairs = self.plausible_pairs(N_CHOICES) | self._surest_pairs
            if not pairs.any():
                return super().propose()
            cost = np.where(pairs, self._squares, 0) / np.median(self._squares[self._surest_pairs])
            first, second = (space.weights for space in self.spaces)
            masses = np.minimum.outer(first / pairs.sum(axis=1).clip(1), second / pairs.sum(axis=0).clip(1))
            start = pairs * masses / (1 + cost**2)

            D1, D2 = map(landmark_geodesics, self.spaces)
            D2 *= common_scale(D1, D2, start)
            problem = LandmarkProblem(D1, D2, start, EPSILON * start.sum() * cost)
            worst = problem.worst_distortions(pairs, against=self._surest_pairs)
            rho = rho_multiple * weighted_median(worst, start[pairs])
            return Proposal(problem, rho, self.metric.stretch, self.novelties)

    return patch("sgw._workflows.pair_inputs.LinkEvidence", GeodesicEvidence)


def run_task(folder, task, seed) -> list[dict]:
    warnings.simplefilter("ignore")
    cut = FAMILIES["chromatin"][task](folder=folder, seed=seed)
    variants = {"sgw": ({}, nullcontext()), "no bound": ({"rho": np.inf}, nullcontext())}
    variants |= {f"geodesics, rho x {multiple}": ({}, on_geodesics(multiple)) for multiple in RHO_MULTIPLES}
    rows = []
    for name, (options, context) in variants.items():
        with context:
            rows.append({"task": task, "method": name, **with_sgw(options, cut)})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    results = Parallel(n_jobs=-1)(
        delayed(run_task)(args.folder, task, seed)
        for task in FAMILIES["chromatin"]
        for seed in range(args.seeds)
    )
    runs = pd.DataFrame([row for rows in results for row in rows])
    show("Mean over types", runs.pivot_table("score", "method", "task", margins=True, sort=False))


if __name__ == "__main__":
    main()
