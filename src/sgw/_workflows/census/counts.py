"""Count the cells of each group and population, sample by sample.

The votes of a few cells are mostly chance, so a group's count by vote is shrunk towards its count by label:

    n_voted = trust * votes + (1 - trust) * n_cells,  trust = n / (n + N_CELLS_AT_HALF_TRUST)

where n is the group's `n_cells` over all samples.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from sgw._workflows.census.roster import Roster

N_CELLS_AT_HALF_TRUST = 10  # a group of this size counts half by votes, and half by labels


class Tally(NamedTuple):
    """The size of one group or population on one side."""

    n_cells: int
    n_voted: float  # its cells by the vote that both sides get, see the module `votes`
    total: float  # the same over all groups and new populations
    side_size: int  # the number of all the side's cells
    sample_shares: np.ndarray
    samples: list[str]  # those that have cells of it

    @property
    def share(self) -> float:
        """Its share of the side; NaN if no cell there has a label."""
        return self.n_voted / self.total if self.total else np.nan


@dataclass(frozen=True)
class Counts:
    """What `Tally` holds, by sample. Population p has the column `n_groups + p`."""

    n_cells: np.ndarray  # samples x (groups + populations)
    n_voted: np.ndarray  # the same shape
    totals: np.ndarray  # the denominator of each sample's shares
    sample_sizes: np.ndarray
    samples: pd.Index

    @classmethod
    def of(cls, cells: pd.DataFrame, roster: Roster) -> Self:
        """Count some of a roster's cells, which must have a `sample`."""
        n_groups = len(roster.groups.names)
        samples = cells["sample"].cat.categories
        sample_codes = cells["sample"].cat.codes.to_numpy(int)

        def crosstab(column: str, width: int, weights: np.ndarray | None = None) -> np.ndarray:
            # The first column collects the code -1, and is dropped.
            bins = sample_codes * (width + 1) + cells[column].to_numpy() + 1
            return np.bincount(bins, weights, len(samples) * (width + 1)).reshape(len(samples), -1)[:, 1:]

        by_population = crosstab("population", roster.n_population_numbers)
        by_label = crosstab("group", n_groups, cells["label_weight"].to_numpy())
        by_vote = crosstab("voted_group", n_groups, (cells["vote_weight"] * cells["atlas_weight"]).to_numpy())
        trust = by_label.sum(axis=0) / (by_label.sum(axis=0) + N_CELLS_AT_HALF_TRUST)
        by_vote = trust * by_vote + (1 - trust) * by_label
        is_only_in_population = cells["is_unmatched_member"].to_numpy() & (
            cells["voted_group"].to_numpy() < 0
        )
        return cls(
            n_cells=np.hstack([by_label, by_population]),
            n_voted=np.hstack([by_vote, by_population]),
            totals=by_vote.sum(axis=1) + np.bincount(sample_codes, is_only_in_population, len(samples)),
            sample_sizes=np.bincount(sample_codes, minlength=len(samples)),
            samples=samples,
        )

    def without(self, subset: Self) -> Self:
        """Take away the counts of some of the cells."""
        return replace(
            self,
            n_cells=self.n_cells - subset.n_cells,
            n_voted=np.maximum(self.n_voted - subset.n_voted, 0),
            totals=np.maximum(self.totals - subset.totals, 0),
            sample_sizes=self.sample_sizes - subset.sample_sizes,
        )

    def tally(self, column: int | None) -> Tally:
        """Return the size of a group or population or, for None, of one that has no cells."""
        if column is None:
            n_cells = n_voted = np.zeros_like(self.sample_sizes)
        else:
            n_cells, n_voted = self.n_cells[:, column], self.n_voted[:, column]
        has_cells = self.sample_sizes > 0
        return Tally(
            n_cells=round(n_cells.sum()),
            n_voted=float(n_voted.sum()),
            total=self.totals.sum(),
            side_size=int(self.sample_sizes.sum()),
            sample_shares=n_voted[has_cells] / np.where(self.totals > 0, self.totals, np.nan)[has_cells],
            samples=self.samples[n_cells > 0].tolist(),
        )
