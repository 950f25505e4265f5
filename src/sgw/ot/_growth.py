"""Grow a conflict-free set of matches until no further match adds mass."""

from typing import NamedTuple

import numpy as np

from sgw._runtime.kernels import kernel
from sgw.ot._conflicts import TESTS_PER_CALL, compatible_pairs
from sgw.ot._flow import Network, connect, connect_all, empty_network, maximise, whole_units
from sgw.ot._problem import Problem

NO_LIMIT = np.iinfo(np.int64).max


class Matches(NamedTuple):
    """Conflict-free pairs and the mass that each carries, in whole units."""

    rows: np.ndarray
    columns: np.ndarray
    flow: np.ndarray

    def subset(self, which: np.ndarray) -> "Matches":
        """Return the matches picked by a mask or by indices."""
        return Matches(self.rows[which], self.columns[which], self.flow[which])

    def transposed(self) -> "Matches":
        """Swap the two sides."""
        return Matches(self.columns, self.rows, self.flow)


class Grower:
    """Adds, again and again, the match of least distortion among those that raise the maximum flow."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.capacity, self.unit = whole_units(problem.a, problem.b)
        # Summed distortion stands for the gradient `M o P` divided by the mass of a typical match.
        self.cost = problem.cost * (len(self.capacity) / problem.max_mass) if problem.cost.any() else None

    def grow(self, start: Matches, rng: np.random.Generator | None = None, noise: float = 0.0) -> Matches:
        """Return the matches that carry mass after growing from `start`, whose flows are only a hint."""
        problem, n = self.problem, len(self.problem.a)
        network = empty_network(self.capacity, len(start.rows) + 3 * len(self.capacity))
        connect_all(network, start.rows, start.columns + n, start.flow)
        is_open = np.empty(len(self.capacity), dtype=bool)
        maximise(network, n, is_open)
        # First the matches with spare mass at both ends, which need no search for a path.
        for reroute in (False, True):
            if reroute:
                maximise(network, n, is_open)
            else:
                np.greater(network.spare, 0, out=is_open)
            held = _matches(network, n)
            among = problem.allowed & is_open[n:] & is_open[:n, None]
            rows, columns, score = compatible_pairs(problem, held.rows, held.columns, among)
            if self.cost is not None:
                score += self.cost[rows, columns]
            if rng is not None:
                score *= 1 + noise * rng.random(len(score))
            n_left = len(rows)
            while n_left:
                n_left = _extend(
                    problem.D1, problem.D2, problem.rho, network, reroute, is_open,
                    rows[:n_left], columns[:n_left], score[:n_left],
                )  # fmt: skip
        grown = _matches(network, n)
        return grown.subset(grown.flow > 0)


def _matches(network: Network, n: int) -> Matches:
    size = network.size[0]
    return Matches(network.node[: 2 * size : 2], network.node[1 : 2 * size : 2] - n, network.flow[:size])


@kernel
def _extend(
    D1: np.ndarray,
    D2: np.ndarray,
    rho: float,
    network: Network,
    reroute: bool,
    is_open: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    score: np.ndarray,
) -> int:
    """Add the best candidates one by one for a while; move those left to the front, and count them."""
    n, n_left, n_tests, best = len(D1), len(rows), 0, 0
    for pair in range(n_left):
        if score[pair] < score[best]:
            best = pair
    row_open, column_open = is_open[:n], is_open[n:]
    while n_left and n_tests < TESTS_PER_CALL:
        if network.size[0] == len(network.flow):
            return 0
        row, column = np.int64(rows[best]), np.int64(columns[best])
        connect(network, row, n + column, np.int64(NO_LIMIT))
        if reroute:
            maximise(network, n, is_open)
        else:
            row_open[row], column_open[column] = network.spare[row] > 0, network.spare[n + column] > 0
        n_tests += n_left
        n_kept, least = 0, np.inf
        for pair in range(n_left):
            k, j = rows[pair], columns[pair]
            gap = D1[row, k] - D2[column, j]
            total = score[pair] + gap * gap
            keep = (abs(gap) <= rho) & row_open[k] & column_open[j]
            slot = np.uint64(n_kept)  # always written, so that there is no branch to mispredict
            rows[slot], columns[slot], score[slot] = k, j, total
            if keep & (total < least):
                best, least = n_kept, total
            n_kept += keep
        n_left = n_kept
    return n_left
