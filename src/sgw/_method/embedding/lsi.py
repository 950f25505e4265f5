"""Latent semantic indexing (LSI): a side's own structure from many sparse features, be they peaks or genes.

The log frequencies of the features (TF) are weighted by their rarity (IDF), each cell is scaled to unit
length, and the matrix is factorised by a truncated SVD. It stays sparse throughout.

    point = unit_length((cell * idf) @ axes),  idf = 1 / sqrt(variance + lsi_damping * mean variance)
"""

import numpy as np
from scipy import sparse

from sgw._input.expression import Expression, project
from sgw._input.scales import MANY_FEATURES
from sgw._method.geometry.views import unit_rows
from sgw._runtime.kernels import thread_map
from sgw._settings import Settings

N_POWER_ITERATIONS = 5  # of the randomised SVD
MAX_CELLS_FITTED = 40_000  # over all sides
MAX_NONZEROS_FITTED = 40_000_000  # over all sides


def suits_lsi(expression: Expression) -> bool:
    """Tell whether the values are abundances of many features, most of which a cell lacks."""
    n_cells, n_features = expression.matrix.shape
    is_sparse = expression.n_detected.sum() < n_cells * n_features / 2
    return bool(n_features >= MANY_FEATURES and is_sparse and expression.scale.kind != "centred")


def with_large_sample(expression: Expression, n_sides: int) -> Expression:
    """Sample as many cells as can be afforded: the emptier they are, the more a component needs."""
    nonzeros_per_cell = max(expression.n_detected.sum() / expression.matrix.shape[0], 1)
    n_cells = min(MAX_NONZEROS_FITTED / nonzeros_per_cell, MAX_CELLS_FITTED)
    return expression.resampled(int(n_cells / n_sides))


def lsi_components(expressions: list[Expression], n_components: int, settings: Settings) -> list[np.ndarray]:
    """Return each side's cells x components, in rows of unit length; NaN for a cell with nothing measured."""
    fits = thread_map(lambda expression: _fit(expression, n_components, settings), expressions)
    columns = [np.arange(expression.matrix.shape[1]) for expression in expressions]
    projected = project(expressions, columns, [axes for axes, _ in fits])
    components = []
    for expression, (_, shrinkage), (points, _, squares) in zip(expressions, fits, projected, strict=True):
        points[expression.sampled_rows] *= shrinkage
        points = unit_rows(points)
        points[squares == 0] = np.nan
        components.append(points)
    return components


def _fit(expression: Expression, n_components: int, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Return features x components, and factors that shrink fitted cells' scores to held-out size."""
    # Importing scikit-learn takes half a second, which only peaks should cost.
    from sklearn.preprocessing import normalize
    from sklearn.utils.extmath import randomized_svd

    variances = expression.moments[1]
    # The variance of a sparse feature follows its frequency, so this is the root of the usual IDF.
    idf_weights = 1 / np.sqrt(variances + settings.lsi_damping * variances.mean() + 1e-30)
    weighted = normalize(expression.sample @ sparse.diags(idf_weights.astype(np.float32)))
    rank = min(n_components + 1, *weighted.shape)
    _, singular_values, axes = randomized_svd(
        weighted, rank, n_iter=N_POWER_ITERATIONS, transpose=True, random_state=0
    )
    # The first component is the mean profile, along which a cell lies by its depth.
    singular_values, axes = singular_values[1:], axes[1:]
    # A cell adds its own squared length, 1, to each component that it helped to fit. With far more features
    # than cells, that would set the sampled cells apart from the others.
    shrinkage = np.maximum(1 - 1 / np.maximum(singular_values, 1) ** 2, settings.min_lsi_scale)
    return (axes * idf_weights).T, shrinkage
