"""Time and peak memory of `sgw.ot`, each beside its baseline.

python benchmarks/solver_speed.py DATA_FOLDER [--only cover|growth|init|sparse]

Each measurement has a fresh process, so its peak memory is its own (the interpreter and imports included).
"""

import argparse
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numba
import numpy as np
import numpy_baseline
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sgw.ot import _vertex_cover, supervised_gromov_wasserstein, supervised_ot
from sgw.ot._problem import Problem

OCTOPUS_RHO = 0.2
POT_STEPS = 1  # run to convergence it takes minutes at 300 points, so its time here is a lower bound

# A set-up builds its inputs and compiles, and returns the work to be timed. That returns a remark.
Work = Callable[[], str]


def octopus(data: Path) -> tuple[np.ndarray, np.ndarray]:
    arrays = np.load(data / "octopus.npz")
    return arrays["first"], arrays["second"]


def cover_solve(data: Path) -> Work:
    solve = partial(supervised_gromov_wasserstein, *octopus(data), rho=OCTOPUS_RHO, search="gvc", n_starts=1)
    solve()
    return lambda: f"mass {solve().mass:.3f}"


def default_weights(data: Path) -> tuple[float, float]:
    result = supervised_gromov_wasserstein(*octopus(data), rho=OCTOPUS_RHO, n_starts=1)
    return result.epsilon, result.gamma


def numpy_solve(data: Path, epsilon: float, gamma: float) -> Work:
    D1, D2 = octopus(data)

    def work() -> str:
        start = time.perf_counter()
        support = numpy_baseline.greedy_support(D1, D2, OCTOPUS_RHO, np.random.default_rng(0))
        seconds = time.perf_counter() - start
        plan = numpy_baseline.mirror_descent(D1, D2, support, epsilon, gamma)
        return f"mass {plan.sum():.3f}; its cover took {seconds:.2f} s"

    return work


def cover_loop(data: Path) -> Work:
    D1, D2 = octopus(data)
    allowed = np.ones((len(D1), len(D2)), dtype=bool)
    ranked = _vertex_cover.rank_distances(Problem(D1, D2, D1[0], D2[0], OCTOPUS_RHO, allowed, 0.0 * allowed))
    degrees = _vertex_cover.conflict_degrees(ranked, allowed)
    # The loop skips rows without conflicts, so count the tests that it really makes.
    n_tests, cover = 0, _vertex_cover.Cover(ranked, degrees, 0)
    while n_rows := np.count_nonzero(cover.degrees.max(axis=1) > 0):
        cover.advance(max_vertices=1)
        n_tests += n_rows * len(D2)

    def work() -> str:
        cover, start = _vertex_cover.Cover(ranked, degrees, 0), time.perf_counter()
        while not cover.advance():
            pass
        return f"{n_tests / (time.perf_counter() - start) / 1e9:.1f} G tests/s"

    return work


@numba.njit
def count_conflicts(values: np.ndarray, distances: np.ndarray, rho: float, counts: np.ndarray) -> None:
    for value in values:
        for index in range(len(distances)):
            counts[index] += abs(value - distances[index]) > rho


def bare_loop(dtype: type) -> Work:
    """Test and count over one vector that stays in the first-level cache."""
    rng = np.random.default_rng(0)
    values, distances = rng.random(200_000, dtype), _vertex_cover.aligned_copy(rng.random(2048, dtype))
    counts = _vertex_cover.aligned_copy(np.zeros(len(distances), f"i{distances.itemsize}"))
    count_conflicts(values, distances, dtype(OCTOPUS_RHO), counts)

    def work() -> str:
        start = time.perf_counter()
        count_conflicts(values, distances, dtype(OCTOPUS_RHO), counts)
        return f"{len(values) * len(distances) / (time.perf_counter() - start) / 1e9:.1f} G tests/s"

    return work


def spirals(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the distances within two independent samples of a noisy spiral, the second cut short."""
    rng = np.random.default_rng(0)
    matrices = []
    for length in (1.0, 0.8):
        t = length * rng.random(size)
        points = np.c_[t * np.cos(6 * t), t * np.sin(6 * t), t] / 2 + rng.normal(0, 0.02, (size, 3))
        matrices.append(cdist(points, points))
    return matrices[0], matrices[1]


def default_solve(size: int, rho: float) -> Work:
    supervised_gromov_wasserstein(*spirals(20), rho=rho)
    D1, D2 = spirals(size)
    return lambda: f"mass {supervised_gromov_wasserstein(D1, D2, rho=rho).mass:.3f}"


def pot_solve(size: int) -> Work:
    from ot.gromov import entropic_partial_gromov_wasserstein

    warnings.simplefilter("ignore")
    D1, D2 = spirals(size)
    solve = partial(entropic_partial_gromov_wasserstein, D1, D2, reg=0.01, m=0.8, numItermax=POT_STEPS)
    return lambda: f"mass {solve().sum():.3f}, stopped after {POT_STEPS} outer step"


def init_solve() -> Work:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 3))
    y = x + rng.normal(0, 0.2, x.shape)
    cost, (a, b) = cdist(x, y), rng.dirichlet(np.full(300, 4), 2)
    allowed = cost <= np.sort(cost)[:, [14]]
    init = supervised_ot(np.where(allowed, cost, np.inf), a, b, epsilon=0.2).coupling
    solve = partial(supervised_gromov_wasserstein, cdist(x, x), cdist(y, y), a, b, rho=0.8, allowed=allowed)
    solve(init=init)
    return lambda: f"mass {solve(init=init).mass:.3f}"


def sparse_solve(size: int, ordered: bool) -> Work:
    """Give each point its 20 nearest on the other side, where a quarter of the points are displaced."""
    x, y = np.random.default_rng(0).random((2, size, 3))
    y[: size // 4] += 0.5
    if ordered:  # neighbours in space become neighbours in memory
        x, y = x[KDTree(x).indices], y[KDTree(y).indices]
    tree, parts = KDTree(y), []
    for block in np.array_split(x, 100):
        distances, columns = tree.query(block, 20, workers=-1)
        costs = (distances**2 * size ** (2 / 3)).astype(np.float32).ravel()
        layout = columns.astype(np.int32).ravel(), np.arange(len(block) + 1, dtype=np.int32) * 20
        parts.append(sparse.csr_matrix((costs, *layout), shape=(len(block), size)))
    cost, ones = sparse.vstack(parts, format="csr"), np.ones(size)
    cost.sort_indices()
    supervised_ot(cost[:100])
    return lambda: f"{supervised_ot(cost, ones, ones, epsilon=1, gamma=2, tol=1e-3).n_iter} iterations"


def measure(set_up: Callable[[], Work], repeats: int) -> tuple[float, float, float, str]:
    work, runs = set_up(), []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        remark = work()
        runs.append((time.perf_counter() - wall, time.process_time() - cpu, remark))
    wall, cpu, remark = min(runs)
    return wall, cpu, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, remark


def in_fresh_process(function: Callable, *arguments: object) -> tuple:
    # A child's peak memory starts from its parent's, so the parent itself solves nothing.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(name: str, set_up: Callable[[], Work], repeats: int = 1) -> float:
    wall, cpu, megabytes, remark = in_fresh_process(measure, set_up, repeats)
    print(f"{name:44}{wall:8.3f} s{cpu:8.3f} s CPU{megabytes:6.0f} MB  {remark}", flush=True)
    return wall


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds octopus.npz")
    parser.add_argument("--only", choices=["cover", "growth", "init", "sparse"])
    args = parser.parse_args()
    if args.only in (None, "cover"):
        weights = in_fresh_process(default_weights, args.data)
        ours = report("octopus, one cover: sgw", partial(cover_solve, args.data), 10)
        baseline = partial(numpy_solve, args.data, *weights)
        print(f"sgw is {report('octopus, one cover: NumPy', baseline, 2) / ours:.0f} times as fast")
        report("conflict tests: the cover's loop", partial(cover_loop, args.data), 10)
        for dtype in (np.float64, np.float32):
            report(f"conflict tests: bare {dtype.__name__} loop", partial(bare_loop, dtype), 10)
    if args.only in (None, "growth"):
        for size in (100, 300, 1000):
            for rho in (0.05, 0.2):
                report(f"{size} x {size}: sgw, rho {rho}", partial(default_solve, size, rho))
            report(f"{size} x {size}: POT entropic partial GW", partial(pot_solve, size))
    if args.only in (None, "init"):
        report("300 x 300 from `init`, 15 allowed a row", init_solve, 10)
    if args.only in (None, "sparse"):
        for size in (100_000, 1_000_000):
            for order in ("ordered", "shuffled"):
                report(f"sOT, {size:,} a side, {order}", partial(sparse_solve, size, order == "ordered"))


if __name__ == "__main__":
    main()
