"""A damped, projected Newton step on the columns' potentials.

Scaling iterations stall when a whole block of rows and columns has to move together, as it does on its
way to the cap gamma. Newton's method moves it at once. Conjugate gradients keep a step linear in the
number of entries.
"""

import numpy as np

from sgw._runtime.kernels import kernel
from sgw.ot._scaling import GibbsKernel, Scaling

MAX_STEP = 30.0  # in units of epsilon
MAX_CG_STEPS = 200
CG_TOLERANCE = 0.1
MAX_BACKTRACKS = 6
MIN_DAMPING, MAX_DAMPING = 1e-12, 1.0


def newton_step(gibbs: GibbsKernel, at: Scaling, b: np.ndarray, damping: float) -> tuple[Scaling, float]:
    """Return a point whose dual value is no lower, and the damping for the next step."""
    direction = _direction(gibbs, at, b, damping)
    rounding = 1e-15 * at.row_mass.sum()
    for n_backtracks in range(MAX_BACKTRACKS):
        step = np.clip(direction / 3**n_backtracks, -MAX_STEP, MAX_STEP)
        trial = gibbs.scale(np.minimum(at.shift + step, gibbs.max_shift))
        row_gain = gibbs.a * np.log(trial.row_scale / at.row_scale) - (trial.row_mass - at.row_mass)
        if row_gain.sum() + (b * (trial.shift - at.shift)).sum() >= -rounding:
            factor = 3.0**n_backtracks if n_backtracks else 0.2
            return trial, min(max(damping * factor, MIN_DAMPING), MAX_DAMPING)
    return at, min(damping * 3**MAX_BACKTRACKS, MAX_DAMPING)


def _direction(gibbs: GibbsKernel, at: Scaling, b: np.ndarray, damping: float) -> np.ndarray:
    """Solve `(diag(c + damping b) - P' diag(1 / a) P) x = b - c` over the rows and columns under the cap.

    This is conjugate gradients with a Jacobi (diagonal) preconditioner.
    """
    full_rows = at.row_scale < gibbs.max_row_scale
    weights = np.divide(at.row_scale**2, gibbs.a, out=np.zeros_like(gibbs.a), where=full_rows)
    residual = b - at.column_mass
    free = (b > 0) & ((at.shift < gibbs.max_shift - 1e-9) | (residual < 0))
    residual *= free
    column_scale = np.exp(at.shift) * free
    diagonal = at.column_mass + damping * b
    gram_diagonal = column_scale**2 * gibbs.pattern.column_sums(_weighted_squares, gibbs.values, weights)
    preconditioner = np.divide(
        1, np.maximum(diagonal - gram_diagonal, damping * b), out=np.zeros_like(b), where=free
    )

    solution, search = np.zeros_like(b), preconditioner * residual
    scaled_search = search * column_scale
    norm = float((search * residual).sum())
    goal = CG_TOLERANCE**2 * norm
    for _ in range(MAX_CG_STEPS):
        if norm <= goal:
            break
        product = gibbs.pattern.column_sums(_gram_product, gibbs.values, weights, scaled_search)
        norm = _conjugate_gradient_step(
            product, diagonal, column_scale, preconditioner, norm, solution, residual, search, scaled_search
        )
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
    """Scatter `K' diag(weights) K vector`."""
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
    """Scatter the diagonal of `K' diag(weights) K`."""
    for row in range(first, end):
        for entry in range(indptr[row], indptr[row + 1]):
            sums[indices[entry]] += weights[row] * values[entry] * values[entry]


@kernel
def _conjugate_gradient_step(
    product: np.ndarray,
    diagonal: np.ndarray,
    column_scale: np.ndarray,
    preconditioner: np.ndarray,
    norm: float,
    solution: np.ndarray,
    residual: np.ndarray,
    search: np.ndarray,
    scaled_search: np.ndarray,
) -> float:
    """Update the last four arguments, and return the residual's new squared norm.

    SciPy's `cg` spends more on a step's overhead than a landmark problem spends on its product.
    """
    curvature = 0.0
    for j in range(len(search)):
        product[j] = diagonal[j] * search[j] - column_scale[j] * product[j]
        curvature += product[j] * search[j]
    if not curvature > 0:  # only rounding is left
        return 0.0
    length, new_norm = norm / curvature, 0.0
    for j in range(len(search)):
        solution[j] += length * search[j]
        residual[j] -= length * product[j]
        new_norm += preconditioner[j] * residual[j] * residual[j]
    memory = new_norm / norm
    for j in range(len(search)):
        search[j] = preconditioner[j] * residual[j] + memory * search[j]
        scaled_search[j] = search[j] * column_scale[j]
    return new_norm
