"""What a search hands to the sGW solver."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Proposal:
    """A soft matching of landmarks, not yet held to any bound on distortion."""

    plan: np.ndarray  # its marginals are within the landmarks' weights
    wanted: tuple[np.ndarray, np.ndarray]  # from 0 to 1, how far each landmark is thought to be matched
    possible: tuple[np.ndarray, np.ndarray]  # whether it may count as matched for its neighbours' sake
    n_diffusion_steps: int  # how widely to look around a landmark, when deciding whether it is matched
    least_matched: float  # and the share of what lies there that must be
    cost: np.ndarray | None = None  # the linear cost that shared features give
    is_unverified: bool = False


def within_weights(plan: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Scale down each entry by as much as its row or its column is overfull."""
    rows, columns = plan.sum(axis=1) / first, plan.sum(axis=0) / second
    return plan / np.maximum(np.maximum.outer(rows, columns), 1)
