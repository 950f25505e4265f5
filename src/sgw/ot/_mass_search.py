"""Search for the conflict-free support that carries most mass: grow from many seeds, then rework the best."""

from typing import NamedTuple

import numpy as np

from sgw._kernels import n_threads, thread_map
from sgw._progress import progress
from sgw.ot._conflicts import complete
from sgw.ot._growth import NO_LIMIT, Grower, Matches
from sgw.ot._problem import Problem

CULL = 2  # each stage keeps one contender in this many
REWORKS = 2
N_FINALISTS = 2
DROPPED_SHARE = (0.05, 0.5)
NOISE = 0.5
MASS_RESOLUTION = 2**20  # in flow units: masses closer than a millionth are compared by distortion


class Contender(NamedTuple):
    """A set of matches, with a generator of its own so that the order of the threads cannot matter."""

    matches: Matches
    rng: np.random.Generator


def default_n_starts(problem: Problem) -> int:
    """Return an effort that keeps large problems affordable."""
    return int(np.clip(3e6 / problem.allowed.sum(), 16, 128))


def search_by_mass(
    problem: Problem, n_starts: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a maximal support, and a plan on it."""
    grower = Grower(problem)
    chance = np.outer(problem.a / problem.a.max(), problem.b / problem.b.max()) * problem.allowed
    seeds = rng.choice(chance.size, n_starts, p=chance.ravel() / chance.sum())
    generators = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=n_starts)]

    def sprout(index: int) -> Contender:
        row, column = np.divmod(seeds[index : index + 1], len(problem.b))
        return Contender(grower.grow(Matches(row, column, np.array([NO_LIMIT]))), generators[index])

    contenders = thread_map(sprout, range(n_starts))
    stages = []
    size = n_starts
    while size > N_FINALISTS or not stages:
        size = max(size // CULL, min(N_FINALISTS, size))
        stages.append(size)
    for size in progress(stages, "Searching for a support"):
        contenders = sorted(contenders, key=lambda c: _rank(grower, c.matches))[:size]
        n = REWORKS * n_starts // size
        contenders = thread_map(lambda c: _rework(grower, c, n), contenders)
    best = min((contender.matches for contender in contenders), key=lambda m: _rank(grower, m))
    plan = np.zeros(problem.allowed.shape)
    plan[best.rows, best.columns] = best.flow * grower.unit
    return complete(problem, plan > 0, problem.allowed), plan


def _mass(matches: Matches) -> int:
    return round(int(matches.flow.sum()) / MASS_RESOLUTION)


def _rank(grower: Grower, matches: Matches) -> tuple[int, float]:
    """Order by mass, most first, and then by the objective."""
    problem, (rows, columns, flow) = grower.problem, matches
    mass = flow * grower.unit
    gaps = problem.D1[rows].take(rows, axis=1) - problem.D2[columns].take(columns, axis=1)
    per_unit = np.einsum("ef,ef,f->e", gaps, gaps, mass) / 2 + problem.cost[rows, columns]
    return -_mass(matches), float((per_unit * mass).sum())


def _rework(grower: Grower, contender: Contender, n_rounds: int) -> Contender:
    """Drop a region and grow again, keeping the outcome unless it carries less."""
    problem, (matches, rng) = grower.problem, contender
    for _ in range(n_rounds):
        size = len(matches.rows)
        kind = rng.integers(KINDS)
        i, j = rng.integers(len(problem.a)), rng.integers(len(problem.b))
        if kind == 0:
            order = np.argsort(problem.D1[i, matches.rows])
        elif kind == 1:
            order = np.argsort(problem.D2[j, matches.columns])
        if kind < 2:
            kept = matches.subset(
                rng.permutation(order[min(int(size * rng.uniform(*DROPPED_SHARE)) + 1, size - 1) :])
            )
        else:
            spare = grower.capacity - np.bincount(
                np.concatenate([matches.rows, matches.columns + len(problem.a)]),
                np.tile(matches.flow, 2),
                len(grower.capacity),
            )
            side = rng.integers(2)
            D1, D2, r, c, al, sp = (
                (
                    problem.D1,
                    problem.D2,
                    matches.rows,
                    matches.columns,
                    problem.allowed,
                    spare[: len(problem.a)],
                )
                if side
                else (
                    problem.D2,
                    problem.D1,
                    matches.columns,
                    matches.rows,
                    problem.allowed.T,
                    spare[len(problem.a) :],
                )
            )
            i = np.argmax(sp * rng.random(len(sp)))
            clash = np.abs(D2.take(c, axis=1) - D1[i, r]) > problem.rho
            so = spare[len(problem.a) :] if side else spare[: len(problem.a)]
            loss = (
                (clash @ matches.flow + 1.0) * (1 + rng.random(len(D2)) * FN)
                + 1e15 * ~al[i]
                + 1e14 * (so <= 0) * (kind == 2)
            )
            j = np.argmin(loss)
            if not al[i, j]:
                continue
            kept = matches.subset(rng.permutation(np.flatnonzero(~clash[j])))
            if not side:
                i, j = j, i
            kept = Matches(
                np.append(i, kept.rows), np.append(j, kept.columns), np.append(NO_LIMIT, kept.flow)
            )
        trial = grower.grow(kept, rng, NOISE)
        if _mass(trial) >= _mass(matches):
            matches = trial
    return Contender(matches, rng)


KINDS = 4
FN = 1.0
