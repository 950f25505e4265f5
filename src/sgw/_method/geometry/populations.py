"""Weights by which each population counts about the same, however many cells it has.

Each landmark's weight is proportional to its size over a Gaussian kernel density:

    size[i] / sum_j(size[j] * exp(-distance[i, j]² / width))
"""

import numpy as np

from sgw._settings import Settings


def exp_kernel(ratios: np.ndarray) -> np.ndarray:
    """Return `exp(-ratios)` in float32, which NumPy vectorises, clipped to avoid slow subnormal numbers."""
    return np.exp(-np.minimum(ratios, 50).astype(np.float32))


def population_width(squares: np.ndarray, settings: Settings) -> float:
    """Return the squared distance within which landmarks count as one population."""
    rank = 9 * squares.size // 10  # the 90th percentile
    return settings.population_width * float(np.partition(squares, rank, axis=None)[rank]) + 1e-12


def population_sizes(squares: np.ndarray, settings: Settings, sizes: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the kernel density at each landmark: a soft sum of `sizes`, given the squared distances."""
    return exp_kernel(squares / population_width(squares, settings)) @ (np.ones(len(squares)) * sizes)


def population_weights(
    squares: np.ndarray, settings: Settings, sizes: np.ndarray | float = 1.0
) -> np.ndarray:
    """Weigh each landmark by its size over the density around it. The weights sum to 1."""
    weights = sizes / population_sizes(squares, settings, sizes)
    return weights / weights.sum()


def total_variance(positions: np.ndarray, weights: np.ndarray) -> float:
    """Return the mean squared distance from the centre. The weights must sum to 1."""
    return float(weights @ ((positions - weights @ positions) ** 2).sum(axis=1))


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the value with half of the weight on either side."""
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])
