"""Grow a conflict-free set of matches until no further match adds mass."""

from typing import NamedTuple

import numpy as np

from sgw._runtime.kernels import kernel
from sgw.ot._conflicts import TESTS_PER_CALL, compatible_pairs
from sgw.ot._flow import Network, connect, connect_all, empty_network, maximise, whole_units
from sgw.ot._problem import Problem

NO_LIMIT = np.iinfo(np.int64).max  # as a match's flow: whatever its two ends can spare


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
        problem = self.problem
        n_rows = len(problem.a)
        network = empty_network(self.capacity, len(start.rows) + 3 * len(self.capacity))
        connect_all(network, start.rows, start.columns + n_rows, start.flow)
        is_open = np.empty(len(self.capacity), dtype=bool)
        maximise(network, n_rows, is_open)
        # First the matches with spare mass at both ends, which need no search for a path.
        for may_reroute in (False, True):
            if may_reroute:
                maximise(network, n_rows, is_open)
            else:
                np.greater(network.spare, 0, out=is_open)
            matches = _matches_of(network, n_rows)
            is_candidate = problem.allowed & is_open[n_rows:] & is_open[:n_rows, None]
            rows, columns, scores = compatible_pairs(problem, matches.rows, matches.columns, is_candidate)
            if self.cost is not None:
                scores += self.cost[rows, columns]
            if rng is not None:
                scores *= 1 + noise * rng.random(len(scores))  # so that a rework can take another path
            n_left = len(rows)
            while n_left:
                n_left = _add_best_candidates(
                    problem.D1, problem.D2, problem.rho, network, may_reroute, is_open,
                    rows[:n_left], columns[:n_left], scores[:n_left],
                )  # fmt: skip
        grown = _matches_of(network, n_rows)
        return grown.subset(grown.flow > 0)


def _matches_of(network: Network, n_rows: int) -> Matches:
    n_matches = network.n_matches[0]
    nodes = network.node[: 2 * n_matches]  # each match's row, and then its column
    return Matches(nodes[::2], nodes[1::2] - n_rows, network.flow[:n_matches])


@kernel
def _add_best_candidates(
    D1: np.ndarray,
    D2: np.ndarray,
    rho: float,
    network: Network,
    may_reroute: bool,
    is_open: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    scores: np.ndarray,
) -> int:
    """Add candidates by least score, until the tests run out. Move the rest to the front, and count them."""
    n_rows, n_left, n_tests, best = len(D1), len(rows), 0, 0
    for pair in range(n_left):
        if scores[pair] < scores[best]:
            best = pair
    row_open, column_open = is_open[:n_rows], is_open[n_rows:]
    while n_left and n_tests < TESTS_PER_CALL:
        if network.n_matches[0] == len(network.flow):
            return 0
        row, column = np.int64(rows[best]), np.int64(columns[best])
        connect(network, row, n_rows + column, np.int64(NO_LIMIT))
        if may_reroute:
            maximise(network, n_rows, is_open)
        else:
            row_open[row], column_open[column] = network.spare[row] > 0, network.spare[n_rows + column] > 0
        n_tests += n_left
        n_kept, best_score = 0, np.inf
        for pair in range(n_left):
            pair_row, pair_column = rows[pair], columns[pair]
            gap = D1[row, pair_row] - D2[column, pair_column]
            score = scores[pair] + gap * gap
            is_kept = (abs(gap) <= rho) & row_open[pair_row] & column_open[pair_column]
            slot = np.uint64(n_kept)  # always written, so that there is no branch to mispredict
            rows[slot], columns[slot], scores[slot] = pair_row, pair_column, score
            if is_kept & (score < best_score):
                best, best_score = n_kept, score
            n_kept += is_kept
        n_left = n_kept
    return n_left
