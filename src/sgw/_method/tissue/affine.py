"""Affine maps of rows: (d + 1) x d matrices whose last row is the shift. Leading axes hold several maps."""

import numpy as np


def moved(points: np.ndarray, maps: np.ndarray) -> np.ndarray:
    """Return the points under each map."""
    return points @ maps[..., :-1, :] + maps[..., -1:, :]


def affine(linear: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the maps with these linear parts that take one row, `source`, to `target`."""
    return np.concatenate([linear, target - source @ linear], axis=-2)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Return the map that undoes the given one."""
    return affine(np.linalg.inv(matrix[:-1]), matrix[-1:], 0 * matrix[-1:])


def composed(first: np.ndarray, then: np.ndarray) -> np.ndarray:
    """Return the map that applies `first` and after it `then`."""
    return np.vstack([first[:-1] @ then[:-1], moved(first[-1:], then)])


def scale_of(maps: np.ndarray) -> np.ndarray:
    """Return the factor by which maps change lengths, as a mean over directions."""
    return np.abs(np.linalg.det(maps[..., :-1, :])) ** (1 / maps.shape[-1])


def procrustes(sources: np.ndarray, targets: np.ndarray, free_scale: bool) -> np.ndarray:
    """Return two Procrustes fits of sources to targets: the best rotation, and the best reflection."""
    source_mean, target_mean = sources.mean(axis=-2, keepdims=True), targets.mean(axis=-2, keepdims=True)
    sources, targets = sources - source_mean, targets - target_mean
    left, _, right = np.linalg.svd(sources.swapaxes(-1, -2) @ targets)
    signs = np.sign(np.linalg.det(left @ right))
    left = np.array([left, left])
    left[..., -1] *= np.array([signs, -signs])[..., None]  # determinants of 1 and -1, as in Kabsch's method
    sizes = [np.linalg.norm(points, axis=(-2, -1), keepdims=True) + 1e-12 for points in (sources, targets)]
    return affine(left @ right * (sizes[1] / sizes[0] if free_scale else 1), source_mean, target_mean)
