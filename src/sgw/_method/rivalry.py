"""Compare the solutions of a search, over shapes or over poses, by their loss relative to the best one's.

A solution's rivals are the other clearly different solutions. Its probability is proportional to
`(loss / best loss) ** (-1 / log(ambiguous_below))`.
"""

import numpy as np

from sgw._settings import Settings

MAX_SOLUTIONS = 5  # that a search keeps for the user to choose from


def check_solution_index(solution_index: int, n_solutions: int) -> None:
    """Refuse a solution that was not found."""
    if solution_index >= n_solutions:
        raise ValueError(
            f"`solution` is {solution_index}, but the search found {n_solutions}, numbered from 0. "
            "See `sgw.get.solutions` for them."
        )


def solution_probabilities(loss_ratios: np.ndarray, settings: Settings) -> np.ndarray:
    """Return how likely each solution is to be the right one."""
    odds = loss_ratios ** (-1 / np.log(settings.ambiguous_below))
    return odds / odds.sum()


def has_close_rival(loss_ratios: np.ndarray, solution_index: int, settings: Settings) -> bool:
    """Tell whether another solution fits about as well as the chosen one."""
    rival_ratios = np.delete(loss_ratios, solution_index)
    return bool((rival_ratios < settings.ambiguous_below * loss_ratios[solution_index]).any())
