"""A damped, projected Newton step on the columns' potentials.

Scaling iterations stall when a whole block of rows and columns has to move together, as it does on its
way to the cap gamma. Newton's method moves it at once. Conjugate gradients keep a step linear in the
number of entries.
"""

import numpy as np

from sgw._runtime.kernels import kernel
from sgw.ot._scaling import GibbsKernel, Scaling

MAX_STEP = 30.0  # in units of epsilon
MAX_CG_STEPS = 200  # of conjugate gradients, for one direction
CG_TOLERANCE = 0.1  # they stop at this share of the first residual's norm
MAX_BACKTRACKS = 6  # of the line search, each to a third of the step
# The Levenberg-Marquardt damping, as a share of the columns' masses.
MIN_DAMPING = 1e-12
MAX_DAMPING = 1.0
DAMPING_DECAY = 0.2  # after a step that needed no backtracking


def newton_step(gibbs: GibbsKernel, current: Scaling, b: np.ndarray, damping: float) -> tuple[Scaling, float]:
    """Return a point whose dual value is no lower, and the damping for the next step."""
    direction = _direction(gibbs, current, b, damping)
    rounding = 1e-15 * current.row_mass.sum()
    for n_backtracks in range(MAX_BACKTRACKS):
        step = np.clip(direction / 3**n_backtracks, -MAX_STEP, MAX_STEP)
        trial = gibbs.scale(np.minimum(current.shift + step, gibbs.max_shift))
        row_gain = gibbs.a * np.log(trial.row_scale / current.row_scale) - (trial.row_mass - current.row_mass)
        gain = row_gain.sum() + (b * (trial.shift - current.shift)).sum()  # of the dual, over epsilon
        if gain >= -rounding:
            factor = 3.0**n_backtracks if n_backtracks else DAMPING_DECAY
            return trial, min(max(damping * factor, MIN_DAMPING), MAX_DAMPING)
    return current, min(damping * 3**MAX_BACKTRACKS, MAX_DAMPING)


def _direction(gibbs: GibbsKernel, current: Scaling, b: np.ndarray, damping: float) -> np.ndarray:
    """Solve `(diag(c + damping b) - P' diag(1 / a) P) x = b - c` over the rows and columns under the cap.

    `c` holds the columns' masses. This is conjugate gradients with a Jacobi (diagonal) preconditioner.
    """
    is_full_row = current.row_scale < gibbs.max_row_scale
    weights = np.divide(current.row_scale**2, gibbs.a, out=np.zeros_like(gibbs.a), where=is_full_row)
    residual = b - current.column_mass
    is_free = (b > 0) & ((current.shift < gibbs.max_shift - 1e-9) | (residual < 0))
    residual *= is_free
    column_scale = np.exp(current.shift) * is_free
    diagonal = current.column_mass + damping * b
    gram_diagonal = column_scale**2 * gibbs.pattern.column_sums(_weighted_squares, gibbs.values, weights)
    preconditioner = np.divide(
        1, np.maximum(diagonal - gram_diagonal, damping * b), out=np.zeros_like(b), where=is_free
    )

    solution = np.zeros_like(b)
    conjugate = preconditioner * residual  # the direction of the next step
    scaled_conjugate = conjugate * column_scale
    squared_norm = float((conjugate * residual).sum())
    goal = CG_TOLERANCE**2 * squared_norm
    for _ in range(MAX_CG_STEPS):
        if squared_norm <= goal:
            break
        product = gibbs.pattern.column_sums(_gram_product, gibbs.values, weights, scaled_conjugate)
        squared_norm = _conjugate_gradient_step(
            product, diagonal, column_scale, preconditioner, squared_norm,
            solution, residual, conjugate, scaled_conjugate,
        )  # fmt: skip
    return solution


@kernel
def _gram_product(
    indptr: np.ndarray,
    indices: np.ndarray,
    first: int,
    end: int,
    sums: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    vector: np.ndarray,
) -> None:
    """Add these rows' part of `K' diag(weights) K vector` to `sums`."""
    for row in range(first, end):
        if weights[row] > 0:
            total = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                total += values[entry] * vector[indices[entry]]
            total *= weights[row]
            for entry in range(indptr[row], indptr[row + 1]):
                sums[indices[entry]] += values[entry] * total


@kernel
def _weighted_squares(
    indptr: np.ndarray,
    indices: np.ndarray,
    first: int,
    end: int,
    sums: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add these rows' part of the diagonal of `K' diag(weights) K` to `sums`."""
    for row in range(first, end):
        for entry in range(indptr[row], indptr[row + 1]):
            sums[indices[entry]] += weights[row] * values[entry] * values[entry]


@kernel
def _conjugate_gradient_step(
    product: np.ndarray,
    diagonal: np.ndarray,
    column_scale: np.ndarray,
    preconditioner: np.ndarray,
    squared_norm: float,
    solution: np.ndarray,
    residual: np.ndarray,
    conjugate: np.ndarray,
    scaled_conjugate: np.ndarray,
) -> float:
    """Update the last four arguments, and return the residual's new squared norm.

    SciPy's `cg` spends more on a step's overhead than a landmark problem spends on its product.
    """
    curvature = 0.0
    for j in range(len(conjugate)):
        product[j] = diagonal[j] * conjugate[j] - column_scale[j] * product[j]
        curvature += product[j] * conjugate[j]
    if not curvature > 0:  # only rounding is left
        return 0.0
    alpha, new_squared_norm = squared_norm / curvature, 0.0
    for j in range(len(conjugate)):
        solution[j] += alpha * conjugate[j]
        residual[j] -= alpha * product[j]
        new_squared_norm += preconditioner[j] * residual[j] * residual[j]
    beta = new_squared_norm / squared_norm
    for j in range(len(conjugate)):
        conjugate[j] = preconditioner[j] * residual[j] + beta * conjugate[j]
        scaled_conjugate[j] = conjugate[j] * column_scale[j]
    return new_squared_norm
