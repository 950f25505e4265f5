"""Mass transported between the paper's octopus surfaces, over the mass that its authors published.

python benchmarks/octopus.py DATA_FOLDER
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd

from sgw.ot import supervised_gromov_wasserstein


def is_feasible(plan: np.ndarray, D1: np.ndarray, D2: np.ndarray, rho: float) -> bool:
    rows, columns = np.nonzero(plan)
    return bool(
        all(np.abs(D1[i, rows] - D2[j, columns]).max() <= rho for i, j in zip(rows, columns, strict=True))
        and plan.min() >= 0
        and plan.sum(axis=1).max() <= 1 / len(D1)
        and plan.sum(axis=0).max() <= 1 / len(D2)
    )


def solve_all(data: dict[str, np.ndarray], search: str, rng: int) -> list[dict]:
    supervised_gromov_wasserstein(
        data["first"], data["second"], rho=0.2, search=search, n_starts=2
    )  # compile
    rows = []
    for suffix in ("", "_clipped"):
        D1, D2 = data[f"first{suffix}"], data["second"]
        for rho, published in zip(data["rho"], data[f"published_mass{suffix}"], strict=True):
            start = time.perf_counter()
            result = supervised_gromov_wasserstein(D1, D2, rho=rho, search=search, rng=rng)
            seconds = time.perf_counter() - start
            feasible = is_feasible(result.coupling, D1, D2, rho)
            rows.append(
                {
                    "search": search,
                    "ratio": result.mass / published,
                    "seconds": seconds,
                    "feasible": feasible,
                    "converged": result.converged,
                }
            )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds octopus.npz")
    parser.add_argument("--rng", type=int, default=0)
    args = parser.parse_args()
    data = dict(np.load(args.data / "octopus.npz"))
    table = pd.DataFrame(solve_all(data, "mass", args.rng) + solve_all(data, "gvc", args.rng))
    summary = table.groupby("search").agg(
        mean_ratio=("ratio", "mean"),
        least_ratio=("ratio", "min"),
        mean_seconds=("seconds", "mean"),
        feasible=("feasible", "all"),
        converged=("converged", "all"),
    )
    print(summary.round(4).to_string())
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
