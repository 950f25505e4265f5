"""Weights by which each population counts about the same, however many cells it has."""

import numpy as np

from sgw._settings import Settings


def population_sizes(squares: np.ndarray, settings: Settings, sizes: np.ndarray | float = 1.0) -> np.ndarray:
    """Count the landmarks that lie near each, given their squared distances."""
    width = settings.population_width * np.quantile(squares, 0.9) + 1e-12
    return (np.exp(-squares / width) * sizes).sum(axis=1)


def population_weights(
    squares: np.ndarray, settings: Settings, sizes: np.ndarray | float = 1.0
) -> np.ndarray:
    """Weigh landmarks by one over how many lie near."""
    weights = sizes / population_sizes(squares, settings, sizes)
    return weights / weights.sum()


def spread(positions: np.ndarray, weights: np.ndarray) -> float:
    """Return the mean squared distance from the centre."""
    return float(weights @ ((positions - weights @ positions) ** 2).sum(axis=1))


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the value with half of the weight on either side."""
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)])
