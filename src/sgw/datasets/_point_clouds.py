"""Point clouds after those of Cang, Wu and Zhao, for the solvers in `sgw.ot`."""

import numpy as np

from sgw._input.scalars import generator, positive_integer


def shapes(n_points: int = 60, *, rng: int | np.random.Generator | None = 0) -> tuple[np.ndarray, np.ndarray]:
    """Sample an ellipsoid beside a sphere in 3-D, and an ellipse beside a square in 2-D.

    The mixtures are those of the paper: half and half, against 0.3 and 0.7. The sizes and positions are ours.

    Parameters
    ----------
    n_points
        The number of points in each cloud.
    rng
        A seed or generator.

    Returns
    -------
    An n x 3 and an n x 2 array. The ellipsoid and the ellipse come first, and lie at negative x.

    Examples
    --------
    >>> import sgw
    >>> [cloud.shape for cloud in sgw.datasets.shapes(40)]
    [(40, 3), (40, 2)]
    """
    n_points, random = positive_integer(n_points, "n_points"), generator(rng)
    n_ellipsoid, n_ellipse = n_points // 2, round(0.3 * n_points)
    ellipsoid = _in_ball(n_ellipsoid, 3, random) * (0.6, 1.5, 0.6) - (2, 0, 0)
    sphere = np.add(_on_sphere(n_points - n_ellipsoid, 3, random), (2, 0, 0))
    ellipse = _in_ball(n_ellipse, 2, random) * (0.6, 1.5) - (2, 0)
    square = random.uniform((1, -1), (3, 1), (n_points - n_ellipse, 2))
    return np.vstack([ellipsoid, sphere]), np.vstack([ellipse, square])


def crosses() -> tuple[np.ndarray, np.ndarray]:
    """Return 5 points in 2-D and 9 points in 3-D, which hold the five in several ways.

    The paper gives the numbers of points and their mirror symmetry; the coordinates are ours. The five are a
    cross with one long arm. The nine are that cross, a second pair of short arms across it, and two points
    further out.

    Returns
    -------
    A 5 x 2 and a 9 x 3 array. The first five rows of the second are the first.

    Examples
    --------
    >>> import sgw
    >>> five, nine = sgw.datasets.crosses()
    >>> bool((nine[:5, :2] == five).all())
    True
    """
    five = np.array([[0.0, 0.0], [0.0, 3.0], [0.0, -5.0], [-2.0, 0.0], [2.0, 0.0]])
    others = [[0.0, 0.0, -2.0], [0.0, 0.0, 2.0], [0.0, 7.0, -3.0], [0.0, 7.0, 3.0]]
    return five, np.vstack([np.pad(five, ((0, 0), (0, 1))), others])


def disks(n_points: int = 40, *, rng: int | np.random.Generator | None = 0) -> tuple[np.ndarray, np.ndarray]:
    """Sample a disk of radius 1 and a disk of radius 2, of which only a part fits on the first.

    Parameters
    ----------
    n_points
        The number of points in each disk.
    rng
        A seed or generator.

    Returns
    -------
    Two n x 2 arrays, both centred on the origin.

    Examples
    --------
    >>> import sgw
    >>> [cloud.shape for cloud in sgw.datasets.disks(30)]
    [(30, 2), (30, 2)]
    """
    n_points, random = positive_integer(n_points, "n_points"), generator(rng)
    return _in_ball(n_points, 2, random), 2 * _in_ball(n_points, 2, random)


def _on_sphere(n_points: int, dimension: int, random: np.random.Generator) -> np.ndarray:
    directions = random.normal(size=(n_points, dimension))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _in_ball(n_points: int, dimension: int, random: np.random.Generator) -> np.ndarray:
    return _on_sphere(n_points, dimension, random) * random.random((n_points, 1)) ** (1 / dimension)
