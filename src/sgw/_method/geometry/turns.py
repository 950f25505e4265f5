"""Let groups take turns, so that a rare one is drawn from as soon as a common one."""

import numpy as np


def ranks_in_runs(groups: np.ndarray) -> np.ndarray:
    """Count from 0 within each group, given in sorted order."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def first_of_each(groups: np.ndarray, turns: np.ndarray, count: int) -> np.ndarray:
    """Return each group's `count` rows of lowest turn, ordered by group and then by turn."""
    order = np.lexsort((turns, groups))
    return order[ranks_in_runs(groups[order]) < count]


def random_ranks(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random rank, from 0, for each member of each group."""
    order, ranks = np.lexsort((rng.random(len(groups)), groups)), np.empty(len(groups), int)
    ranks[order] = ranks_in_runs(groups[order])
    return ranks
