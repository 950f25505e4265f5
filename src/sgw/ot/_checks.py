"""Refuse bad arguments, and bring good ones to the one form that the kernels are compiled for."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

# Distances summed in float32, or along a path in its two directions, differ by about this share.
RELATIVE_ROUNDING = 1e-5


def real_array(value: ArrayLike, name: str) -> np.ndarray:
    """Return a fresh, contiguous float64 copy."""
    if sparse.issparse(value):
        raise TypeError(f"`{name}` must be a dense array. Pass `{name}.toarray()`.")
    try:
        if not np.iscomplexobj(value):
            return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must hold real numbers. Pass a rectangular numeric array.")


def non_negative(array: np.ndarray, name: str) -> np.ndarray:
    """Return the array if it is finite and has no negative entry."""
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Replace those entries, or drop their points.")
    if (array < 0).any():
        raise ValueError(f"`{name}` has negative entries (the least is {array.min():g}). Pass values >= 0.")
    return array


def masses(value: ArrayLike | None, n_points: int, name: str) -> np.ndarray:
    """Return a mass for each point; by default equal ones that sum to 1."""
    if value is None:
        return np.full(n_points, 1 / n_points)
    array = real_array(value, name)
    if array.shape != (n_points,):
        raise ValueError(f"`{name}` has shape {array.shape}. Pass one mass a point: shape ({n_points},).")
    return non_negative(array, name)


def distances(value: ArrayLike, name: str) -> tuple[np.ndarray, float]:
    """Return an exactly symmetric matrix with a zero diagonal, and the most that this moved an entry."""
    array = real_array(value, name)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(
            f"`{name}` has shape {array.shape}, but must be square and not empty. "
            "Pass pairwise distances, such as `scipy.spatial.distance.cdist(x, x)`."
        )
    tolerance = RELATIVE_ROUNDING * non_negative(array, name).max()
    asymmetry = np.abs(array - array.T).max()
    max_diagonal = array.diagonal().max()
    if asymmetry > tolerance:
        raise ValueError(f"`{name}` is not symmetric. Pass `({name} + {name}.T) / 2`.")
    if max_diagonal > tolerance:
        raise ValueError(
            f"`{name}` has a non-zero diagonal. Pass distances, not similarities, "
            f"or call `np.fill_diagonal({name}, 0)`."
        )
    array = np.ascontiguousarray(np.minimum(array, array.T))
    np.fill_diagonal(array, 0)
    return array, float(max(asymmetry, max_diagonal))


def pair_matrix(value: ArrayLike, shape: tuple[int, int], name: str) -> np.ndarray:
    """Return a matrix with an entry for each pair of points."""
    array = real_array(value, name)
    if array.shape != shape:
        raise ValueError(
            f"`{name}` has shape {array.shape}. Pass a row for each point of `D1` and a column for each "
            f"point of `D2`: shape {shape}."
        )
    return array


def mask(value: ArrayLike, shape: tuple[int, int], name: str) -> np.ndarray:
    """Return a boolean for each pair of points."""
    array = pair_matrix(value, shape, name)
    if not ((array == 0) | (array == 1)).all():
        raise ValueError(f"`{name}` must be boolean. Pass True for each pair that may match.")
    return array == 1


def costs(array: np.ndarray, name: str) -> np.ndarray:
    """Return the array if each entry is finite or `inf`."""
    if not array.min(initial=np.inf) > -np.inf:
        raise ValueError(f"`{name}` holds NaN or -inf. Use finite costs, and `inf` to forbid a pair.")
    return array
