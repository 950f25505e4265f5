"""The paper's sGW solver with one cover, in plain matrix-free NumPy: the baseline of `solver_speed.py`."""

import numpy as np


def conflicts(D1: np.ndarray, D2: np.ndarray, rho: float, i: int, j: int) -> np.ndarray:
    return np.abs(D1[i][:, None] - D2[j][None, :]) > rho


def greedy_support(D1: np.ndarray, D2: np.ndarray, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Return the complement of one greedy vertex cover, trimmed to a minimal one."""
    n, m = len(D1), len(D2)
    degrees = np.array([[np.count_nonzero(conflicts(D1, D2, rho, i, j)) for j in range(m)] for i in range(n)])
    while (peak := degrees.max()) > 0:
        i, j = divmod(rng.choice(np.flatnonzero(degrees == peak)), m)
        degrees -= conflicts(D1, D2, rho, i, j)
        degrees[i, j] = -1
    support, blocked = degrees >= 0, np.zeros((n, m), dtype=bool)
    for i, j in np.argwhere(support):
        blocked |= conflicts(D1, D2, rho, i, j)
    for i, j in np.argwhere(~support & ~blocked):
        if not blocked[i, j]:
            support[i, j] = True
            blocked |= conflicts(D1, D2, rho, i, j)
    return support


def mirror_descent(
    D1: np.ndarray, D2: np.ndarray, support: np.ndarray, epsilon: float, gamma: float, tol: float = 1e-5
) -> np.ndarray:
    """Take full Mirror-C steps between uniform masses, each by warm-started log-domain iterations."""
    n, m = support.shape
    rows, columns = np.nonzero(support)
    plan, f, g = support / (n * m), np.zeros(n), np.zeros(m)
    for _ in range(1000):
        gradient = (D1**2 @ plan.sum(axis=1))[:, None] + D2**2 @ plan.sum(axis=0) - 2 * D1 @ plan @ D2
        cost = gradient[rows, columns]
        for _ in range(100_000):
            before = np.exp((f[rows] + g[columns] - cost) / epsilon)
            f = np.minimum(-epsilon * (np.log(n) + log_sums((g[columns] - cost) / epsilon, rows, n)), gamma)
            between = np.exp((f[rows] + g[columns] - cost) / epsilon)
            g = np.minimum(-epsilon * (np.log(m) + log_sums((f[rows] - cost) / epsilon, columns, m)), gamma)
            if np.abs(between - before).sum() <= tol * between.sum():
                break
        previous, plan = plan, np.zeros((n, m))
        plan[rows, columns] = np.exp((f[rows] + g[columns] - cost) / epsilon)
        if np.abs(plan - previous).sum() <= tol * plan.sum():
            break
    return plan


def log_sums(logs: np.ndarray, groups: np.ndarray, n_groups: int) -> np.ndarray:
    peak = np.full(n_groups, -np.inf)
    np.maximum.at(peak, groups, logs)
    with np.errstate(divide="ignore"):
        return peak + np.log(np.bincount(groups, np.exp(logs - peak[groups]), n_groups))
