"""Let groups take turns, so that a rare one is drawn from as soon as a common one.

A row's *priority* is any sort key: within its group, the rows with the lowest are drawn first.
"""

import numpy as np


def ranks_in_runs(groups: np.ndarray) -> np.ndarray:
    """Count from 0 within each group, given in sorted order."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def first_of_each(groups: np.ndarray, priorities: np.ndarray, n_per_group: int) -> np.ndarray:
    """Return each group's `n_per_group` first rows, ordered by group and then by priority."""
    order = np.lexsort((priorities, groups))
    return order[ranks_in_runs(groups[order]) < n_per_group]


def random_ranks(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random rank, from 0, for each member of each group."""
    order = np.lexsort((rng.random(len(groups)), groups))
    ranks = np.empty(len(groups), int)
    ranks[order] = ranks_in_runs(groups[order])
    return ranks
