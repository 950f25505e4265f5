"""Count the cells of each group and population, sample by sample."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

HALF_TRUSTED = 10  # cells


class Tally(NamedTuple):
    """The size of one group or population on one side."""

    n_cells: int
    counted: float  # its cells by the vote that both sides get, see `votes`
    total: float  # the same over all groups and new populations
    size: int  # of the whole side
    sample_shares: np.ndarray
    samples: list[str]  # those that have cells of it

    @property
    def share(self) -> float:
        """Its share of the side; NaN if no cell there has a label."""
        return self.counted / self.total if self.total else np.nan


@dataclass(frozen=True)
class Counts:
    """Tables with a row for each sample. Population p has the column after the groups', plus p."""

    n_cells: np.ndarray
    counted: np.ndarray
    totals: np.ndarray  # of each sample, over what is counted
    sizes: np.ndarray  # of each sample, over all its cells
    samples: pd.Index

    @classmethod
    def of(cls, cells: pd.DataFrame, shape: tuple[int, int]) -> Self:
        """Count rows of a roster that have a `sample`, given the numbers of groups and of populations."""
        samples, codes = cells["sample"].cat.categories, cells["sample"].cat.codes.to_numpy(int)

        def table(column: str, width: int, weights: np.ndarray | None = None) -> np.ndarray:
            # The first column collects the code -1, and is dropped.
            places = codes * (width + 1) + cells[column].to_numpy() + 1
            return np.bincount(places, weights, len(samples) * (width + 1)).reshape(len(samples), -1)[:, 1:]

        populations, labelled = (
            table("population", shape[1]),
            table("group", shape[0], cells["size"].to_numpy()),
        )
        voted = table("voted", shape[0], (cells["weight"] * cells["hosted"]).to_numpy())
        # The votes of a few cells are mostly chance, so a small group counts more by its labels.
        trust = labelled.sum(axis=0) / (labelled.sum(axis=0) + HALF_TRUSTED)
        voted = trust * voted + (1 - trust) * labelled
        is_only_apart = cells["is_apart"].to_numpy() & (cells["voted"].to_numpy() < 0)
        return cls(
            np.hstack([labelled, populations]),
            np.hstack([voted, populations]),
            voted.sum(axis=1) + np.bincount(codes, is_only_apart, len(samples)),
            np.bincount(codes, minlength=len(samples)),
            samples,
        )

    def without(self, part: Self) -> Self:
        """Take away the counts of some of the cells."""
        counted, totals = np.maximum(self.counted - part.counted, 0), np.maximum(self.totals - part.totals, 0)
        return type(self)(self.n_cells - part.n_cells, counted, totals, self.sizes - part.sizes, self.samples)

    def tally(self, column: int | None) -> Tally:
        """Return the size of a group or population, or of one that has no cells."""
        has_cells = self.sizes > 0
        n_cells, counted = (
            0 * self.sizes if column is None else table[:, column] for table in (self.n_cells, self.counted)
        )
        shares = counted[has_cells] / np.where(self.totals > 0, self.totals, np.nan)[has_cells]
        return Tally(
            round(n_cells.sum()),
            float(counted.sum()),
            self.totals.sum(),
            int(self.sizes.sum()),
            shares,
            self.samples[n_cells > 0].tolist(),
        )
