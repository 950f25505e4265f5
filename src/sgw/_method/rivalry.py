"""Compare the solutions of a search, over shapes or over poses, by their loss relative to the best one's.

A solution's probability is proportional to `(loss / best loss) ** (-1 / log(ambiguous_below))`.
"""

import numpy as np

from sgw._settings import Settings

MOST_SOLUTIONS = 5


def check_chosen(chosen: int, n_found: int) -> None:
    """Refuse a solution that was not found."""
    if chosen >= n_found:
        raise ValueError(
            f"`solution` is {chosen}, but the search found {n_found}, numbered from 0. "
            "See `sgw.get.solutions` for them."
        )


def beliefs(loss_ratios: np.ndarray, settings: Settings) -> np.ndarray:
    """Return how likely each solution is to be the right one."""
    odds = loss_ratios ** (-1 / np.log(settings.ambiguous_below))
    return odds / odds.sum()


def has_close_rival(loss_ratios: np.ndarray, chosen: int, settings: Settings) -> bool:
    """Tell whether another solution fits about as well as the chosen one."""
    return bool((np.delete(loss_ratios, chosen) < settings.ambiguous_below * loss_ratios[chosen]).any())
