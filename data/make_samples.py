"""Write the samples in this folder again: `python data/make_samples.py [folder]`."""

import sys
from pathlib import Path

import pandas as pd

import sgw


def write_samples(folder: Path) -> None:
    """Write the simulated trajectory and the point clouds as CSV files."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, adata in enumerate(sgw.datasets.branching_trajectory(150, 60), start=1):
        adata.to_df().astype(int).to_csv(folder / f"trajectory{number}_counts.csv", index_label="cell")
        adata.obs.to_csv(folder / f"trajectory{number}_cells.csv", index_label="cell", float_format="%.6f")
    for generate in (sgw.datasets.crosses, sgw.datasets.disks, sgw.datasets.shapes):
        for number, cloud in enumerate(generate(), start=1):
            table = pd.DataFrame(cloud, columns=list("xyz")[: cloud.shape[1]])
            table.to_csv(folder / f"{generate.__name__}{number}.csv", index=False, float_format="%.6f")


if __name__ == "__main__":
    write_samples(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
