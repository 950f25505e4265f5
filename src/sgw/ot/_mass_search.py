"""Search for the support that carries most mass: grow from many pairs, then rework the best outcomes.

This is a multi-start local search with successive halving. A *rework* is one step of ruin and recreate: it
drops some matches and grows the rest again.
"""

from collections import Counter
from functools import partial

import numpy as np

from sgw._runtime.kernels import kernel, thread_map
from sgw._runtime.progress import progress
from sgw.ot._conflicts import complete
from sgw.ot._flow import FULL_FLOW
from sgw.ot._growth import NO_LIMIT, Grower, Matches
from sgw.ot._problem import Problem

STARTS_PER_CONTENDER = 8  # one start in this many is reworked; each later stage keeps half
N_FINALISTS = 2  # the contenders of the last stage
PAIRS_PER_TASK = 1_000_000  # a thread regrows about this many pairs' worth before Ctrl-C can stop it
STARTS_PER_BATCH = 16  # between reports of progress
BASE_LOSS = 3  # in typical matches; without it a column that displaces nothing would always win
REGION_CHANCE = 0.15  # of a rework dropping a region rather than forcing a match
REGION_SHARE_RANGE = (0.05, 0.5)  # of the matches, that such a region holds
SCORE_NOISE = 2.0  # a rework multiplies scores by up to 1 + SCORE_NOISE, or it would undo little
MASS_RESOLUTION = 2**20  # in flow units: masses closer than a millionth are compared by objective
PAIR_BUDGET = 1e7  # by default, the starts times the allowed pairs come to this, within the next two bounds
MIN_DEFAULT_STARTS = 32
MAX_DEFAULT_STARTS = 256


def default_n_starts(problem: Problem) -> int:
    """Return an effort that keeps large problems affordable."""
    return int(np.clip(PAIR_BUDGET / problem.allowed.sum(), MIN_DEFAULT_STARTS, MAX_DEFAULT_STARTS))


def search_by_mass(
    problem: Problem, n_starts: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a maximal support, and a plan on it."""
    grower = Grower(problem)
    pair_weights = np.outer(problem.a / problem.a.max(), problem.b / problem.b.max()) * problem.allowed
    pairs = rng.choice(pair_weights.size, n_starts, p=pair_weights.ravel() / pair_weights.sum())
    seeds = rng.integers(2**63, size=n_starts)
    starts = list(zip(pairs, seeds, strict=True))
    contenders: list[_Contender] = []
    for first in progress(range(0, n_starts, STARTS_PER_BATCH), "Growing supports"):
        batch = starts[first : first + STARTS_PER_BATCH]
        contenders += thread_map(lambda start: _Contender(grower, *start), batch)

    schedule = _schedule(n_starts, per_task=max(PAIRS_PER_TASK // pair_weights.size, 1))
    for n_contenders, n_reworks in progress(schedule, "Reworking supports"):
        if n_contenders < len(contenders):
            contenders = _best_first(contenders)[:n_contenders]
        thread_map(partial(_Contender.rework, n_rounds=n_reworks), contenders)
    best = _best_first(contenders)[0].best
    plan = np.zeros(problem.allowed.shape)
    plan[best.rows, best.columns] = best.flow * grower.unit
    return complete(problem, plan > 0, problem.allowed), plan


def _schedule(n_starts: int, per_task: int) -> list[tuple[int, int]]:
    """List short tasks as (contenders kept, reworks of each): each stage shares out `n_starts` reworks."""
    stage_sizes = [max(n_starts // STARTS_PER_CONTENDER, N_FINALISTS)]
    while stage_sizes[-1] > N_FINALISTS:
        stage_sizes.append(max(stage_sizes[-1] // 2, N_FINALISTS))
    tasks = []
    for n_contenders in stage_sizes:
        n_reworks = max(n_starts // n_contenders, 1)
        tasks += [(n_contenders, min(per_task, n_reworks - done)) for done in range(0, n_reworks, per_task)]
    return tasks


def _best_first(contenders: list["_Contender"]) -> list["_Contender"]:
    """Order by mass, and equal masses by objective."""
    n_with_mass = Counter(_rounded_mass(contender.best) for contender in contenders)

    def sort_key(contender: _Contender) -> tuple[int, float]:
        mass = _rounded_mass(contender.best)
        is_tied = n_with_mass[mass] > 1
        return -mass, contender.objective() if is_tied else 0

    return sorted(contenders, key=sort_key)


def _rounded_mass(matches: Matches) -> int:
    return round(int(matches.flow.sum()) / MASS_RESOLUTION)


class _Contender:
    """A local search from one pair. It has its own generator, so the order of the threads cannot matter."""

    def __init__(self, grower: Grower, pair: int, seed: int) -> None:
        self.grower, self.problem, self.rng = grower, grower.problem, np.random.default_rng(seed)
        row, column = np.divmod([pair], len(self.problem.b))
        self.best = self.matches = grower.grow(Matches(row, column, np.array([NO_LIMIT])))

    def objective(self) -> float:
        """Return the distortion and linear cost of the best flow so far."""
        problem = self.problem
        rows, columns, flow = self.best
        mass = flow * self.grower.unit
        gaps = problem.D1[rows].take(rows, axis=1) - problem.D2[columns].take(columns, axis=1)
        per_unit = np.einsum("ef,ef,f->e", gaps, gaps, mass) / 2 + problem.cost[rows, columns]
        return float((per_unit * mass).sum())

    def rework(self, n_rounds: int) -> None:
        """Disturb the matches and grow them again, keeping each outcome that is not much worse."""
        for _ in range(n_rounds):
            if self.best.flow.sum() >= FULL_FLOW:
                return
            # Both moves are written for the rows, and serve the columns by transposing.
            is_flipped = self.rng.random() < 0.5
            problem = self.problem.transposed() if is_flipped else self.problem
            move = _drop_region if self.rng.random() < REGION_CHANCE else _force_match
            remnant = move(problem, self.matches.transposed() if is_flipped else self.matches, self.rng)
            trial = self.grower.grow(remnant.transposed() if is_flipped else remnant, self.rng, SCORE_NOISE)
            # Losing up to a typical match's mass lets the search leave a local optimum.
            tolerated_loss = self.rng.random() / len(self.matches.flow)
            if _rounded_mass(trial) >= _rounded_mass(self.matches) * (1 - tolerated_loss):
                self.matches = trial
                self.best = max(self.best, trial, key=_rounded_mass)


def _drop_region(problem: Problem, matches: Matches, rng: np.random.Generator) -> Matches:
    """Drop the matches nearest to a random row."""
    n_matches = len(matches.rows)
    row = rng.integers(len(problem.a))
    nearest_first = np.argsort(problem.D1[row, matches.rows], kind="stable")
    n_dropped = min(int(n_matches * rng.uniform(*REGION_SHARE_RANGE)) + 1, n_matches - 1)
    # Shuffled, so that the first few matches, which screening tries first, are spread out.
    return matches.subset(rng.permutation(nearest_first[n_dropped:]))


def _force_match(problem: Problem, matches: Matches, rng: np.random.Generator) -> Matches:
    """Match a row that has spare mass where that displaces little, and drop the matches it displaces."""
    row_flow = np.bincount(matches.rows, matches.flow, len(problem.a))
    spare = problem.a / problem.max_mass * FULL_FLOW - row_flow
    row = np.argmax(np.where(problem.allowed.any(axis=1), spare * rng.random(len(spare)), -np.inf))
    columns = np.flatnonzero(problem.allowed[row])
    from_row = problem.D1[row, matches.rows]
    displaced = np.zeros(len(problem.b), np.int64)
    _displaced_flow(from_row, problem.D2, problem.rho, matches.columns, matches.flow, displaced)
    loss = displaced[columns] + BASE_LOSS * matches.flow.mean()
    column = columns[np.argmin(loss * (1 + SCORE_NOISE * rng.random(len(columns))))]
    fits = np.abs(from_row - problem.D2[column, matches.columns]) <= problem.rho
    fits &= (matches.rows != row) | (matches.columns != column)
    rows, columns, flow = matches.subset(rng.permutation(np.flatnonzero(fits)))
    return Matches(np.append(row, rows), np.append(column, columns), np.append(NO_LIMIT, flow))


@kernel
def _displaced_flow(
    from_row: np.ndarray, D2: np.ndarray, rho: float, columns: np.ndarray, flow: np.ndarray, out: np.ndarray
) -> None:
    """Add up, for each column as the row's partner, the flow of the matches in conflict with that pair."""
    for match in range(len(flow)):
        distance, amount, from_column = from_row[match], flow[match], D2[columns[match]]
        for column in range(len(out)):
            out[column] += amount * (abs(distance - from_column[column]) > rho)
